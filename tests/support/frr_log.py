"""Finds what FRR has against its neighbours."""

import re

# ldpd tells of its notifications only when it is debugged.
VERBOSE = """log stdout debugging
debug mpls ldp errors
debug mpls ldp messages recv
debug mpls ldp messages sent
"""
_LINE = re.compile(r"^\S+ \S+ (?:BGP|OSPF|LDP|ISIS): .*", re.MULTILINE)
_SUSPECT = re.compile(
    r"\[EC |notif|error|invalid|bad|unknown|malformed|mismatch|fail|discard|ignor", re.IGNORECASE
)
_HARMLESS = re.compile(
    "|".join(
        (
            r"%ADJCHANGE",
            r"announced the Unrecognized Notification capability",
            # A session is ended on purpose, or is the spare of two (RFC 4486).
            r"%NOTIFICATION: .* 6/[2367] ",
            r"notification: .* status Shutdown",
            r"BGP OPEN receipt failed",  # a real fault has its NOTIFICATION logged too
            # The link, the route or the process is not there.
            r"\[FSM\] (Failure handling|Ignoring) event (BGP_Start|TCP_)",
            r"Network is (unreachable|down)|No route to host|Connection (refused|reset by peer)",
            r"\[EC 100663299\]",  # a socket call failed
            r"recvfrom\(\) failed|Send L[12] IIH on \S+ failed",
            # An OSPF packet came before FRR had heard a hello, or had held its own election.
            r"Unknown Neighbor|Neighbor state is \S+ packet discarded|is less than Exchange",
            # FRR is stopping, and its zebra has gone first.
            r"zclient|failed to unregister RLFA",
        )
    )
)


def complaints(log):
    return [x for x in _LINE.findall(log) if _SUSPECT.search(x) and not _HARMLESS.search(x)]
