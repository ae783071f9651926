"""A TDP session (draft 3 and 4.5), and its PIEs in the binding table's vocabulary."""

from collections import OrderedDict
from collections.abc import Iterator, Sequence
from typing import TypeVar

from protocols.atm import cells
from protocols.distribution import vocabulary as says
from protocols.distribution.session import OPEN_WAIT, Cause, Session, Settings, State
from protocols.distribution.wire import IPV4, MAX_PDU, TLV, VERSION, MalformedError
from protocols.ip import Prefix, make_prefix, prefix_address
from protocols.tdp import pies
from protocols.tdp.lists import Alist, Blist, Bound, UnsupportedError, Wanted, label_of, tag_of
from protocols.tdp.pies import Code, Kind, Notice

T = TypeVar("T")

_ENTRIES_A_PDU = 400  # of at most 10 octets each
_VCS_A_PDU = 360  # each has a hop count too
_MAX_RETURNED = MAX_PDU - pies.HEADER.size - 4 * TLV.size
_MOST_UNANSWERED = 65_536
_VERSIONS = (pies.IOS_VERSION, VERSION)
_REJECTIONS = {Code.OPEN_UNSUPPORTED_VER, Code.BAD_OPEN, Code.WRONG_ENCAPS}


class TdpSession(Session):
    def __init__(self, settings: Settings, active: bool, now: float) -> None:
        self._version = pies.IOS_VERSION
        self._request_id = 0
        # By request and prefix: a refusal returns the entries as they came (4.7.2).
        self._unanswered: OrderedDict[tuple[int, Prefix], tuple[Alist, Wanted]] = OrderedDict()
        self._list_size = _VCS_A_PDU if settings.cells else _ENTRIES_A_PDU
        self._list_type = Blist.DOWNSTREAM_VCI if settings.cells else Blist.DOWNSTREAM
        super().__init__(settings, active, now)

    def _admit(self, version: int, length: int) -> bool:
        # Until a version is agreed, the OPEN inside says which one is meant.
        if version != VERSION and self.state in (State.OPENREC, State.OPERATIONAL):
            self._fail(f"a PDU has version {version}", TLV.pack(version, length))
        elif not pies.HEADER.size < TLV.size + length <= MAX_PDU:
            self._fail(f"a PDU has length {length}", TLV.pack(version, length))
        return self.state is not State.CLOSED

    def _handle_pdu(self, pdu: bytes) -> None:
        try:
            sender, elements = pies.split_pdu(pdu)
            if sender != self.settings.peer:
                raise MalformedError(f"a PDU comes from {sender}")
            for kind, value in elements:
                if self.state is not State.CLOSED:
                    self._handle_element(kind, value, pdu)
        except MalformedError as error:
            self._fail(str(error), pdu)

    def _handle_element(self, kind: int, value: bytes, pdu: bytes) -> None:
        self.counts["received"] += 1
        try:
            if pie := pies.decode_pie(kind, value):
                self._handle_pie(pie)
        except UnsupportedError as error:
            if self.state is not State.OPERATIONAL:
                raise
            self._notify(Notice(Code.RETURNED_PDU, pdu=pdu[:_MAX_RETURNED]))
            self._events.append(says.Remark(f"returned a PDU: {error}"))

    def _handle_pie(self, pie: pies.Pie) -> None:
        match self.state, pie:
            case _, pies.Notification(notices):
                self._notified(notices)
            case State.INITIALIZED | State.OPENSENT, pies.Open() as proposal:
                self._opened(proposal)
            case State.OPENREC, pies.KeepAlive():
                self._establish()
            case State.INITIALIZED, _:
                pass
            case State.OPERATIONAL, pies.RequestBind() as request:
                self._requested(request)
            case State.OPERATIONAL, _:
                self._events.extend(self._translate(pie))
            case _:
                raise MalformedError(f"{type(pie).__name__} came before the session was open")

    def _opened(self, proposal: pies.Open) -> None:
        ours = self.settings.cells
        if proposal.version not in _VERSIONS:
            # The connection stays for the transport hold-down, so that it can propose another.
            self._notify(Notice(Code.OPEN_UNSUPPORTED_VER, versions=(VERSION,)))
            self._events.append(says.Remark(f"refused version {proposal.version:#06x}"))
            self.state, self._expires_at = State.INITIALIZED, self._now + OPEN_WAIT
        elif proposal.null_encapsulation != bool(ours and ours.null_encapsulation):
            self._notify(Notice(Code.WRONG_ENCAPS), Notice(Code.CLOSING))
            cause = "only one end has null encapsulation" if ours else "this is no ATM link"
            self.end(f"sent WRONG_ENCAPS: {cause}", rejected=True)
        elif not proposal.hold_time:
            raise MalformedError("the hold time is zero")
        else:
            if ours and proposal.vci_ranges:
                theirs = [cells.VcRange(vpi, low, high) for vpi, high, low in proposal.vci_ranges]
                self.ranges = cells.common(ours.ranges, theirs)
                if not self.ranges:
                    raise MalformedError(f"no VC of its range {theirs[0]} is in ours")
            self._version = proposal.version
            self._agree(proposal.hold_time, self.settings.on_demand or proposal.on_demand)

    def _notified(self, notices: Sequence[Notice]) -> None:
        codes = {notice.code for notice in notices}
        text = "received " + ", ".join(notice.code.name for notice in notices)
        offered = {version for notice in notices for version in notice.versions}
        if Code.CLOSING in codes:
            self.end(text, rejected=bool(codes & _REJECTIONS))
        elif self.state is State.OPERATIONAL:
            self._events.extend(map(_translate_notice, notices))
        elif self.state is State.OPENSENT and VERSION in offered and self._version != VERSION:
            self._version = VERSION  # the peer keeps to the draft, and read IOS's form as 256
            self._send_open()
        elif self.state is not State.INITIALIZED:
            self._send_farewell(Cause.SHUTDOWN)
            self.end(text, rejected=True)

    def _requested(self, request: pies.RequestBind) -> None:
        if request.family != IPV4:
            self._notify(Notice(Code.NO_ROUTE, request=request))
        elif request.list_type is Alist.NULL:
            self._events.append(says.RequestAll(request.request_id))
        elif not request.entries:
            self._send_message(says.EndOfLabels(request.request_id))
        else:
            by_hops: dict[int, list[bytes]] = {}
            for entry in request.entries:
                self._unanswered[request.request_id, entry.prefix] = request.list_type, entry
                if len(self._unanswered) > _MOST_UNANSWERED:
                    self._unanswered.popitem(last=False)
                by_hops.setdefault(entry.hop_count, []).append(entry.prefix)
            for hop_count, prefixes in by_hops.items():
                self._events.append(says.Request(prefixes, request.request_id, hop_count))

    def _translate(self, pie: pies.Pie) -> Iterator[says.Message]:
        match pie:
            case pies.KeepAlive() | pies.Bind(list_type=Blist.NULL):
                pass
            case pies.AddressList(addresses, family) if family == IPV4:
                yield says.Addresses([prefix_address(address) for address in addresses])
            case pies.Bind(entries, number, family, self._list_type) if family == IPV4:
                yield says.Bind(
                    {each.prefix: self._binding(each) for each in entries}, number or None
                )
            case pies.Unbind(kind, entries, form) if form in (Blist.NULL, self._list_type):
                selectors = [says.Selector(entry.prefix, label_of(entry.tag)) for entry in entries]
                message = says.Withdraw if kind is Kind.WITHDRAW_BIND else says.Release
                yield message([says.Selector()] if form is Blist.NULL else selectors)
            case _:
                raise UnsupportedError(f"this {type(pie).__name__} is of no use on this session")

    def _binding(self, entry: Bound) -> says.Binding:
        vc = cells.Vc.of_tag(entry.tag)
        if self.settings.cells and not any(each.holds(vc) for each in self.ranges):
            raise MalformedError(f"VC {vc} is outside the agreed range")
        if not says.can_bind(label := label_of(entry.tag)):
            raise MalformedError("a tag is reserved, or wider than 20 bits")
        return says.Binding(label, hop_count=entry.hop_count)

    def _fail(self, reason: str, pdu: bytes) -> None:
        opening = self.state is not State.OPERATIONAL
        notices = [Notice(Code.BAD_OPEN)] if opening else []
        notices.append(Notice(Code.RETURNED_PDU, pdu=pdu[:_MAX_RETURNED]))
        self._notify(*notices, Notice(Code.CLOSING))
        self.end(f"sent {notices[0].code.name}: {reason}", rejected=opening)

    def _send_open(self) -> None:
        _, _, hold_time, on_demand, ours, _ = self.settings
        ranges = [pies.VciRange(vpi, high, low) for vpi, low, high in ours.ranges] if ours else ()
        null = bool(ours and ours.null_encapsulation)
        self._send(pies.Open(self._version, hold_time, on_demand, ranges, null))

    def _send_keepalive(self) -> None:
        self._send(pies.KeepAlive())

    def _send_farewell(self, cause: Cause) -> None:
        self._notify(Notice(Code.CLOSING))

    def _send_message(self, message: says.Message) -> None:
        """TDP cannot take back an address or a request."""
        match message:
            case says.Addresses(added):
                for addresses in _chunks([make_prefix(address, 32) for address in added]):
                    self._send(pies.AddressList(addresses))
            case says.Bind(bindings, request_id):
                for prefix in bindings if request_id else ():
                    self._unanswered.pop((request_id or 0, prefix), None)
                entries = [Bound(tag_of(b.label), p, 0, b.hop_count) for p, b in bindings.items()]
                for bound in _chunks(entries, self._list_size):
                    self._send(pies.Bind(bound, request_id or 0, list_type=self._list_type))
            case says.EndOfLabels(int(request_id)):  # a request needs an answer, if an empty one
                self._send(pies.Bind((), request_id, list_type=Blist.NULL))
            case says.Withdraw(selectors):
                self._unbind(Kind.WITHDRAW_BIND, selectors)
            case says.Release(selectors) if self.on_demand:  # only what was requested (4.9)
                self._unbind(Kind.RELEASE_BIND, selectors)
            case says.Request():
                self._request(message)
            case says.NoRoute(prefixes, request_id):
                self._refuse(Code.NO_ROUTE, prefixes, request_id)
            case says.TooManyHops(prefixes, request_id, hop_count):
                self._refuse(Code.HOP_COUNT_EQUALLED, prefixes, request_id, hop_count)
            case says.Exhausted(request_id):
                self._notify(Notice(Code.RESOURCE_LIMIT, request=pies.RequestBind((), request_id)))
            case says.Replenished():
                self._notify(Notice(Code.RESOURCES))

    def _refuse(self, code: Code, prefixes: Sequence[Prefix], number: int, hops: int = 0) -> None:
        lists: dict[Alist, list[Wanted]] = {}
        for prefix in prefixes:
            unlisted = Alist.PLAIN, Wanted(prefix, 0, hops)
            kind, entry = self._unanswered.pop((number, prefix), unlisted)
            lists.setdefault(kind, []).append(entry)
        for kind, entries in lists.items():
            for wanted in _chunks(entries):
                self._notify(Notice(code, request=pies.RequestBind(wanted, number, IPV4, kind)))

    def _request(self, request: says.Request) -> None:
        kind = Alist.COUNTED if self.settings.cells else Alist.PLAIN
        hops = request.hop_count or 1  # what an edge router asks with
        for wanted in _chunks([Wanted(prefix, 0, hops) for prefix in request.prefixes]):
            self._request_id = self._request_id % says.LAST_OWN_REQUEST + 1
            number = request.request_id if says.is_relayed(request.request_id) else self._request_id
            self._send(pies.RequestBind(wanted, number, list_type=kind))

    def _unbind(self, kind: Kind, selectors: Sequence[says.Selector]) -> None:
        entries = [Bound(tag_of(label), p) for p, label in selectors if p and label is not None]
        for chunk in _chunks(entries, self._list_size):
            self._send(pies.Unbind(kind, chunk, self._list_type))

    def _notify(self, *notices: Notice) -> None:
        if len(pies.Notification(notices).encode()) > MAX_PDU - pies.HEADER.size:
            raise UnsupportedError("the answer would not fit in a PDU")
        self._send(pies.Notification(notices))

    def _send(self, pie: pies.Pie) -> None:
        self._write(pies.encode_pdu(self.settings.local, pie.encode()))


def _chunks(items: Sequence[T], size: int = _ENTRIES_A_PDU) -> Iterator[Sequence[T]]:
    return (items[start : start + size] for start in range(0, len(items), size))


def _translate_notice(notice: Notice) -> says.Event:
    request = notice.request or pies.RequestBind((), 0)
    prefixes = [entry.prefix for entry in request.entries]
    match notice.code:
        case Code.NO_ROUTE:
            return says.NoRoute(prefixes, request.request_id)
        case Code.HOP_COUNT_EQUALLED:
            return says.TooManyHops(prefixes, request.request_id)
        case Code.RESOURCE_LIMIT:
            return says.Exhausted(request.request_id)
        case Code.RESOURCES:
            return says.Replenished()
    return says.Remark(f"received {notice.code.name}")
