"""Writing setpoints, status and a heartbeat to the tags of a `TagMap`."""

import asyncio
import itertools
import math
import time
from collections.abc import Iterator, Mapping
from datetime import datetime
from typing import Any, Protocol

from milops_rt.guard.setpoints import Setpoint
from milops_rt.runtime import Clock, race, rest
from milops_rt.transports.channels import tag_name
from milops_rt.transports.interface import Exchange, Fault, Publication
from milops_rt.transports.setpoint_json import setpoint_json, switching_rank
from milops_rt.transports.tag_map import ANSWER, HEARTBEAT, SWITCH_OF, Output, TagMap

_LOOK_EVERY_S = 0.5
_RETRY_S = 5.0
_REPEAT_S = 30.0
"""A PLC behind the server may have restarted unseen."""
_FIRST, _LAST = -1, 4
"""Stages of writing, on either side of each `switching_rank`."""
PLC_TIMEOUT_S = 90.0
"""How long the manual's function block waits for a heartbeat."""
_HELD = (
    "the heartbeat is held back, since nothing else can tell a PLC that {0} has ended. "
    "Map {0}/valid_until, so that the others stay under control while it is not."
)


class TagServer(Protocol):
    """The far end of a transport."""

    is_atomic: bool
    """Values that are written together arrive together."""

    def refusal(self, name: str, value: Any) -> str | None:
        """Why the value cannot be written, if that is known beforehand."""

    async def write(self, values: Mapping[str, Any]) -> dict[str, str]:
        """What was not taken, each with why."""


class TagWriter:
    """Lives for one spell in charge, on one connection."""

    def __init__(
        self,
        tags: TagMap[Any],
        plant: TagServer,
        exchange: Exchange,
        clock: Clock,
        heartbeat_s: float,
    ) -> None:
        self._tags, self._plant, self._exchange, self._clock = tags, plant, exchange, clock
        self._heartbeat_s = heartbeat_s
        self._refusals: dict[str, str] = {}
        self._by_message: dict[str, list[Output]] = {}
        for output in tags.outputs.values():
            self._by_message.setdefault(output.message, []).append(output)
        self._tried: Publication | None = None
        self._confirmed: Publication | None = None
        self._again_s = -math.inf
        self._covered_until: datetime | None = None
        self._undated_ends: dict[str, datetime | None] = dict.fromkeys(tags.undated)
        self._setpoints_due, self._reports_due = asyncio.Event(), asyncio.Event()

    @property
    def faults(self) -> list[Fault]:
        tags = self._tags
        faults = [
            Fault("write_refused", name, tags.describe(name, why), tags.outputs[name].commands)
            for name, why in self._refusals.items()
        ]
        if HEARTBEAT in tags.outputs and self._is_covered:
            faults += [Fault("heartbeat_held", m, _HELD.format(m)) for m in self._lapsed()]
        return faults

    def wake(self) -> None:
        self._setpoints_due.set()
        self._reports_due.set()

    def repeat(self) -> None:
        """The plant may have lost what it was sent."""
        self._again_s = -math.inf
        self.wake()

    async def run(self) -> None:
        await race(self._keep_commanding(), self._keep_reporting(), self._keep_beating())

    async def _keep_commanding(self) -> None:
        while True:
            publication = self._exchange.current()
            if publication and (publication is not self._tried or time.monotonic() > self._again_s):
                self._tried, self._again_s = publication, math.inf
                pause_s = _REPEAT_S if await self._command(publication) else _RETRY_S
                self._again_s = min(self._again_s, time.monotonic() + pause_s)
            await rest(self._setpoints_due, _LOOK_EVERY_S)

    async def _command(self, publication: Publication) -> bool:
        setpoints = [s for s in publication.setpoints if s.valid_until > self._clock.now()]
        payloads = {
            tag_name(s.kind, s.subject): setpoint_json(self._tags.site, s) for s in setpoints
        }
        stages = dict(stage for setpoint in setpoints for stage in self._stages(setpoint))
        values = {name: value for name, value in self._values(payloads).items() if name in stages}
        refused = {n: why for n, v in values.items() if (why := self._plant.refusal(n, v))}
        names = sorted(values, key=stages.__getitem__)
        for _, stage in itertools.groupby(names, lambda n: self._plant.is_atomic or stages[n]):
            if due := {n: values[n] for n in stage if self._may_write(n, values[n], refused)}:
                refused |= await self._plant.write(due)
        if publication is not self._exchange.current():
            return False
        self._note({name for name, o in self._tags.outputs.items() if o.is_setpoint}, refused)
        if refused:
            self._covered_until = None
        elif setpoints:
            self._covered_until = min(setpoint.valid_until for setpoint in setpoints)
            ends = {tag_name(s.kind, s.subject): s.valid_until for s in setpoints}
            self._undated_ends = {m: ends.get(m, end) for m, end in self._undated_ends.items()}
        if not refused and publication is not self._confirmed:
            self._confirmed = publication
            self._exchange.confirm(publication, len(payloads.keys() & self._by_message.keys()))
        return not refused

    def _stages(self, setpoint: Setpoint) -> Iterator[tuple[str, int]]:
        """A PLC may scan between any two writes. So a pump has its speed before it starts, keeps
        it when it stops, and nothing is made valid until it is whole."""
        for output in self._by_message.get(tag_name(setpoint.kind, setpoint.subject), ()):
            if self._tags.has_switch(output):
                if setpoint.on:
                    yield output.name, _FIRST
            elif output.field in (None, *SWITCH_OF, *SWITCH_OF.values()):
                yield output.name, switching_rank(setpoint)
            else:
                yield output.name, _LAST if output.field == "valid_until" else _FIRST

    def _may_write(self, name: str, value: Any, refused: Mapping[str, str]) -> bool:
        """A part of a setpoint is not sent without the rest, but for an order to stop a pump."""
        output = self._tags.outputs[name]
        if output.field == "on" and not value:
            return name not in refused
        return not any(other.name in refused for other in self._by_message[output.message])

    async def _keep_reporting(self) -> None:
        written: dict[str, Any] = {}
        afresh_s = -math.inf
        while True:
            if time.monotonic() > afresh_s:
                written, afresh_s = {}, time.monotonic() + _REPEAT_S
            payloads = {"status": self._exchange.status()} if "status" in self._by_message else {}
            if (publication := self._exchange.current()) and publication.plan:
                payloads["plan"] = publication.plan
            if ANSWER in self._by_message and (answers := self._exchange.answers()):
                payloads[ANSWER] = answers[-1]
            values = self._values(payloads)
            if changed := {n: v for n, v in values.items() if n not in written or written[n] != v}:
                written |= changed
                await self._write(changed)
            await rest(self._reports_due, _LOOK_EVERY_S)

    async def _keep_beating(self) -> None:
        """Only while the plant holds valid setpoints: a PLC may have no other sign of expiry."""
        for count in itertools.count(1):
            if HEARTBEAT in self._tags.outputs and self._is_covered and not self._lapsed():
                await self._write({HEARTBEAT: count})
            await asyncio.sleep(self._heartbeat_s)

    @property
    def _is_covered(self) -> bool:
        return self._covered_until is not None and self._clock.now() < self._covered_until

    def _lapsed(self) -> list[str]:
        """A pump that is handed back to its PLC gets no setpoint, while the others do."""
        now = self._clock.now()
        return [message for message, end in self._undated_ends.items() if not end or end <= now]

    async def _write(self, values: Mapping[str, Any]) -> None:
        refused = {n: why for n, v in values.items() if (why := self._plant.refusal(n, v))}
        if due := {name: value for name, value in values.items() if name not in refused}:
            refused |= await self._plant.write(due)
        self._note(set(values), refused)

    def _values(self, payloads: Mapping[str, Mapping[str, Any]]) -> dict[str, Any]:
        return {
            output.name: output.value(payload)
            for message, payload in payloads.items()
            for output in self._by_message.get(message, ())
        }

    def _note(self, tried: set[str], refused: Mapping[str, str]) -> None:
        standing = {name: why for name, why in self._refusals.items() if name not in tried}
        self._refusals = standing | dict(refused)
