from collections import Counter

from hypothesis import given
from hypothesis import strategies as st

from protocols.ppp import hdlc, packets

FRAMES = st.lists(st.sampled_from(b"\x7e\x7d\x5e\x5d\x20\x11\x00a"), min_size=2).map(bytes)


def test_the_fcs_has_its_published_check_value_and_residue():
    assert hdlc.fcs(b"123456789") == b"\x6e\x90"
    whole = b"123456789" + hdlc.fcs(b"123456789")
    assert int.from_bytes(hdlc.fcs(whole), "little") ^ 0xFFFF == 0xF0B8  # RFC 1662 C.2


def test_only_the_mapped_controls_are_escaped():
    assert hdlc.encode(b"\x7e\x7d\x03\x11").startswith(bytes.fromhex("7e7d5e7d5d7d237d31"))
    assert hdlc.encode(b"\x7e\x7d\x03\x11", 1 << 0x11).startswith(bytes.fromhex("7e7d5e7d5d037d31"))


@given(st.lists(FRAMES, max_size=5), st.integers(0, hdlc.ALL_CONTROLS), st.integers(1, 9))
def test_frames_come_back_however_the_octets_arrive(frames, control_map, step):
    errors, line = Counter(), b"".join(hdlc.encode(each, control_map) for each in frames)
    deframer = hdlc.Deframer(errors)
    deframer.control_map = control_map
    pieces = (line[at : at + step] for at in range(0, len(line), step))
    assert [frame for piece in pieces for frame in deframer.feed(piece)] == frames
    assert not errors


def test_noise_is_counted_and_costs_no_other_frame():
    errors, good = Counter(), hdlc.encode(b"good frame")
    flow_control = good[:4] + b"\x11\x13" + good[4:]
    line = good.replace(b"g", b"f") + b"aborted\x7d" + flow_control + b"x" * 200_000
    deframer = hdlc.Deframer(errors)
    assert [*deframer.feed(line), *deframer.feed(good)] == [b"good frame"] * 2
    assert errors == {"fcs_error": 1, "framing_error": 2}


def test_compressed_headers_are_read():
    for frame in b"\xff\x03\x00\x21E", b"\xff\x03\x21E", b"\x00\x21E", b"\x21E":
        assert packets.decode_frame(frame) == (packets.IP, b"E")
    assert packets.decode_frame(b"\xff\x03\x00\x20E") is packets.decode_frame(b"") is None


@given(st.dictionaries(st.integers(0, 255), st.binary(max_size=20)), st.binary(max_size=4))
def test_a_packet_and_its_options_read_back_despite_padding(options, padding):
    packet = packets.Packet(1, 7, packets.encode_options(options))
    assert packets.Packet.decode(packet.encode() + padding) == packet
    assert packets.decode_options(packet.data) == options


@given(FRAMES)
def test_a_sender_may_escape_any_octet_but_the_one_that_would_become_a_flag(frame):
    octets = ([0x5E] if each == 0x5E else [0x7D, each ^ 0x20] for each in frame + hdlc.fcs(frame))
    wire = b"".join(map(bytes, octets))
    errors = Counter()
    deframer = hdlc.Deframer(errors)
    deframer.control_map = 0
    assert list(deframer.feed(wire + b"\x7e" + wire + b"\x7d\x7e")) == [frame]
    assert errors == {"framing_error": 1}
