"""Segmenting, fragmenting and the TTL, against Scapy's reading of the results."""

from hypothesis import given
from hypothesis import strategies as st
from scapy.layers.inet import ICMP, TCP, UDP

from forwarding.forwarder import ipv4, offload
from forwarding.forwarder.coalesce import coalesce
from forwarding.forwarder.offload import Offload
from protocols.ip import checksum
from tests.support.frames import IP

ENDS = {"src": "10.1.0.1", "dst": "10.2.0.1"}
payloads = st.binary(min_size=1, max_size=3000)
options = st.sampled_from([b"", b"\1\1\1\1", b"\x94\x04\0\0\x07\x07\x04\0\0\0\0\0"])


def finished_segments(packet, kind, size):
    work = Offload(0, 0, kind, size)
    pieces = offload.segments(packet, offload.segment_headers(packet, work), size)
    return [offload.finish_checksum(piece, work.of_segments(packet)) for piece in pieces]


def same(ours, theirs):
    """A checksum of zero has two spellings."""
    return len(ours) == len(theirs) and all(
        a == b or {a, b} == {0, 255} for a, b in zip(ours, theirs, strict=True)
    )


@given(payloads, st.integers(100, 1460), st.integers(2**32 - 2000, 2**32 - 1), options)
def test_tcp_segments(payload, size, sequence, ip_options):
    def build(number, data, flags):
        header = IP(**ENDS, id=(65530 + number) % 65536, options=ip_options)
        position = (sequence + number * size) % 2**32
        stamps = [("Timestamp", (1, 2))]
        return bytes(header / TCP(seq=position, flags=flags, options=stamps) / data)

    found = finished_segments(build(0, payload, "CAPF"), offload.TCP_SEGMENTS, size)
    assert len(found) == -(-len(payload) // size)
    for number, segment in enumerate(found):
        flags = "C" * (number == 0) + "A" + "PF" * (number == len(found) - 1)
        assert same(segment, build(number, payload[number * size :][:size], flags))


@given(payloads, st.integers(100, 1472))
def test_udp_segments(payload, size):
    packet = bytes(IP(**ENDS, id=0) / UDP() / payload)
    for number, segment in enumerate(finished_segments(packet, offload.UDP_SEGMENTS, size)):
        assert same(segment, bytes(IP(**ENDS, id=number) / UDP() / payload[number * size :][:size]))


@given(payloads, st.integers(68, 1500), options, st.booleans(), st.integers(0, 100))
def test_fragments(payload, mtu, ip_options, more, offset):
    packet = bytes(IP(**ENDS, options=ip_options, flags=int(more), frag=offset, proto=99) / payload)
    fragments, joined = list(ipv4.fragments(packet, mtu)), b""
    for number, fragment in enumerate(fragments):
        read = IP(fragment)
        assert read.len == len(fragment) <= mtu
        assert checksum(fragment[: read.ihl * 4]) == 0
        assert (read.frag - offset) * 8 == len(joined)
        assert bool(read.flags.MF) == (more or number < len(fragments) - 1)
        copied = ip_options[:4] if ip_options[:1] == b"\x94" else b""
        assert fragment[20 : read.ihl * 4] == (copied if number else ip_options)
        joined += fragment[read.ihl * 4 :]
    assert joined == payload


@given(st.integers(0, 255), st.integers(1, 255), st.integers(0, 65535))
def test_a_new_ttl_keeps_the_checksum_right(old, new, identification):
    packet = bytes(IP(**ENDS, ttl=old, id=identification))
    assert ipv4.with_ttl(b"", packet, 0, new) == bytes(IP(**ENDS, ttl=new, id=identification))


def cut_up(frames):
    """What the kernel would put on a wire."""
    found = []
    for frame in frames:
        work, packet = Offload.decode(frame, 0), frame[offload.SIZE :]
        if work.segmentation:
            head, headers = (
                work.of_segments(packet).encode(0),
                offload.segment_headers(packet, work),
            )
            found += [head + each for each in offload.segments(packet, headers, work.segment_size)]
        else:
            found.append(frame)
    return found


def burst(port, size):
    packet = IP(**ENDS, flags="DF") / TCP(sport=port, flags="PA") / (bytes(range(250)) * size)
    return cut_up([Offload(20, 16, offload.TCP_SEGMENTS, 300).encode(0) + bytes(packet)])


def test_a_burst_is_joined_unless_it_has_crossed_a_wire():
    assert len(coalesce(burst(1, 20), offload.SIZE)) == 1
    finished = [offload.NOTHING + frame[offload.SIZE :] for frame in burst(1, 20)]
    assert coalesce(finished, offload.SIZE) == finished


@given(st.data())
def test_joining_changes_nothing_on_the_wire(data):
    frames = burst(1, 10) + burst(2, 7) + burst(1, 3)
    for _ in range(data.draw(st.integers(0, 4))):
        moved = frames.pop(data.draw(st.integers(0, len(frames) - 1)))
        # A packet is lost, overtaken or cut short.
        for kept in data.draw(
            st.lists(st.sampled_from([moved, moved[:45], moved[:99]]), max_size=2)
        ):
            frames.insert(data.draw(st.integers(0, len(frames))), kept)
    assert cut_up(coalesce(frames, offload.SIZE)) == frames


def test_errors_are_not_answered_with_errors():
    assert ipv4.deserves_error(bytes(IP(**ENDS) / ICMP(type=8)))
    for packet in IP(**ENDS) / ICMP(type=3), IP(**ENDS, frag=1), IP(src="0.0.0.0", dst="10.2.0.1"):
        assert not ipv4.deserves_error(bytes(packet))
