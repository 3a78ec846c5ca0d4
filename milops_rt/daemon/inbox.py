"""Every message that comes in: passed to the controller, or rejected, counted and logged."""

import contextlib
import json
import threading
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from datetime import datetime, timedelta
from typing import Any

import structlog

from milops_rt.control.controller import Controller
from milops_rt.control.overview import Overview
from milops_rt.daemon.journal import Journal
from milops_rt.errors import InputError
from milops_rt.limits.wording import local_time
from milops_rt.logs import RateLimitedLog
from milops_rt.runtime import Clock
from milops_rt.site.model import Site
from milops_rt.telemetry.orders import ENDINGS, Override, Overrides, in_words
from milops_rt.telemetry.readings import Reading
from milops_rt.telemetry.source_clocks import SourceClocks
from milops_rt.transports.channels import REQUESTS, Channel, Tag
from milops_rt.transports.decoding.orders import parse_order
from milops_rt.transports.decoding.payloads import Rejected, at_field, check_size, decode
from milops_rt.transports.decoding.readings import in_si, parse_reading
from milops_rt.transports.status import Answer, order_json
from milops_rt.web.counters import Counters

log = structlog.get_logger()

PRICES_LIMIT_BYTES = 1_000_000
_WAITING_REQUESTS = 100
_STARTS = ("on", "open")


class Inbox:
    """Readings are taken at once. Orders wait for the disk and prices are long, so those queue."""

    def __init__(
        self,
        controller: Controller,
        clock: Clock,
        counters: Counters,
        wake: Callable[[], None],
        store_failure: Callable[[], str | None],
        journal: Journal,
        ask: Callable[[Any], None],
    ) -> None:
        self._store_failure, self._journal = store_failure, journal
        self._ask = ask
        self.last_order: Answer | None = None
        self.last_taken: Override | None = None
        """The order that `last_order` has accepted."""
        self._controller, self._clock, self._counters, self._wake = (
            controller,
            clock,
            counters,
            wake,
        )
        self.source_clocks = SourceClocks()
        self._requests = deque[tuple[Channel, Any]]()
        self._last_readings: dict[str, Reading] = {}
        self._last_orders = deque[tuple[Override, datetime]](maxlen=_WAITING_REQUESTS)
        self._ordering = threading.Lock()
        self._log = RateLimitedLog()

    @property
    def has_requests(self) -> bool:
        return bool(self._requests)

    def receive(self, channels: Sequence[Channel], payload: Any, *, retained: bool = False) -> None:
        try:
            if tags := [tag for tag in channels if isinstance(tag, Tag)]:
                self._telemetry(tags, payload, retained)
            elif channels[0].kind in REQUESTS:
                self._enqueue(channels[0], payload, retained)
        except Exception:
            self._failed(channels[0].topic)

    def observe(self, tag: Tag, value: Any, stamp: datetime | None = None) -> str | None:
        now = self._clock.now()
        try:
            if stamp:
                self.source_clocks.check(tag.name, stamp, now, self._max_age)
            rejected = self._take(
                tag, Reading(tag.signal, tag.subject, in_si(tag, value), now), now
            )
        except Rejected as error:
            rejected = error
        except Exception:
            self._failed(tag.topic)
            return "internal_error"
        self.count(tag, rejected)
        return rejected.reason if rejected else None

    def lose(self, tag: Tag) -> None:
        now = self._clock.now()
        loss = Reading(tag.signal, tag.subject, 0.0, now, good=False, lost=True)
        self._last_readings[tag.name] = loss
        self._controller.observe(loss, now)

    def take_over(self, state: Mapping[str, Any], as_of: datetime) -> None:
        """Go on from a leader's state, with what has been heard here since. Raises InputError."""
        controller = self._controller
        with self._ordering:
            controller.take_over(state, self._clock.now())
            for reading in list(self._last_readings.values()):
                controller.observe(reading, self._clock.now())
            for override, heard in self._last_orders:
                if heard > as_of:
                    with contextlib.suppress(InputError):  # it has expired
                        controller.order(override, self._clock.now())

    def serve_requests(self) -> None:
        """Act on the orders and prices that wait, in turn. One thread at a time may call it."""
        while self._requests:
            channel, payload = self._requests.popleft()
            try:
                if channel.kind == "what_if":
                    self._what_if(channel, payload)
                else:
                    self.serve(channel, payload)
            except Exception:
                self._failed(channel.topic)

    def _decoded(self, payload: Any) -> Any:
        limit_bytes = self._controller.site.config.mqtt.max_payload_bytes
        return decode(payload, limit_bytes) if isinstance(payload, bytes) else payload

    def _failed(self, topic: str) -> None:
        """No message may end the connection or the daemon."""
        self._counters.count_rejection("unknown", "internal_error")
        self._log.warning("internal_error", "message_failed", topic=topic[:200], exc_info=True)

    def _telemetry(self, tags: list[Tag], payload: Any, retained: bool) -> None:
        """A gateway may pack several tags in one message, and leave out those with no news."""
        now = self._clock.now()
        try:
            document = self._decoded(payload)
        except Rejected as rejected:
            outcomes: list[Rejected | None] = [rejected] * len(tags)
        else:
            outcomes = [self._observe(tag, document, now, retained) for tag in tags]
        absent = [outcome is not None and outcome.reason == "no_value" for outcome in outcomes]
        for tag, outcome, is_absent in zip(tags, outcomes, absent, strict=True):
            if not is_absent or all(absent):
                self.count(tag, outcome)

    def _observe(self, tag: Tag, document: Any, now: datetime, retained: bool) -> Rejected | None:
        zone = self._controller.site.clock.zone
        try:
            reading = parse_reading(tag, document, now, zone, retained=retained)
        except Rejected as rejected:
            return rejected
        if not retained:
            reading = self.source_clocks.redated(tag.name, reading, now, self._max_age)
        return self._take(tag, reading, now)

    @property
    def _max_age(self) -> timedelta:
        return timedelta(seconds=self._controller.site.config.control.max_age_s)

    def _take(self, tag: Tag, reading: Reading, now: datetime) -> Rejected | None:
        if reason := self._controller.observe(reading, now):
            sent = (reading.value / tag.unit_si - tag.config.offset) / tag.config.scale
            value = f"{sent:.6g}" if reading.good else "a value"
            return Rejected(reason, f"{value}, measured at {reading.time or 'an unknown time'}")
        is_first = tag.name not in self._last_readings
        self._last_readings[tag.name] = reading
        if is_first:
            self._wake()
        return None

    def _enqueue(self, channel: Channel, payload: Any, retained: bool) -> None:
        limit_bytes = self._controller.site.config.mqtt.max_payload_bytes
        try:
            if isinstance(payload, bytes):
                check_size(payload, PRICES_LIMIT_BYTES if channel.kind == "prices" else limit_bytes)
            if retained and channel.kind != "prices":
                raise Rejected("retained", "a retained order could undo a later one; send it live")
            if len(self._requests) >= _WAITING_REQUESTS:
                raise Rejected("busy", "too many orders or prices at once; send it again")
        except Rejected as rejected:
            self._answer(channel, rejected)
            return
        self._requests.append((channel, payload))
        self._wake()

    def serve(self, channel: Channel, payload: Any, user: str | None = None) -> Answer:
        """Act on one order, or on prices. A `user` who has logged in overrules the order's own."""
        try:
            if channel.kind == "prices":
                text = payload if isinstance(payload, bytes | str) else json.dumps(payload)
                count = self._controller.receive_prices(text, self._clock.now())
                return self._answer(channel, f"{count} prices")
            if channel.kind == "peak":
                entry = at_field(self._decoded(payload), channel.config.field)
                done = self._controller.enter_peak(channel.subject, entry, self._clock.now())
                self._journal.record("order", f"{channel.name}: {done}", user)
                return self._answer(channel, done)
            return self._order(channel, payload, user)
        except Rejected as rejected:
            refusal = rejected
        except InputError as error:
            refusal = Rejected(
                "bad_prices" if channel.kind == "prices" else "bad_order", str(error)
            )
        if channel.kind != "prices":
            self._journal.record("order_refused", f"{channel.name}: {refusal}", user)
        return self._answer(channel, refusal)

    def serve_together(self, orders: Sequence[tuple[Channel, Any]], user: str) -> list[Answer]:
        """A set that was previewed as one. If any would be refused, this raises and takes none."""
        site, now = self._controller.site, self._clock.now()
        trial = Overrides(site, list(self._controller.overview(now).overrides))
        for channel, payload in orders:
            try:
                trial.take(
                    parse_order(channel, payload, now, site.clock.zone, site.network.units), now
                )
            except (Rejected, InputError) as error:
                self._journal.record("order_refused", f"{channel.name}: {error}", user)
                raise InputError(f"{channel.name}: {error}") from None
        return [self.serve(channel, payload, user) for channel, payload in orders]

    def _what_if(self, channel: Channel, payload: Any) -> None:
        """What cannot be decoded is passed on as it is, to be answered as no question."""
        with contextlib.suppress(Rejected):
            payload = self._decoded(payload)
        self._answer(channel, "asked")
        self._ask(payload)

    def _order(self, channel: Channel, payload: Any, user: str | None) -> Answer:
        controller, site, now = self._controller, self._controller.site, self._clock.now()
        order = parse_order(
            channel, self._decoded(payload), now, site.clock.zone, site.network.units
        )
        order = replace(order, user=user or order.user)
        with self._ordering:
            replaced = controller.order(order, now)
            self._last_orders.append((order, now))
        effects = _effects(site, order, replaced, controller.overview(now))
        self._journal.record("order", in_words(site, order) + effects, order.user, order.note)
        self._journal.events.flush()
        outcome: str | Rejected = order.action + effects
        if failure := self._store_failure():  # a full disk must not keep an operator from a pump
            obeyed = f'"{order.action}" is obeyed, but a restart would lose it until it is stored'
            outcome = Rejected("not_stored", f"{obeyed}: {failure}")
        answer = self._answer(channel, outcome, replaced)
        self.last_taken = replace(order, start=order.start.replace(microsecond=0))
        return answer

    def _answer(
        self, channel: Channel, outcome: str | Rejected, replaced: Sequence[Override] = ()
    ) -> Answer:
        accepted, site = isinstance(outcome, str), self._controller.site
        self.count(channel, outcome if isinstance(outcome, Rejected) else None)
        if accepted:
            log.info("request_accepted", topic=channel.topic, detail=outcome)
        time, gone = local_time(site, self._clock.now()), [order_json(site, o) for o in replaced]
        answer = Answer(channel.topic[:200], time, accepted, str(outcome), tuple(gone))
        if channel.kind not in ("prices", "what_if"):
            self._acknowledge(answer)
        return answer

    def _acknowledge(self, answer: Answer) -> None:
        self.last_order, self.last_taken = answer, None
        self._wake()

    def receive_unknown(self, topic: str, hint: Callable[[], str]) -> None:
        self._counters.count_message("unknown")
        self._counters.count_rejection("unknown", "unknown_tag")
        detail = hint() if self._log.is_due("unknown_tag") else ""
        self._log.warning(
            "unknown_tag",
            "message_rejected",
            topic=topic[:200],
            reason="unknown_tag",
            detail=detail,
        )
        if topic.endswith(("/override", "/peak")):
            time = local_time(self._controller.site, self._clock.now())
            detail = "there is no such scheduled pump, tank, link, group, node or meter"
            self._acknowledge(Answer(topic[:200], time, False, detail))

    def count(self, channel: Channel, rejected: Rejected | None, times: int = 1) -> None:
        self._counters.count_message(channel.kind, times)
        if rejected:
            reason = rejected.reason
            self._counters.count_rejection(channel.kind, reason, times)
            self._log.warning(
                (channel.name, reason),
                "message_rejected",
                topic=channel.topic,
                tag=channel.name,
                reason=reason,
                detail=str(rejected),
            )


def _effects(site: Site, order: Override, replaced: Sequence[Override], after: Overview) -> str:
    """What else an order has done, and what keeps it from doing all that it says."""
    ends = order.action in ENDINGS
    parts = [f"it {'ends' if ends else 'replaces'} {in_words(site, old)}" for old in replaced]
    for other in (o for o in after.overrides if o.target == order.target and o.id != order.id):
        if ends and order.id is None:
            parts.append(f"{in_words(site, other)} still stands")
        elif other.overlaps(order) and (order.action in _STARTS) != (other.action in _STARTS):
            parts.append(f"it overlaps {in_words(site, other)}, and off or shut wins")
    if not ends and (order.pump or order.link) in after.authority.released(site):
        parts.append("control of it is released, so only the plan follows this order")
    return "".join(f"; {part}" for part in parts)
