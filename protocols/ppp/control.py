"""The options of LCP (RFC 1661 6, RFC 1662 7.1) and of IPCP (RFC 1332), and LCP's echo."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from protocols.ip import Address
from protocols.ppp.automaton import Automaton
from protocols.ppp.hdlc import ALL_CONTROLS
from protocols.ppp.packets import CHAP, DEFAULT_MRU, Code, Options, Packet

MRU, CONTROL_MAP, AUTHENTICATION, MAGIC, SHORT_PROTOCOL, NO_ADDRESS = 1, 2, 3, 5, 7, 8
IP_ADDRESS = 3
CHAP_MD5 = CHAP.to_bytes(2) + b"\x05"
SMALLEST_MRU = 68
_SIZES = {MRU: 2, CONTROL_MAP: 4, MAGIC: 4, SHORT_PROTOCOL: 0, NO_ADDRESS: 0}
_LOOP_SIGNS = 3  # collisions of random numbers in a row

Random = Callable[[int], bytes]
"""Gives that many unpredictable octets."""


@dataclass(frozen=True, slots=True)
class Settings:
    mru: int = DEFAULT_MRU
    address: Address = 0
    asynchronous: bool = False
    echo_interval: float = 10  # 0: none is sent
    echo_retries: int = 5
    authenticate: bool = False  # the peer must answer our challenge
    name: str = ""
    secrets: Mapping[str, str] = field(default_factory=dict, repr=False)  # by the peer's name
    default_secret: str | None = field(default=None, repr=False)  # to answer any other peer with
    # The name under which any link of this router has that challenge out, if one has.
    challenger: Callable[[bytes], str | None] = field(default=lambda _: None, compare=False)


class Lcp(Automaton):
    def __init__(
        self,
        send: Callable[[Packet], None],
        settings: Settings,
        random: Random,
        protocol_rejected: Callable[[int], None],
    ) -> None:
        super().__init__(send)
        self.settings = settings
        self.unanswered = 0  # echo requests
        self._random = random
        self._protocol_rejected = protocol_rejected
        self._collisions = 0

    @property
    def magic(self) -> bytes:
        return self.ours.get(MAGIC, bytes(4))

    @property
    def peer_mru(self) -> int:
        return int.from_bytes(self.theirs.get(MRU, b"")) or DEFAULT_MRU

    def control_map(self, options: Options) -> int:
        agreed = self.opened and CONTROL_MAP in options
        return int.from_bytes(options[CONTROL_MAP]) if agreed else ALL_CONTROLS

    def proposal(self) -> Options:
        options, self._collisions = {}, 0
        if self.settings.mru != DEFAULT_MRU:
            options[MRU] = self.settings.mru.to_bytes(2)
        if self.settings.asynchronous:
            options[CONTROL_MAP] = bytes(4)
        if self.settings.authenticate:
            options[AUTHENTICATION] = CHAP_MD5
        return options | {MAGIC: self._random(4)}

    def judge(self, kind: int, value: bytes) -> bytes | None:
        if kind == AUTHENTICATION:
            return CHAP_MD5 if self.settings.secrets or self.settings.default_secret else None
        if len(value) != _SIZES.get(kind):
            return None
        if kind == MRU:
            return max(value, SMALLEST_MRU.to_bytes(2))
        if kind == MAGIC and value in (self.magic, bytes(4)):
            self._collisions += any(value)
            return self._random(4)
        return value

    def amend(self, kind: int, hint: bytes | None) -> None:
        if kind == AUTHENTICATION:
            self.fail("the peer will not authenticate with CHAP", self._now)
        elif self._collisions >= _LOOP_SIGNS:
            self.fail("the line is looped back", self._now)
        elif hint is None:
            del self.ours[kind]
        elif kind == MAGIC:
            self.ours[kind] = self._random(4)
        elif len(hint) == _SIZES[kind]:  # we can receive any size, and under any map
            self.ours[kind] = hint

    def extension(self, packet: Packet) -> bool:
        looped = any(self.magic) and packet.data.startswith(self.magic)
        if self.opened and packet.code == Code.PROTOCOL_REJECT:
            self._protocol_rejected(int.from_bytes(packet.data[:2]))
        elif self.opened and len(packet.data) >= len(self.magic) and not looped:
            if packet.code == Code.ECHO_REQUEST:
                data = self.magic + packet.data[len(self.magic) :]
                self._send(Packet(Code.ECHO_REPLY, packet.identifier, data))
            elif packet.code == Code.ECHO_REPLY:
                self.unanswered = 0
        return Code.PROTOCOL_REJECT <= packet.code <= Code.DISCARD_REQUEST


class Ipcp(Automaton):
    """Each end states its address. Neither gives one to the other."""

    def __init__(self, send: Callable[[Packet], None], address: Address) -> None:
        super().__init__(send)
        self.address = address

    @property
    def peer_address(self) -> Address | None:
        return int.from_bytes(self.theirs.get(IP_ADDRESS, b"")) or None

    def proposal(self) -> Options:
        return {IP_ADDRESS: self.address.to_bytes(4)} if self.address else {}

    def judge(self, kind: int, value: bytes) -> bytes | None:
        return value if kind == IP_ADDRESS and len(value) == 4 and any(value) else None
