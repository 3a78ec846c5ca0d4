"""What a leader knows, kept ready for its standby; and a standby's taking it in.

It travels as the controller's whole stored state, so whatever outlasts a restart is handed over.
"""

import secrets
import threading
import time
from collections.abc import Callable, Mapping
from dataclasses import replace
from datetime import datetime
from typing import Any

import structlog
from pydantic import BaseModel, Field

from milops_rt.control.store_interface import StateStore, StoreEntry
from milops_rt.errors import InputError
from milops_rt.transports.handover import Handover
from milops_rt.transports.interface import Fault, LinkState

log = structlog.get_logger()

REPEAT_S = 30.0
_OVERDUE_S = 4 * REPEAT_S
_FIRST_WAIT_S = 15.0
_KEY = "handover"


class _Mark(BaseModel):
    """Stored beside the controller's state."""

    origin: str = Field(default_factory=lambda: secrets.token_hex(6))
    time: datetime | None = None
    """Of the newest handover, sent or taken, that the state includes."""


class StandbySync:
    """Stands between the controller and its store, and so sees each order and decision before it
    is answered or published."""

    def __init__(self, store: StateStore, instance: str, link: Callable[[], LinkState]) -> None:
        self._store, self._instance, self._link = store, instance, link
        self._mark = _Mark.model_validate((store.last_state() or {}).get(_KEY) or {})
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
        mark = self._mark.model_dump(mode="json")
        self._store.write(replace(entry, state={**entry.state, _KEY: mark}))
        if entry.decision or entry.orders:
            self.renew(lambda: entry.state, entry.time)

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
                self._outgoing = Handover.of(state(), self._instance, self._mark.origin, now)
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
            restore(handover.state(), handover.time)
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


def _in(seconds: float) -> float:
    return time.monotonic() + seconds
