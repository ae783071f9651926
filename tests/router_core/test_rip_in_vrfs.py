from router_core.config import parse
from router_core.rip.service import _inherit

CONFIG = """
ip vrf V
 rd 1:1
interface eth1
 ip vrf forwarding V
interface eth2
 ip vrf forwarding V
access-list 1 permit any
router rip
 version 2
 passive-interface eth1
 distribute-list 1 in eth1
 distribute-list 1 out
 address-family ipv4 vrf V
  network 10.0.0.0
  passive-interface default
  no passive-interface eth2
"""


def test_only_the_lines_that_name_an_interface_reach_into_its_vrf():
    top = parse(CONFIG).rip
    rip = _inherit(top.vrfs["V"], top)
    assert {key: each.passive for key, each in rip.passive.items()} == {"eth1": True, "eth2": False}
    assert list(rip.distribute_lists) == [("in", "eth1")]
