import contextlib

from forwarding.ebpf.loader import load
from forwarding.ebpf.maps import Maps
from protocols.ip import make_prefix


def test_a_full_map_refuses_only_the_routes_that_do_not_fit():
    a, b, c, d, e = (make_prefix(number << 24, 8) for number in range(1, 6))
    with contextlib.closing(Maps(load(most_entries=3))) as maps:
        assert maps.set_routes(1, {a: 10, b: 20}) == {}
        refused = maps.set_routes(1, {c: 30, d: 40, a: 11, e: 50})
        assert refused == dict.fromkeys([d, e], "the BPF route map: No space left on device")
        assert maps.routes() == {1: {a: 11, b: 20, c: 30}}
