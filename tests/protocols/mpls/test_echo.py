import pytest
from hypothesis import given
from hypothesis import strategies as st
from scapy.utils import RawPcapWriter

from protocols.ip import format_prefix, make_prefix, parse_prefix
from protocols.mpls import echo
from protocols.mpls.echo import Code, Downstream, Echo
from tests.support.captures import capture_files, needs_shared, tshark

FIELDS = [
    f"mpls_echo.{name}"
    for name in (
        *("msg_type", "return_code", "sender_handle", "sequence"),
        *("tlv.fec.ldp_ipv4", "tlv.fec.ldp_ipv4_mask", "tlv.ds_map.mp_label"),
    )
]
words = st.integers(0, 2**32 - 1)
ways = st.builds(
    Downstream,
    st.integers(0, 9000),
    words,
    st.lists(st.integers(0, 2**20 - 1)).map(tuple),
    st.none(),
)
echoes = st.builds(
    Echo,
    st.sampled_from([echo.REQUEST, echo.REPLY]),
    words,
    words,
    target=st.builds(make_prefix, words, st.integers(0, 32)),
    downstream=st.tuples(ways),
    old_mapping=st.booleans(),
)


def as_tshark_shows(message):
    target = format_prefix(message.target).split("/") if message.target else ["", ""]
    labels = ",".join(str(label) for way in message.downstream for label in way.labels)
    fields = message.kind, message.code, f"{message.handle:#010x}", message.sequence
    return [*map(str, fields), *target, labels]


@needs_shared
@pytest.mark.parametrize("path", capture_files("mpls-echo"), ids=lambda path: path.name)
def test_captures_decode_to_what_tshark_shows(path):
    rows = tshark(path, "mpls-echo", "udp.payload", *FIELDS)
    assert rows
    for payload, *fields in rows:
        message = Echo.decode(bytes.fromhex(payload))
        assert (as_tshark_shows(message), message.fault) == (fields, None)


@pytest.mark.parametrize("old", [False, True])
def test_tshark_reads_our_request(old, tmp_path):
    way = Downstream(1500, 0x0A000002, (300,))
    target = parse_prefix("192.0.2.1/32")
    request = Echo(echo.REQUEST, 7, 9, target=target, downstream=(way,), old_mapping=old)
    with RawPcapWriter(str(tmp_path / "echo.pcap"), linktype=228) as capture:
        capture.write(echo.request_packet(0x0A000001, 4000, request))
    label = "mpls_echo.tlv.ds_map.mp_label" if old else "mpls_echo.subtlv.label"
    rows = tshark(tmp_path / "echo.pcap", "mpls-echo && !_ws.malformed", *FIELDS[:-1], label)
    assert rows == [as_tshark_shows(request)]


@given(echoes)
def test_round_trip(message):
    assert Echo.decode(message.encode()) == message


@given(echoes, st.data())
def test_a_message_cut_short_is_never_taken_for_the_whole(message, data):
    encoded = message.encode()
    assert Echo.decode(encoded[: data.draw(st.integers(0, len(encoded) - 1))]) != message


def test_only_an_unknown_mandatory_tlv_is_a_fault():
    request = Echo(echo.REQUEST, 1, 1, target=parse_prefix("10.0.0.0/8")).encode()
    assert Echo.decode(request + b"\x7f\0\0\0").fault == Code.NOT_UNDERSTOOD
    assert Echo.decode(request + b"\x80\0\0\0").fault is None
