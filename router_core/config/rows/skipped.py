"""Lines with no bearing on routing, forwarding or filtering. They are counted, and no more."""

from router_core.config.arguments import ArgumentType, define
from router_core.config.names import is_internal
from router_core.config.rows.vrf import VRF, VRF_FAMILY
from router_core.config.table import CONFIG, INTERFACE, ignore, skip


def _internal(text: str) -> str:
    """Never abbreviated, or it would swallow a Linux device called `e` or `v`."""
    if not is_internal(text):
        raise ValueError(f"{text} is not internal to IOS")
    return text


define(
    "internal",
    ArgumentType("{Null0 | VoIP-Null0 | Embedded-Service-Engine0/0}", _internal, widths=(2, 1)),
)

CONFIG.add(
    # Ahead of the skipped lines whose `no` forms these are.
    *ignore("a static route may still lead into another VRF", "no ip route static inter-vrf"),
    *ignore("labels are switched all the same, which IOS would not do", "no ip cef"),
    *ignore("the rules keep their numbers", "ip access-list resequence"),
    *ignore("the answer to an expired packet follows its labels", "mpls ip ttl-expiration"),
    *skip("no ip cef {accounting | event-log | load-sharing | optimize | table}"),
    # The machine itself.
    *skip(
        "alias | banner | boot | boot-start-marker | boot-end-marker | card | clock"
        " | config-register | diagnostic | dspint | exception | facility-alarm | file | hw-module"
        " | license | memory | memory-size | microcode | mmi | module | network-clock-select"
        " | network-clock-participate | parser | platform | process | process-max-time | prompt"
        " | resource | scheduler | sdm | service | subscriber | system | upgrade"
        " | warm-reboot | call-history-mib | dial-control-mib | cns | macro | errdisable"
        " | buffers | watchdog | secure | dspfarm | dot11 syslog | iox | bsd-client | async-bootp"
        " | remote-management | menu"
    ),
    # Managing it.
    *skip(
        "aaa | enable | logging | login | ntp | sntp | privilege | radius-server | rmon | security"
        " | snmp | snmp-server | tacacs-server | tftp-server | netconf-yang | restconf"
        " | cdp | lldp | cts | password encryption | key config-key | ethernet {cfm | lmi}"
        " | crypto key | ftp-server"
    ),
    *skip(
        "ip {bootp | domain | domain-list | domain-lookup | domain-name | finger | ftp | host"
        " | http | identd | name-server | radius | rcmd | scp | ssh | tacacs | tcp | telnet | tftp"
        " | dns | dhcp | dhcp-server | accounting-threshold | flow-cache | flow-export | icmp}"
    ),
    # What is always so here, or tunes something that only another line would switch on.
    *skip(
        "ip {cef | classless | subnet-zero | forward-protocol | gratuitous-arps"
        " | auth-proxy max-nodata-conns | admission max-nodata-conns | audit {notify | po}"
        " | ips | bgp-community | ospf name-lookup | local pool | host-routing | spd"
        " | source-route | pim bidir-enable | igmp snooping | nbar | reflexive-list | wccp version"
        " | route {profile | static inter-vrf}}",
        "ipv6 {cef | multicast rpf | ioam | unicast-routing | source-route}",
        "{mpls ldp | tag-switching tdp} {logging | backoff | tcp | nsr | loop-detection}",
        "mpls traffic-eng {auto-bw timers | logging} | xconnect logging",
        "frame-relay switching | x25 routing",
        "multilink | spanning-tree | vtp | vlan internal | mls | isdn | dialer-list | chat-script"
        " | modemcap | priority-list | queue-list | frame-relay de-list",
    ),
    *skip("call rsvp-sync | ccm-manager | fax | mgcp | mta | num-exp | sccp"),
    *skip(
        "line",
        block="absolute-timeout access-class authorization autocommand autoselect databits"
        " escape-character exec exec-timeout flowcontrol history length location logging login"
        " modem monitor parity password privilege rotary session-timeout speed stopbits"
        " terminal-type transport width activation-character",
    ),
    *skip(
        "crypto {pki | ca}",
        block="enrollment subject-name revocation-check rsakeypair certificate serial-number quit",
    ),
    *skip(
        "dial-peer | voice | voice-card | voice-port | gatekeeper | gateway | sip-ua"
        " | telephony-service | ephone | ephone-dn",
        block="application codec cptone destination-pattern dspfarm dtmf-relay forward-digits"
        " incoming port prefix req-qos session shutdown signal timeouts vad",
    ),
    *skip("mpls oam", block="echo"),
    *skip("ip flow-top-talkers", block="top sort-by cache-timeout"),
    *skip("transceiver | virtual-service | wsma | pnp | telemetry | kron", block=""),
    *skip("archive", block="log hidekeys path maximum notify write-memory time-period"),
    *skip("redundancy", block="mode main-cpu auto-sync"),
    *skip("call-home", block="contact-email-addr profile active destination"),
    *skip(
        "controller",
        block="framing linecode channel-group ds0-group pri-group cablelength shutdown",
    ),
    *skip(
        "ip dhcp pool",
        block="network default-router dns-server domain-name lease option import host",
    ),
    *skip(
        "aaa group server | radius server | tacacs server",
        block="server server-private address key",
    ),
    *skip("event manager", block="event action"),
    *skip(
        "ip sla | rtr | track",
        block="icmp-echo udp-jitter udp-echo type frequency timeout threshold delay",
    ),
    *skip("flow {exporter | monitor | record}", block="destination source record exporter collect"),
    # Definitions that do nothing until a line that is refused applies them.
    *skip(
        "class-map | policy-map | map-class",
        block="match class bandwidth priority police set shape fair-queue random-detect"
        " queue-limit description conform-action exceed-action",
    ),
    *skip("time-range", block="periodic absolute"),
    *skip("control-plane", block=""),
    *skip("interface <name:internal>", block="unreachables shutdown"),
)
INTERFACE.add(
    # The physical layer and its framing belong to the Linux device.
    *skip(
        "duplex | full-duplex | half-duplex | speed | negotiation | media-type | clock | clockrate"
        " | serial | dsu | framing | cablelength | crc | pos | hssi | carrier-delay"
        " | flowcontrol | mdix | service-module | invert | no switchport"
        " | dce-terminal-timing-enable | down-when-looped | ignore-dcd | ignore-hw | scramble"
        " | mac-address | udld | arp {arpa | frame-relay} | ppp lcp fast-start",
        "encapsulation {arpa | hdlc}",
        "frame-relay {lmi-type | intf-type | inverse-arp | lmi-n391dte | map | local-dlci}",
        "atm {ilmi-keepalive | clock | framing | sonet | enable-ilmi-trap}",
    ),
    *skip("frame-relay interface-dlci", block="class"),
    # Queues, counters and discovery.
    *skip(
        "fair-queue | random-detect | hold-queue | tx-ring-limit | max-reserved-bandwidth | delay"
        " | load-interval | logging | snmp | cdp | lldp | mop | ntp | spanning-tree | arp timeout"
        " | history | mpls {netflow | accounting}",
        "ip {route-cache | mroute-cache | cef | accounting | flow | nbar protocol-discovery"
        " | virtual-reassembly | redirects | unreachables | mask-reply | information-reply | pxf"
        " | load-sharing per-destination}",
    ),
)
for _mode in (VRF, VRF_FAMILY):
    _mode.add(*skip("vpn id | snmp context"))
