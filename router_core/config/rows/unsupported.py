"""Lines that would change routing, forwarding or filtering, and that tagswitch lacks."""

from router_core.config.rows.vrf import VRF, VRF_FAMILY
from router_core.config.table import CONFIG, INTERFACE, unsupported

_ROUTER = "network neighbor redistribute address-family passive-interface version auto-summary"
_ROUTE = (
    "ip route [vrf <vrf:name>] <prefix:network> {<gateway:address> | <null:null>"
    " | <device:interface> [<gateway:address>]} (global | <distance:1-255> | tag <tag:word>"
    " | name <name:word>)"
)

CONFIG.add(
    *unsupported("EIGRP", "router {eigrp | igrp}", block=_ROUTER),
    *unsupported(
        "IS-IS of its own: run FRR's isisd beside it", "router isis | clns", block=_ROUTER
    ),
    *unsupported("such routing protocol", "router {odr | lisp | mobile | egp}", block=_ROUTER),
    *unsupported("IPv6", "ipv6 | router ospfv3", block=_ROUTER),
    *unsupported("global-connected-addresses", "ip vrf <vrf:name> global-connected-addresses"),
    *unsupported("permanent static routes", f"{_ROUTE} permanent"),
    *unsupported("object tracking", f"{_ROUTE} track"),
    *unsupported("default network: use ip route", "ip default-network"),
    *unsupported("classful or bridged mode", "no ip classless | bridge"),
    *unsupported("static ARP entries", "arp"),
    *unsupported(
        "traffic engineering",
        "{mpls | tag-switching} traffic-eng | tag-switching tsp-tunnels",
        "ip {explicit-path | rsvp}",
        block="next-address exclude-address index",
    ),
    *unsupported("segment routing", "segment-routing", block=""),
    *unsupported("static labels", "mpls static"),
    *unsupported(
        "such LDP password: give one to each neighbor",
        "mpls ldp password {required | fallback | option}",
    ),
    *unsupported("layer 2 VPNs", "pseudowire-class | l2 | l2vpn | l2tp-class | connect", block=""),
    *unsupported("NAT", "ip nat"),
    *unsupported("multicast routing", "ip {multicast-routing | multicast | pim | mroute | msdp}"),
    *unsupported("policy routing", "ip local policy"),
    *unsupported("firewall", "ip inspect | zone | zone-pair", block=""),
    *unsupported("QoS", "service-policy"),
    *unsupported(
        "IPsec", "crypto {isakmp | ikev2 | ipsec | map | keyring | dynamic-map}", block=""
    ),
    *unsupported("dial-in", "vpdn | vpdn-group | virtual-profile | bba-group", block=""),
    *unsupported("Ethernet switching", "vlan <vlan:1-4094>", block="name"),
    *unsupported("Ethernet switching", "vlan database", block="vlan"),
)
INTERFACE.add(
    *unsupported("packet filters", "ip {access-group | verify}"),
    *unsupported("firewall", "ip inspect | zone-member"),
    *unsupported("NAT", "ip nat"),
    *unsupported("policy routing", "ip policy | ip vrf {receive | select}"),
    *unsupported("site-of-origin maps", "ip vrf sitemap"),
    *unsupported("negotiated addresses", "ip address {dhcp | negotiated | pool}"),
    *unsupported("IP MTU apart from the link's: use mtu", "ip mtu"),
    *unsupported("load sharing by packet", "ip load-sharing per-packet"),
    *unsupported("MSS clamping", "ip tcp adjust-mss"),
    *unsupported("forwarding of broadcasts", "ip {directed-broadcast | helper-address}"),
    *unsupported("proxy ARP within a subnet", "ip local-proxy-arp"),
    *unsupported("IPv6", "ipv6 | ospfv3"),
    *unsupported(
        "EIGRP",
        "ip {authentication | bandwidth-percent | hello-interval | hold-time"
        " | summary-address eigrp | split-horizon eigrp | next-hop-self eigrp}",
    ),
    *unsupported("IS-IS of its own: run FRR's isisd beside it", "ip router isis | isis | clns"),
    *unsupported("first-hop redundancy", "standby | vrrp | glbp"),
    *unsupported("multicast routing", "ip {pim | igmp | multicast}"),
    *unsupported(
        "traffic engineering",
        "{mpls | tag-switching} traffic-eng | tag-switching tsp-tunnels | ip rsvp",
    ),
    *unsupported("tunnels of its own: make the device with ip link", "tunnel | ip nhrp"),
    *unsupported("dial-in", "dialer | dialer-group | isdn | backup"),
    *unsupported("Frame Relay switching", "frame-relay route"),
    *unsupported("layer 2 VPNs", "xconnect | mpls l2transport | service instance", block=""),
    *unsupported("Ethernet switching", "switchport | bridge-group | channel-group"),
    *unsupported(
        "QoS",
        "service-policy | rate-limit | traffic-shape | priority-group | custom-queue-list",
        "frame-relay {traffic-shaping | class}",
    ),
    *unsupported("IPsec", "crypto map"),
)
VRF.add(
    *unsupported("IPv6 VPNs", "address-family ipv6", block="route-target import export"),
    *unsupported("such VRF option", "inter-as-hybrid | route-replicate"),
)
for _mode in (VRF, VRF_FAMILY):
    _mode.add(
        *unsupported("next hop for one VRF", "bgp next-hop"),
        *unsupported("multicast VPNs", "mdt"),
    )
