"""The PEs' management LAN, which has their hosts' default routes: where a stray packet ends up."""

from pathlib import Path

from netns_lab.host import ip
from tests.chaos.network import CUSTOMER_LINKS, EDGES, NUMBERS

LAN, DEVICE = "lan", "mgmt"


def host_addresses(pe):
    return f"198.18.{NUMBERS[pe]}.2", f"2001:db8:{NUMBERS[pe]}::2"


def gateways(pe):
    return f"198.18.{NUMBERS[pe]}.1", f"2001:db8:{NUMBERS[pe]}::1"


def connect(instance, forwarding_pe):
    """Only one PE's host forwards of its own accord."""
    lan = instance.namespace(LAN)  # so named, it goes with the lab
    ip([f"netns add {lan}"])
    for pe in EDGES:
        host = instance.namespace(pe)
        ip([f"link add name {DEVICE} netns {host} type veth peer name {pe} netns {lan}"])
        ip(_addressing(pe, *gateways(pe)), lan)
        defaults = [f"route add default via {each}" for each in gateways(pe)]
        ip(_addressing(DEVICE, *host_addresses(pe)) + defaults, host)
        with instance.inside(pe):
            for name in "ipv4/ip_forward", "ipv6/conf/all/forwarding":
                Path("/proc/sys/net", name).write_text(str(int(pe == forwarding_pe)))
            for link in CUSTOMER_LINKS:  # a link-local address is then there to be hit at once
                Path(f"/proc/sys/net/ipv6/conf/{link}/accept_dad").write_text("0")


def _addressing(device, ipv4, ipv6):
    return [
        f"link set dev {device} up",
        f"address add {ipv4}/24 dev {device}",
        f"address add {ipv6}/64 dev {device} nodad",
    ]
