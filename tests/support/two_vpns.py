"""A shipped lab whose VPNs V and W both have host 10.1.0.1 at site 1, and 10.2.0.1 at site 2.

The lab is a copy, so a test may edit its configurations.
"""

import contextlib
import os
import socket
import threading
from concurrent.futures import ThreadPoolExecutor

from netns_lab import checking, converging, wiring
from netns_lab.host import patience
from tests.support.lab_tools import running_copy
from tests.support.labs import RunningLab

SITE_1, SITE_2 = "10.1.0.0/16", "10.2.0.0/16"
FLOWS = [("v1", "v2"), ("v2", "v1"), ("w1", "w2"), ("w2", "w1")]
_PACE = 0.005  # seconds between a stream's datagrams
_MOST_DATAGRAMS = 20_000


def address(host):
    return f"10.{host[1]}.0.1"


class TwoVpns(RunningLab):
    def socket(self, node, *kind):
        with self.instance.inside(node):
            opened = socket.socket(*kind)
        opened.settimeout(patience(60))
        return opened

    def link(self, first, second, state):
        wiring.set_link(self.instance, first, second, state)

    def replace(self, node, old, new):
        path = self.config(node)
        assert old in path.read_text()
        path.write_text(path.read_text().replace(old, new))
        assert self.show(node, "reload")["changed"]

    def routes(self, node, vrf=None):
        """Those in use, by prefix."""
        found = self.show(node, f"show ip route vrf {vrf}" if vrf else "show ip route")["routes"]
        return {route["prefix"]: route for route in found if route["used"]}

    def bgp_history(self, node):
        """It stays the same for as long as no core session is reset and no UPDATE arrives."""
        neighbors = self.show(node, "show ip bgp vpnv4 all neighbors")["neighbors"]
        return [
            (x["times_established"], x["received"]["update"]) for x in neighbors if not x["vrf"]
        ]

    def probe(self):
        """One ping for each expectation. None may reach another VPN, whatever is broken."""
        results = checking.attempt(self.instance, self.instance.lab.expectations, patience(0.2))
        for each in results:
            assert all(node[0] == each.probe.source[0] for node in each.probe.receivers), each
        return results

    def wait_for_traffic(self, through=None):
        """On the paths of lab.toml, or else through that node."""

        def faults():
            results = self.probe()
            if through is None:
                return [each.fault for each in results if each.fault]
            wanted = [each for each in results if each.expectation.reaches]
            return [x.path for x in wanted if not (x.probe.answered and through in x.path)]

        self._wait_for_no(faults, "traffic")

    def wait_healthy(self):
        self._wait_for_no(lambda: converging.survey(self.instance).missing, "every session")
        self.wait_for_traffic()

    def _wait_for_no(self, faults, what):
        try:
            self.wait(lambda: not faults(), what)
        except AssertionError as error:
            error.add_note(f"now: {faults()}")
            raise

    def send_bulk(self, source, target, size):
        """Over TCP, in full-size packets that may not be fragmented."""
        ping = self.run(source, "ping", "-c1", "-w30", "-Mdo", "-s1472", address(target))
        assert ping.returncode == 0, ping.stdout + ping.stderr
        data = os.urandom(size)
        with ThreadPoolExecutor() as pool, self.socket(target) as server:
            server.bind((address(target), 0))
            server.listen()
            with self.socket(source) as client:
                client.connect(server.getsockname())
                with server.accept()[0] as peer, peer.makefile("rb") as stream:
                    peer.settimeout(patience(60))
                    pool.submit(client.sendall, data)
                    intact = stream.read(size) == data
        assert intact

    @contextlib.contextmanager
    def losing_nothing(self):
        """Numbered datagrams cross VPN V both ways meanwhile, and every one must come back."""
        udp, done, echoed = (socket.AF_INET, socket.SOCK_DGRAM), threading.Event(), set()
        with self.socket("v1", *udp) as near, self.socket("v2", *udp) as far:
            far.bind((address("v2"), 0))
            near.setblocking(False)
            far.setblocking(False)

            def relay():
                with contextlib.suppress(BlockingIOError):
                    while True:
                        far.sendto(*far.recvfrom(4))
                with contextlib.suppress(BlockingIOError):
                    while True:
                        echoed.add(int.from_bytes(near.recv(4)))

            def stream():
                for number in range(_MOST_DATAGRAMS):
                    near.sendto(number.to_bytes(4), far.getsockname())
                    relay()
                    if done.wait(_PACE):
                        return number
                raise AssertionError("the stream ran out")

            with ThreadPoolExecutor() as pool:
                sending = pool.submit(stream)
                try:
                    yield
                finally:
                    done.set()
            last = sending.result()
            self.wait(lambda: relay() or last in echoed, "the last datagram")
        lost = sorted(set(range(last)) - echoed)
        assert last and not lost, f"of {last}, these were lost: {lost}"


@contextlib.contextmanager
def two_vpns(name, frr_lines=""):
    with running_copy(name, "auto", frr_lines) as running:
        running.wait_healthy()
        yield TwoVpns(running.name)
