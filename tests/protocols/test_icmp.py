from hypothesis import given
from hypothesis import strategies as st
from scapy.layers.inet import ICMP, IP, UDP
from scapy.utils import rdpcap

from protocols.icmp import Answer, echo_request, quoted_labels, read_answer, time_exceeded, too_big
from protocols.ip import checksum
from tests.support.captures import CAPTURES, needs_shared, tshark

HEADER = IP(src="10.0.0.1", dst="10.0.0.2")


@given(st.integers(36, 1500))
def test_a_request_is_what_scapy_builds(size):
    request = echo_request(7, 9, size)
    assert request == bytes(ICMP(id=7, seq=9) / request[8:])
    assert len(request) + 20 == size


@given(st.integers(0, 1480))
def test_an_error_is_what_scapy_builds_and_fits_576_octets(size):
    packet = bytes(HEADER / bytes(size))
    assert time_exceeded(packet) == bytes(ICMP(type=11) / packet[:548])
    assert too_big(packet, 1400) == bytes(ICMP(type=3, code=4, nexthopmtu=1400) / packet[:548])


def test_answers_name_their_request():
    request = HEADER / ICMP(id=7, seq=9)
    for message, kind in (
        (ICMP(type=0, id=7, seq=9), "reply"),
        (ICMP(type=11) / request, "ttl-exceeded"),
        (ICMP(type=3, code=4) / request, "too-big"),
        (ICMP(type=3, code=13) / request, "prohibited"),
    ):
        assert read_answer(bytes(HEADER / message)) == Answer(kind, 0x0A000001, 7, 9)


def test_other_packets_are_no_answer():
    for message in (ICMP(), ICMP(type=0, chksum=1), ICMP(type=3) / HEADER / UDP(), UDP()):
        assert read_answer(bytes(HEADER / message)) is None


@given(st.binary(max_size=40))
def test_any_extension_can_be_read(extension):
    body = bytes(4) + bytes(HEADER / ICMP()).ljust(128, b"\0") + b"\x20" + extension
    message = b"\x0b\0" + checksum(b"\x0b\0\0\0" + body).to_bytes(2) + body
    assert read_answer(bytes(IP(src="10.0.0.1", proto=1) / message)).kind == "ttl-exceeded"


@needs_shared
def test_quoted_labels_are_those_that_tshark_shows():
    (path,) = CAPTURES.rglob("traceroute_MPLS.cap")
    frames = rdpcap(str(path))
    rows = tshark(path, "icmp.mpls.label", "frame.number", "icmp.mpls.label")
    assert rows
    for number, labels in rows:
        message = frames[int(number) - 1][IP].original[20:]
        assert quoted_labels(message) == tuple(int(label, 0) for label in labels.split(","))
