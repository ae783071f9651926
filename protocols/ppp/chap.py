"""CHAP with MD5 (RFC 1994), in either direction or both."""

import hashlib
import hmac
from collections.abc import Callable

from protocols.ppp.automaton import MAX_CONFIGURE, RESTART
from protocols.ppp.control import Random, Settings
from protocols.ppp.packets import Packet

CHALLENGE, RESPONSE, SUCCESS, FAILURE = range(1, 5)
_CHALLENGE_SIZE = 16


def digest(identifier: int, secret: str, challenge: bytes) -> bytes:
    return hashlib.md5(bytes((identifier,)) + secret.encode() + challenge).digest()


class Chap:
    """Lasts as long as LCP stays open."""

    def __init__(
        self,
        send: Callable[[Packet], None],
        settings: Settings,
        random: Random,
        challenged: bool,
        now: float,
    ) -> None:
        self.peer_name: str | None = None  # once it has proved it
        self.failure = ""
        self._send = send
        self._settings = settings
        self._random = random
        self._challenged = challenged
        self._accepted = not challenged
        self._response: tuple[int, bytes] | None = None  # our latest, with its identifier
        self._verdict: int | None = None  # our reply to the peer's
        self._identifier, self._challenge = 0, b""
        self._tries = MAX_CONFIGURE
        self._due = now

    @property
    def passed(self) -> bool:
        trusted = self.peer_name is not None or not self._settings.authenticate
        return trusted and self._accepted and not self.failure

    @property
    def deadline(self) -> float | None:
        return None if self.passed or self.failure else self._due

    def challenger(self, challenge: bytes) -> str | None:
        """Our name, if that is our challenge."""
        return self._settings.name if challenge == self._challenge else None

    def tick(self, now: float) -> None:
        if self.deadline is None or now < self.deadline:
            return
        self._tries, self._due = self._tries - 1, now + RESTART
        if self._tries < 0:
            self.failure = "CHAP timed out"
            return
        if self._response and not self._accepted:  # the Success may have been lost (4.1)
            self._say(RESPONSE, *self._response)
        if self._settings.authenticate and self.peer_name is None:
            self._identifier += 1
            self._challenge = self._random(_CHALLENGE_SIZE)
            self._say(CHALLENGE, self._identifier, self._challenge)

    def receive(self, packet: Packet) -> None:
        code, identifier, data = packet
        if code in (SUCCESS, FAILURE) and self._response and identifier == self._response[0]:
            self._accepted = code == SUCCESS
            if code == FAILURE:
                self.failure = "the peer refused our CHAP response"
        elif data and 0 < data[0] < len(data):
            value, name = data[1 : 1 + data[0]], data[1 + data[0] :].decode(errors="replace")
            if code == CHALLENGE and self._challenged:
                self._respond(identifier, value, name)
            elif code == RESPONSE and self._challenge and identifier == self._identifier:
                # A repeat gets the same reply, so that a challenge allows one guess (4.2).
                self._verdict = self._verdict or self._verify(value, name)
                self._send(Packet(self._verdict, identifier))

    def _respond(self, identifier: int, challenge: bytes, name: str) -> None:
        secret = self._settings.secrets.get(name, self._settings.default_secret)
        if self._reflected(challenge, name):
            return
        if self.peer_name not in (None, name) and name in self._settings.secrets:
            self.failure = f"{self.peer_name[:64]!a} challenged us as {name[:64]!a}"
        elif secret is None:
            self.failure = f"there is no password for {name[:64]!a}"
        else:
            self._response = identifier, digest(identifier, secret, challenge)
            self._say(RESPONSE, *self._response)

    def _reflected(self, challenge: bytes, name: str) -> bool:
        """To answer our own challenge, from any link, would tell the peer what to say there.

        Two of our links that are wired together, under two names, do challenge each other.
        """
        sender = self._settings.challenger(challenge)
        wired_together = name == sender != self._settings.name
        return challenge == self._challenge or (sender is not None and not wired_together)

    def _verify(self, response: bytes, name: str) -> int:
        secret = self._settings.secrets.get(name)
        right = secret is not None and hmac.compare_digest(
            response, digest(self._identifier, secret, self._challenge)
        )
        if right:
            self.peer_name = name
        else:
            self.failure = f"{name[:64]!a} failed CHAP"
        return SUCCESS if right else FAILURE

    def _say(self, code: int, identifier: int, value: bytes) -> None:
        data = bytes((len(value),)) + value + self._settings.name.encode()
        self._send(Packet(code, identifier, data))
