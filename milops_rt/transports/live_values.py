"""Values from a source that sends only changes, and says when it has failed.

Silence from such a source means "no change", so its last value is the present one, whatever its
stamp, for as long as the source is alive. A stuck sensor is left to the check for frozen levels.
"""

import asyncio
import time
from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime
from typing import Any

from milops_rt.runtime import Clock
from milops_rt.transports.channels import Channel, Tag
from milops_rt.transports.decoding.payloads import Rejected
from milops_rt.transports.interface import Intake

_LONGEST_REPEAT_S = 30.0
_LOOK_EVERY_S = 0.25
_GRACE_S = 0.5
"""A source that is born again gives its values at once; it has not been lost meanwhile."""
_WORTH_REPEATING = (None, "jump")


@dataclass(slots=True)
class _LastValue:
    tag: Tag
    value: Any
    given: datetime
    """The time that the controller has for it."""
    is_live: bool = True


class LiveValues:
    def __init__(
        self,
        inbox: Intake,
        clock: Clock,
        max_age_s: float,
        is_doubtful: Callable[[str], bool] = lambda _: False,
    ) -> None:
        """`is_doubtful` tells whether a change of the named tag may have been missed."""
        self._inbox, self._clock, self._is_doubtful = inbox, clock, is_doubtful
        self._max_age_s = max_age_s
        self._held: dict[str, _LastValue] = {}
        self._losses: dict[str, tuple[Tag, float]] = {}
        self._requests: dict[str, tuple[Any, datetime | None]] = {}

    def take(self, channel: Channel, value: Any, measured: datetime | None, first: bool) -> None:
        """`first` marks what a source gives on connection, as opposed to a change."""
        if isinstance(channel, Tag):
            self._take_reading(channel, value, measured, first)
        else:
            self._take_request(channel, value, measured, first)

    def lose(self, channel: Channel, cause: str | None = None) -> None:
        """Its source has died; or, with a `cause`, has marked the value as bad."""
        if not isinstance(channel, Tag):
            return
        if cause:
            self._inbox.count(channel, Rejected("bad_quality", cause))
        if (held := self._held.get(channel.name)) and held.is_live:
            held.is_live = False
        self._losses.setdefault(channel.name, (channel, time.monotonic() + _GRACE_S))

    def reconfigure(self, max_age_s: float) -> None:
        """Call it once all have been lost. A scale may have changed, so none is repeated."""
        self._max_age_s = max_age_s

    async def run(self) -> None:
        while True:
            await asyncio.sleep(_LOOK_EVERY_S)
            for name, (tag, due_s) in list(self._losses.items()):
                if due_s <= time.monotonic():
                    del self._losses[name]
                    self._inbox.lose(tag)
            now, every_s = self._clock.now(), min(_LONGEST_REPEAT_S, self._max_age_s / 4)
            for name, held in self._held.items():
                is_due = held.is_live and abs((now - held.given).total_seconds()) >= every_s
                if is_due and not self._is_doubtful(name):
                    held.given = now
                    self._inbox.observe(held.tag, held.value)

    def _take_reading(self, tag: Tag, value: Any, measured: datetime | None, first: bool) -> None:
        now, held = self._clock.now(), self._held.get(tag.name)
        # A steady value bears the time of its last change, which says nothing of a slow clock.
        is_steady = first or (held is not None and held.value == value)
        stamp = None if is_steady and measured and measured <= now else measured
        if self._inbox.observe(tag, value, stamp) in _WORTH_REPEATING:
            self._held[tag.name] = _LastValue(tag, value, now)
            self._losses.pop(tag.name, None)
        elif held:
            held.is_live = False

    def _take_request(
        self, channel: Channel, value: Any, written: datetime | None, first: bool
    ) -> None:
        """An order that is found on connection could undo a later one, unless it is new to us."""
        before = self._requests.get(channel.name)
        self._requests[channel.name] = value, written
        if first and channel.kind != "prices":
            if before is None or value == before[0]:
                return
            if not written or (before[1] and written <= before[1]):
                return
        if isinstance(value, str) and value.strip():
            self._inbox.receive([channel], value.encode())
