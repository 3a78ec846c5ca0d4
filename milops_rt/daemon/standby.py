"""What a leader knows, kept ready for its standby; and a standby's taking it in.

It travels as the controller's whole stored state, so whatever outlasts a restart is handed over.
"""

import secrets
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from datetime import datetime, timedelta
from typing import Any

import structlog
from pydantic import BaseModel, Field, TypeAdapter

from milops_rt.control.store_interface import StateStore, StoreEntry
from milops_rt.errors import InputError
from milops_rt.telemetry.checks import CLOCK_SKEW
from milops_rt.telemetry.orders import Override
from milops_rt.transports.decoding.orders import LONGEST
from milops_rt.transports.handover import Handover
from milops_rt.transports.interface import Fault, LinkState

log = structlog.get_logger()

REPEAT_S = 30.0
_OVERDUE_S = 4 * REPEAT_S
_FIRST_WAIT_S = 15.0
_KEY = "handover"
_ON_ITS_WAY = timedelta(seconds=10)
"""So long after an order, a handover may still have been made without it."""
_ORDERS = TypeAdapter(list[Override])


class _LastOrder(BaseModel):
    action: str
    heard: datetime

    def is_news_to(self, other: "_LastOrder | None") -> bool:
        """Two daemons hear one order at slightly different times, by their own clocks."""
        slack = CLOCK_SKEW if other and other.action == self.action else timedelta(0)
        return other is None or self.heard > other.heard + slack


class _Mark(BaseModel):
    """Stored and handed over beside the controller's state."""

    origin: str = Field(default_factory=lambda: secrets.token_hex(6))
    time: datetime | None = None
    """Of the newest handover, sent or taken, that the state includes."""
    last_orders: dict[str, _LastOrder] = Field(default_factory=dict)
    """For each pump, tank, link and group. They tell an order that was missed from one that was
    ended."""
    connections: int = 0
    """Of the Sparkplug edge node, which a leader and its standby share."""


class StandbySync:
    """Stands between the controller and its store, and so sees each order and decision before it
    is answered or published."""

    def __init__(self, store: StateStore, instance: str, link: Callable[[], LinkState]) -> None:
        self._store, self._instance, self._link = store, instance, link
        self._state = store.last_state() or {}
        self._mark = _Mark.model_validate(self._state.get(_KEY) or {})
        self._missed: list[str] = []
        """What the leader has missed an order for."""
        self.is_unsaved = False
        self._lock = threading.Lock()
        self._outgoing: Handover | None = None
        self._incoming: Handover | None = None
        self._renew_at_s = 0.0
        self._expected: tuple[str, float] | None = None
        self._unusable: str | None = None

    @property
    def fault(self) -> str | None:
        return self._store.fault

    def last_state(self) -> Mapping[str, Any] | None:
        return self._store.last_state()

    def write(self, entry: StoreEntry) -> None:
        self._state, self.is_unsaved = entry.state, False
        for order in entry.orders:
            heard = {_subject(order): _LastOrder(action=order.action, heard=entry.time)}
            self._mark.last_orders = self._mark.last_orders | heard
        self._forget_ended(entry)
        self._store.write(replace(entry, state=self._marked(entry.state)))
        if entry.decision or entry.orders:
            self.renew(lambda: entry.state, entry.time)

    def next_bd_seq(self) -> int:
        self._mark.connections += 1
        self.is_unsaved, self._renew_at_s = True, 0.0
        return self._mark.connections - 1

    @property
    def is_behind(self) -> bool:
        """Another's state waits to be taken in. Nothing from before it may be published."""
        return self._incoming is not None

    @property
    def outgoing(self) -> Handover | None:
        return None if self.is_behind else self._outgoing

    @property
    def is_due(self) -> bool:
        return self._link().may_decide and time.monotonic() >= self._renew_at_s

    def renew(self, state: Callable[[], Mapping[str, Any]], now: datetime) -> None:
        with self._lock:
            if self._link().may_decide:
                self._outgoing = Handover.of(
                    self._marked(state()), self._instance, self._mark.origin, now
                )
                self._renew_at_s = time.monotonic() + REPEAT_S
            else:
                self._outgoing, self._renew_at_s = None, 0.0

    def receive(self, text: str, *, overtaken: bool = False) -> None:
        if not (handover := Handover.parse(text)):
            return
        if handover.instance == self._instance:
            self._mark.time = handover.time
        elif overtaken:  # a deposed leader's, held up in a partition; ours must replace it
            self._renew_at_s = 0.0
        elif handover.instance == self._link().rival:
            self._incoming, self._expected = handover, (handover.instance, _in(_OVERDUE_S))
        elif handover.origin != self._mark.origin and (
            self._mark.time is None or handover.time > self._mark.time
        ):
            self._incoming = handover

    def take_in(self, restore: Callable[[Mapping[str, Any], datetime], None]) -> bool:
        """Give `restore` the state that waits, with its time. True if one was restored."""
        if not (handover := self._incoming):
            return False
        try:
            restore(self._merged(handover), handover.time)
        except InputError as error:
            self._unusable = str(error)
            log.error("handover_unusable", other=handover.instance, detail=str(error))
        else:
            if self._mark.time is None or not self._link().rival:
                log.info("handover_taken", other=handover.instance, time=handover.time.isoformat())
            self._unusable, self._mark.time = None, handover.time
        with self._lock:
            self._outgoing, self._renew_at_s = None, 0.0
        if self._incoming is handover:
            self._incoming = None
        return self._unusable is None

    def faults(self, rival: str | None) -> tuple[Fault, ...]:
        if rival is None:
            return ()
        return (*self._lack_of_state(rival), *self._missed_orders(rival))

    def _forget_ended(self, entry: StoreEntry) -> None:
        """Each ID is a subject of its own, and they would pile up."""
        if entry.orders:
            standing = {_subject(order) for order in _orders(entry.state, entry.time)}
            self._mark.last_orders = {
                subject: last
                for subject, last in self._mark.last_orders.items()
                if subject in standing or entry.time - last.heard < LONGEST
            }

    def _marked(self, state: Mapping[str, Any]) -> dict[str, Any]:
        return {**state, _KEY: self._mark.model_dump(mode="json")}

    def _merged(self, handover: Handover) -> dict[str, Any]:
        """The leader's state, but with our orders wherever we have heard a later one than it has.

        It may have been stopped at the time, and have started again before us."""
        state, ours = handover.state(), self._mark
        if _KEY not in state:  # from an earlier release, which does not say what it has heard
            return state
        try:
            theirs, their_orders = _Mark.model_validate(state[_KEY]), _orders(state, handover.time)
        except ValueError:
            raise InputError("It is damaged.") from None
        our_orders = _orders(self._state, handover.time)
        in_force = {_subject(order) for order in (*our_orders, *their_orders)}
        news = {
            subject: last
            for subject, last in ours.last_orders.items()
            if subject in in_force and last.is_news_to(theirs.last_orders.get(subject))
        }
        if news:
            orders = [order for order in their_orders if _subject(order) not in news]
            orders += [order for order in our_orders if _subject(order) in news]
            state["memory"]["overrides"] = _ORDERS.dump_python(orders, mode="json")
        self._missed = [s for s, last in news.items() if last.heard < handover.time - _ON_ITS_WAY]
        ours.last_orders = theirs.last_orders | news
        ours.connections = max(ours.connections, theirs.connections)
        return state

    def _missed_orders(self, rival: str) -> Iterator[Fault]:
        for subject in self._missed:
            if last := self._mark.last_orders.get(subject):
                message = (
                    f'the leader ({rival}) has missed the order "{last.action}" for {subject}, of '
                    f"{last.heard:%Y-%m-%d %H:%M} UTC, and is not obeying it. Send it again."
                )
                yield Fault("order_missed", subject, message)

    def _lack_of_state(self, rival: str) -> tuple[Fault, ...]:
        if not self._expected or self._expected[0] != rival:
            self._expected = rival, _in(_FIRST_WAIT_S)
        if not self._unusable and time.monotonic() < self._expected[1]:
            return ()
        cause = self._unusable or (
            "It does not arrive. Let both controllers write and read handover: the topics under "
            "it at the broker, or its node in opcua.tags."
        )
        message = f"this standby would take over without the leader's state. {cause}"
        return (Fault("standby_behind", rival, message),)


def _orders(state: Mapping[str, Any], now: datetime) -> list[Override]:
    stored = _ORDERS.validate_python(state.get("memory", {}).get("overrides", []))
    return [order for order in stored if order.until > now]


def _subject(order: Override) -> str:
    return " ".join(order.target or ("the", "controller")) + (f" ({order.id})" if order.id else "")


def _in(seconds: float) -> float:
    return time.monotonic() + seconds
