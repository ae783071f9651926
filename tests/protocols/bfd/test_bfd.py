from hypothesis import given
from hypothesis import strategies as st

from protocols.bfd.packet import Control, Diagnostic, State
from protocols.bfd.session import Session, Timers

FAST = Timers(100_000, 100_000, 3)


class Pair:
    def __init__(self, ours=FAST, theirs=FAST):
        self.now, self.sent = 0.0, []
        self.a, self.b = Session(1, ours, 0), Session(2, theirs, 0)

    def run(self, seconds, silent=None):
        end = self.now + seconds
        while self.now < end:
            for each in self.a, self.b:
                each.tick(self.now)
            for one, other in [(self.a, self.b), (self.b, self.a)] * 4:
                for packet in one.take_packets():
                    self.sent.append((self.now, packet))
                    if one is not silent:
                        other.receive(Control.decode(packet.encode()), self.now)
            self.now = min(self.a.deadline, self.b.deadline, end)
        return self


def test_the_layout():
    packet = Control(State.Up, 3, 1, 2, 100_000, 200_000, Diagnostic.DETECTION_TIME_EXPIRED, True)
    assert packet.encode().hex(" ", 4) == "21e00318 00000001 00000002 000186a0 00030d40 00000000"


@given(st.binary(max_size=30))
def test_any_bytes_are_read_or_discarded(tail):
    data = b"\x20\x40\x03\x18" + tail
    packet = Control.decode(data)
    assert packet is None or packet.encode()[:20] == data[:20]


def test_packets_that_must_be_discarded():
    sound = Control(State.Up, 3, 1, 2, 1, 1)
    faulty = [sound._replace(**{field: 0}).encode() for field in ("multiplier", "mine", "yours")]
    faulty += [head + sound.encode()[2:] for head in (b"\x40\xc0", b"\x20\xc4", b"\x20\xc1")]
    assert [Control.decode(each) for each in faulty] == [None] * 6


def test_the_slower_end_sets_each_rate_and_a_poll_brings_it_in():
    pair = Pair(theirs=Timers(200_000, 50_000, 5)).run(5)
    assert (pair.a.interval, pair.a.detection_time) == (0.1, 1.0)
    assert (pair.b.interval, round(pair.b.detection_time, 6)) == (0.2, 0.3)
    assert {p.transmit for _, p in pair.sent if p.state != State.Up} == {1_000_000}
    assert any(p.poll for _, p in pair.sent) and not any(p.poll for at, p in pair.sent if at > 1)


def test_silence_is_noticed_within_the_detection_time_and_no_sooner():
    pair = Pair().run(5).run(0.2, silent=None)
    assert pair.run(0.2, silent=pair.b).a.alive
    assert not pair.run(0.11, silent=pair.b).a.alive and not pair.b.alive
    assert pair.a.diagnostic == Diagnostic.DETECTION_TIME_EXPIRED
    assert pair.run(2).a.alive and pair.b.alive


def test_a_neighbour_that_switches_bfd_off_has_not_failed():
    pair = Pair().run(5)
    pair.b.close(pair.now)
    assert (pair.run(5).a.state, pair.a.alive) == (State.Down, True)


def test_nor_has_it_if_its_first_word_of_that_is_lost():
    pair = Pair().run(5)
    pair.b.close(pair.now)
    pair.b.take_packets()
    assert not pair.b.finished
    assert (pair.run(5).a.state, pair.a.alive, pair.b.finished) == (State.Down, True, True)
    assert [round(at, 1) for at, p in pair.sent if p.state is State.AdminDown] == [5.1, 5.2, 5.3]


@given(st.lists(st.builds(Timers, *[st.integers(20_000, 900_000)] * 2, st.just(3)), max_size=4))
def test_changing_the_timers_never_ends_the_session(changes):
    pair = Pair().run(2)
    for timers in changes:
        pair.a.configure(timers)
        pair.run(0.15)
    assert {packet.state for at, packet in pair.run(5).sent if at > 1} == {State.Up}
