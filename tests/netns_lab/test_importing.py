"""From saved configurations or a CML file to a lab. Nothing is started here."""

import os
import re
from pathlib import Path

import pytest
import yaml
from click.testing import CliRunner

from netns_lab import cli, configs, labfile
from netns_lab.errors import SetupError
from netns_lab.importing import cml
from netns_lab.instance import instances
from tests.support.captures import SHARED, needs_shared

SAVED = Path(__file__).parents[1] / "labs" / "saved"
VRFS = "ip vrf ONE\n rd 1:1\nip vrf TWO\n rd 1:2\n"


def port(name, address, *lines):
    return "\n ".join([f"interface {name}", *lines, f"ip address {address}"]) + "\n"


def folder_of(tmp_path, **routers):
    for name, text in routers.items():
        (tmp_path / f"{name}.cfg").write_text(f"hostname {name}\n{text}")
    return str(tmp_path)


def links(lab):
    return {" ".join(sorted(f"{x.node}:{x.device}" for x in link.ends)) for link in lab.links}


def refusal(path):
    with pytest.raises(SetupError) as caught:
        labfile.load(str(path))
    return caught.value.format_message()


def test_names_roles_and_links_come_from_the_files():
    lab = labfile.load(str(SAVED), lenient=True)
    assert {name: node.role for name, node in lab.nodes.items()} == {
        **dict.fromkeys(["PE1", "PE2"], "pe"),
        **dict.fromkeys(["P1", "P2"], "p"),
        **dict.fromkeys(["Head-example", "Branch", "Shop", "Till"], "ce"),
    }
    assert links(lab) == {
        "Head-example:et0 PE1:fa0-0.10",
        "PE1:fa0-0.20 Shop:et0",
        "P1:se1-0.201 PE1:se1-0.102",
        "P1:se1-0.9 P2:se1-0",
        "P2:gi0-1 PE2:gi0-1",
        "PE2:gi0-2 Till:et0",
        "Branch:se0 PE2:se1-0",
        "Head-example:et1",
    }
    assert configs.read(lab.nodes["PE1"], True).mpls.router_id_device == "lo0"
    assert [note for note in lab.notes if "PE1 runs from a copy" in note]
    assert not any(node.text for name, node in lab.nodes.items() if name != "PE1")


def test_what_we_lack_is_listed_before_anything_starts():
    result = CliRunner().invoke(cli.up, [str(SAVED), "--name", "never-started"])
    assert result.exit_code == 2
    assert re.findall(r"(\w[\w.]*:\d+): unsupported", result.output) == ["r6:6", "r7.cfg:6"]
    assert "--skip-unsupported" in result.output
    assert "never-started" not in [each.name for each in instances()]


def test_real_timers_are_kept_on_request(tmp_path):
    folder = folder_of(tmp_path, a="")
    assert [cli._load(folder, False, real).short_timers for real in (False, True)] == [True, False]


def test_a_shared_segment_unequal_masks_and_loose_ends(tmp_path):
    lab = labfile.load(
        folder_of(
            tmp_path,
            a=port("e0", "10.0.0.1/24") + port("s0", "10.1.0.1/30") + port("s1", "10.2.0.1/30"),
            b=port("e0", "10.0.0.2/24") + port("s0", "10.1.0.2/24") + port("e1", "10.9.0.1/24"),
            c=port("e0", "10.0.0.3/24") + port("e1", "10.9.0.1/24"),
            d=port("e0", "10.0.0.3/24", "shutdown"),
            cloud="frame-relay switching\ninterface s0\n frame-relay route 1 interface s1 2\n",
        )
    )
    assert links(lab) == {"a:et0 b:et0 c:et0", "a:se0 b:se0", "b:et1", "c:et1"}
    assert "cloud" not in lab.nodes
    assert "a:Serial1 (10.2.0.1/30) has no other end, and stays down" in lab.notes


DOUBTS = {
    "twins": (
        {
            "pe": VRFS
            + port("e0", "10.0.0.1/30", "ip vrf forwarding ONE")
            + port("e1", "10.0.0.1/30", "ip vrf forwarding TWO"),
            "a": port("e0", "10.0.0.2/30"),
            "b": port("e0", "10.0.0.2/30"),
        },
        "10.0.0.0/30 is not one link",
        {"a:et0 pe:et0", "b:et0 pe:et1"},
    ),
    "unnumbered": (
        {
            name: port("lo0", f"10.0.0.{number}/32") + "interface s0\n ip unnumbered lo0"
            for number, name in enumerate("ab", 1)
        },
        "an unnumbered interface shares no subnet",
        {"a:se0 b:se0"},
    ),
    "two customers' LANs": (
        {
            "pe": VRFS
            + port("e0", "10.0.0.1/30", "ip vrf forwarding ONE")
            + port("e1", "10.0.0.5/30", "ip vrf forwarding TWO"),
            "a": port("e0", "10.0.0.2/30") + port("e1", "192.168.1.1/24"),
            "b": port("e0", "10.0.0.6/30") + port("e1", "192.168.1.254/24"),
        },
        "share a subnet, but not a VPN",
        {"a:et0 pe:et0", "b:et0 pe:et1", "a:et1", "b:et1"},
    ),
}


@pytest.mark.parametrize("case", DOUBTS)
def test_a_doubt_comes_with_the_lab_toml_that_settles_it(case, tmp_path):
    routers, cause, wanted = DOUBTS[case]
    folder, file = folder_of(tmp_path, **routers), tmp_path / "lab.toml"
    message = refusal(folder)
    assert cause in message and f"netns-lab init {folder}" in message
    file.write_text(message.split("\n\n")[1])
    assert links(labfile.load(folder)) == wanted
    assert CliRunner().invoke(cli.init, [folder]).exit_code == 1  # it overwrites nothing
    file.unlink()
    assert CliRunner().invoke(cli.init, [folder]).exit_code == 0
    assert links(labfile.load(folder)) == wanted


def test_other_files_are_passed_over_and_a_gns3_project_is_searched(tmp_path):
    inner = tmp_path / "project-files" / "dynamips" / "0a1b" / "configs"
    inner.mkdir(parents=True)
    folder_of(inner, a="")
    (tmp_path / "README.md").write_text("hostname b\n")
    (tmp_path / "notes.txt").write_text("Interesting lab\nHosts are on the left\n")
    (tmp_path / "map.png").write_bytes(bytes(range(256)) * 9)
    os.mkfifo(tmp_path / "pipe.cfg")
    assert list(labfile.load(str(tmp_path)).nodes) == ["a"]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("hostname a\n", "are both a"),
        ("", "holds no configuration"),
        ("hostname ../../etc/x\n", "is not a name"),
        ("hostname \x1bPx\x03\n", "\\x1bPx\\x03 is not a name"),
    ],
)
def test_a_bad_file_is_named_with_its_cause(text, cause, tmp_path):
    (tmp_path / "other.cfg").write_text(text)
    message = refusal(folder_of(tmp_path, a=""))
    assert "other.cfg" in message and cause in message


def cml_file(tmp_path, nodes, cables):
    def ports(label):
        ends = (end.split(":") for cable in cables for end in cable)
        return [{"id": name, "label": name} for node, name in ends if node == label]

    def block(dumper, text):
        return dumper.represent_scalar("tag:yaml.org,2002:str", text, "|" if "\n" in text else None)

    class Dumper(yaml.SafeDumper):
        pass

    Dumper.add_representer(str, block)
    data = {
        "nodes": [
            {
                "id": x,
                "label": x,
                "node_definition": kind,
                "configuration": text,
                "interfaces": ports(x),
            }
            for x, (kind, text) in nodes.items()
        ],
        "links": [
            dict(zip(("n1", "i1", "n2", "i2"), f"{a}:{b}".split(":"), strict=True))
            for a, b in cables
        ],
    }
    (tmp_path / "my.yaml").write_text(yaml.dump(data, Dumper=Dumper))
    return tmp_path / "my.yaml"


def test_cml_cables_run_through_switches_by_vlan(tmp_path):
    trunk = "".join(
        port(f"Gi0/0.{n}", f"10.0.{n}.1/24", f"encapsulation dot1Q {n}") for n in (2, 3)
    )
    access = (
        "interface Gi0/1\n switchport access vlan 2\ninterface Gi0/2\n switchport access vlan 3"
    )
    nodes = {
        "../$(PE 1)": ("iosv", [{"name": "ios_config.txt", "content": trunk}]),
        "sw": ("iosvl2", access),
        "hub": ("unmanaged_switch", None),
        "a": ("iol-xe", port("e0/0", "172.16.0.1/24")),  # the cable counts, and not the subnet
        "b": ("csr1000v", port("Gi1", "10.0.3.2/24")),
        "pc": ("alpine", "ip addr add 10.0.3.9/24 dev eth0\nip route add default via 10.0.3.1"),
        "out": ("external_connector", "NAT"),
    }
    cables = [
        ("../$(PE 1):GigabitEthernet0/0", "sw:GigabitEthernet0/0"),
        ("sw:GigabitEthernet0/1", "a:Ethernet0/0"),
        ("sw:GigabitEthernet0/2", "hub:port0"),
        ("hub:port1", "b:GigabitEthernet1"),
        ("hub:port2", "pc:eth0"),
        ("hub:port3", "out:port"),
    ]
    file = cml_file(tmp_path, nodes, cables)
    for path in file, tmp_path:
        lab = labfile.load(str(path))
        assert links(lab) == {"PE-1:gi0-0.2 a:et0-0", "PE-1:gi0-0.3 b:gi1 pc:eth0"}
    assert (lab.nodes["pc"].address, lab.nodes["pc"].gateway) == ("10.0.3.9/24", "10.0.3.1")
    assert "out is left out: a lab has no external_connector" in lab.notes


def test_a_problem_inside_a_cml_file_has_that_files_line(tmp_path):
    nodes = {"a": ("iosv", "hostname a\n!\nrouter eigrp 1\n network 10.0.0.0"), "x": ("iosxrv", "")}
    file = cml_file(tmp_path, nodes, [])
    line = [each.strip() for each in file.read_text().splitlines()].index("router eigrp 1") + 1
    assert f'{file}:{line}: unsupported: "router eigrp"' in refusal(file)
    assert "x runs iosxrv" in refusal(file)
    assert list(labfile.load(str(file), lenient=True).nodes) == ["a"]


BAD_FILES = {
    "larger than 8 MiB": ("x.yaml", "#" * (cml.MAX_SIZE + 1)),
    "nests deeper than 32": ("x.yaml", "[" * 33 + "]" * 33),
    "nest": ("x.yaml", "[" * 100_000),
    "more than 200,000 values": ("x.yaml", "- 1\n" * 250_000),
    "no YAML aliases": ("x.yaml", "a: &a [1, 1]\nnodes: [*a, *a]"),
    "no list of nodes": ("x.yaml", "!!python/object/apply:os.getcwd []"),
    "x.yaml:2: not YAML": ("x.yaml", "nodes:\n\t- a"),
    "a has no configuration": ("x.yaml", "nodes: [{label: a, node_definition: iosv}]"),
    "no node n1 has": ("x.yaml", "nodes: []\nlinks: [{n1: n1, i1: i0}]"),
    "nest too deeply": ("lab.toml", "a = " + "[" * 100_000),
    "larger than 1 MiB": ("lab.toml", "#" * (labfile.MAX_SIZE + 1)),
}


@pytest.mark.parametrize("cause", BAD_FILES)
def test_a_file_past_a_limit_or_of_another_kind_is_refused(cause, tmp_path):
    name, text = BAD_FILES[cause]
    (tmp_path / name).write_text(text)
    assert cause in refusal(tmp_path / name)


@needs_shared
def test_the_public_eigrp_lab_is_refused_by_file_and_line():
    message = refusal(SHARED / "configs" / "basic-mpls-vpn")
    assert len(re.findall(r"\.cfg:\d+: unsupported: .* no EIGRP", message)) == 6
