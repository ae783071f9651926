"""Looks into a running lab, sends through it, and edits it."""

import contextlib
import shutil
import socket
import tempfile
from pathlib import Path

from netns_lab import labfile, probes
from netns_lab.host import patience
from tests.support.frames import assert_tcp_arrives
from tests.support.labs import running_lab


@contextlib.contextmanager
def running_copy(name, dataplane="ebpf", frr_lines=""):
    """Of a shipped lab, so that its configurations may be edited. No router may meet an exception.

    `frr_lines` go into every FRR configuration.
    """
    with tempfile.TemporaryDirectory() as folder:
        copy = shutil.copytree(labfile.shipped()[name].parent, Path(folder, name))
        for path in copy.glob("*.conf"):
            path.write_text(frr_lines + path.read_text())
        with running_lab(copy, dataplane) as lab:
            assert dataplane == "auto" or lab.show("pe1", "show sessions")["dataplane"] == dataplane
            yield lab
            for node in lab.instance.lab.routers:
                assert "Traceback" not in lab.log(node.name), lab.log(node.name)


@contextlib.contextmanager
def editing(lab):
    """Gives a function that replaces text in a router's configuration, until the block ends."""
    originals = {}

    def write(node, text):
        lab.config(node).write_text(text)
        assert lab.show(node, "reload")["changed"]

    def replace(node, old, new):
        text = lab.config(node).read_text()
        originals.setdefault(node, text)
        write(node, text.replace(old, new))

    try:
        yield replace
    finally:
        for node, text in originals.items():
            write(node, text)
    lab.wait_healthy()


def assert_expectations_hold(lab):
    count = len(lab.instance.lab.expectations)
    assert count and f"{count} of {count} expectations held" in lab.command("check").stdout


def probe(lab, source, address):
    sent = probes.Probe(source, address)
    probes.send(lab.instance, [sent], patience(0.5))
    return sent


def answered(lab, source, address):
    return lab.wait(lambda: (p := probe(lab, source, address)).answered and p, "an answer")


def routes(lab, node, vrf=None):
    found = lab.show(node, f"show ip route vrf {vrf}" if vrf else "show ip route")["routes"]
    return {route["prefix"] for route in found if route["used"]}


def labels(lab, node):
    found = lab.show(node, "show mpls forwarding-table")["labels"]
    return {(x["vrf"], x["prefix"]): x["label"] for x in found if x["action"] != "discard"}


def open_socket(lab, node, *kind):
    with lab.instance.inside(node):
        opened = socket.socket(*kind)
    opened.settimeout(patience(120))
    return opened


def assert_tcp_reaches(lab, source, target, size=2 << 20):
    address = lab.instance.node(target).address.partition("/")[0]
    assert_tcp_arrives(open_socket(lab, source), open_socket(lab, target), address, size)


def send_frame(lab, end, content):
    """`content` starts at the ethertype, and goes to the other end of the link."""
    (far,) = lab.instance.lab.facing(end)
    with open_socket(lab, end.node, socket.AF_PACKET, socket.SOCK_RAW) as wire:
        header = lab.instance.lab.mac(far) + lab.instance.lab.mac(end)
        wire.sendto(header + content, (end.device, 0))
