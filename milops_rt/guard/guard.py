"""Issuing setpoints: the only way from a schedule to a PLC."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta
from functools import cache, partial
from itertools import pairwise

import numpy as np

from milops_rt.arrays import Floats
from milops_rt.guard.authority import Authority
from milops_rt.guard.pumps import Following, PumpInterlocks
from milops_rt.guard.setpoints import Setpoint, SetpointLog, Source
from milops_rt.guard.tanks import TankInterlocks, TankState
from milops_rt.site.model import Site
from milops_rt.site.service import tank_service
from milops_rt.telemetry.checks import Telemetry
from milops_rt.telemetry.orders import Overrides

LETTING_GO = timedelta(seconds=15)
"""The life of a released link's last setpoint. A PLC ignores one that has expired when it arrives,
and its clock may be 10 s ahead."""


@dataclass
class GuardState:
    following: dict[str, Following] = field(default_factory=dict)
    setpoints: list[Setpoint] = field(default_factory=list)
    interlocks: TankState = field(default_factory=TankState)
    authority: Authority = field(default_factory=Authority)
    still_held: dict[str, Setpoint] = field(default_factory=dict)
    """What a released link's PLC holds, until its last setpoint is known to have arrived."""


class Guard:
    """A pump's fault or its being unavailable comes first, then operators' orders, then the level
    interlocks, and only then what was planned. Keeps nothing but what is in its `state`.
    """

    def __init__(
        self, site: Site, state: GuardState, telemetry: Telemetry, orders: Overrides
    ) -> None:
        self._site, self._telemetry, self._orders = site, telemetry, orders
        self._calls = tank_service(site).calls
        self.setpoints = SetpointLog(state.setpoints)
        self.pumps = PumpInterlocks(site, state.following, telemetry, self.setpoints)
        self.tanks = TankInterlocks(site, state.interlocks, telemetry, orders)
        self._state = state
        state.setpoints[:] = [s for s in state.setpoints if s.subject in site.commanded]
        state.authority.adopt(site)

    @property
    def released(self) -> frozenset[str]:
        return self._state.authority.released(self._site)

    def watch(self, now: datetime) -> None:
        """Take in the readings, and trip what they call for."""
        self.pumps.update(now)
        self.tanks.watch(self._doing(self._state.interlocks.watched_at or now), now)
        self._protect(self.setpoints.in_force(now).values(), now)

    def issue(
        self,
        commands: Mapping[str, Mapping[datetime, float]],
        until: datetime,
        plan_id: str,
        source: Source,
        now: datetime,
    ) -> tuple[Setpoint, ...]:
        """`commands` has each link's from each time on. A released link gets no setpoint."""
        if (released := self.released) == set(self._site.commanded):
            self.stand_down(now)
            return ()
        wanted = [
            Setpoint.of(self._site, link, command, *span, plan_id, source)
            for link, by_time in commands.items()
            if link not in released
            for span, command in zip(pairwise([*by_time, until]), by_time.values(), strict=True)
        ]
        self._protect([s for s in wanted if s.valid_from <= now], now)
        return self._issue(self._cleared(wanted), now)

    def stand_down(self, now: datetime) -> None:
        """Withdraw the setpoints that have not begun: the PLCs' own controls are to take over."""
        self.setpoints.issue([], now)
        self._state.interlocks.trips.clear()

    def must_amend(self, now: datetime) -> bool:
        """A PLC holds, or is about to get, a setpoint that would no longer be issued."""
        standing = self.setpoints.standing(now)
        return self._amended(standing) != standing or bool(self.to_let_go(now))

    def amend(self, plan_id: str, now: datetime) -> tuple[Setpoint, ...]:
        """Issue the standing setpoints again, as they must now be."""
        held, start = self.to_let_go(now), now.replace(microsecond=0)
        self._state.still_held = self._state.still_held | held
        last = [
            replace(s, valid_from=start, valid_until=min(start + LETTING_GO, s.valid_until))
            for s in held.values()
        ]
        others = [s for s in self.setpoints.standing(now) if s.subject not in held]
        amended = self._amended(others + last)
        return self._issue([replace(setpoint, plan_id=plan_id) for setpoint in amended], now)

    def to_let_go(self, now: datetime) -> dict[str, Setpoint]:
        """What PLCs hold of released links, and would hold for longer than letting go takes."""
        if not (released := self.released):
            return {}
        standing, held = self.setpoints.standing(now), dict(self._state.still_held)
        for link in {setpoint.subject for setpoint in standing}:
            own = [setpoint for setpoint in standing if setpoint.subject == link]
            held[link] = replace(own[0], valid_until=max(s.valid_until for s in own))
        soon = now + LETTING_GO
        return {n: held[n] for n in sorted(released & held.keys()) if held[n].valid_until > soon}

    def note_delivered(self, setpoints: Iterable[Setpoint], now: datetime) -> None:
        """Until a released link's last setpoint has arrived in time, it is made again."""
        for setpoint in setpoints:
            if now < setpoint.valid_until <= now + LETTING_GO:
                self._state.still_held.pop(setpoint.subject, None)

    def forced(self, start: datetime, end: datetime, *, first: bool) -> Floats:
        """By link: 1 or 0 where a plan has no choice. Level interlocks bind only a `first` step."""
        forced, holds = self._locked(start, end), self.tanks.holds if first else {}
        for n, link in enumerate(self._site.commanded):
            if link in holds and np.isnan(forced[n]):
                forced[n] = holds[link] > 0
            elif self.pumps.has_failed(link, start):
                forced[n] = 0.0
        return forced

    def barred(self, pump: str, start: datetime, end: datetime) -> bool:
        """The pump may not be told to run between these times, whatever a plan says."""
        off = self.forced(start, end, first=True)[self._site.commanded.index(pump)] == 0
        return bool(off) or self.pumps.fault(pump, start) == "did_not_stop"

    def _locked(self, start: datetime, end: datetime) -> Floats:
        """What is fixed, else NaN: by a pump that will not stop, then availability, then orders."""
        site, held = self._site, self._orders.held(start, end)
        locked = np.array([held.get(link, np.nan) for link in site.commanded])
        for n, pump in enumerate(site.pumps):
            state: bool | None = self.pumps.stuck(pump.id, start) or None
            if state is None and not self._telemetry.available(pump.id):
                state = False
            if state is None:
                state = self._orders.ordered(pump.id, start, end)
            locked[n] = np.nan if state is None else state
        return locked

    def _protect(self, setpoints: Iterable[Setpoint], now: datetime) -> None:
        """A link with no setpoint is under local control, and not the guard's to switch."""
        site, by_link = self._site, {s.subject: s for s in self._cleared(setpoints)}
        if not by_link:
            return
        until = min(setpoint.valid_until for setpoint in by_link.values())
        commands, locked = self._doing(now), ~np.isnan(self._locked(now, until))
        for n, link in enumerate(site.commanded):
            locked[n] |= link not in by_link
            commands[n] = by_link[link].command if link in by_link else commands[n]
        dry = np.array([self.pumps.fault(link, now) == "no_flow" for link in site.commanded])
        failed = np.array([self.pumps.has_failed(link, now) for link in site.commanded])
        self.tanks.protect(commands, locked, failed, dry, now, until)

    def _cleared(self, setpoints: Iterable[Setpoint]) -> list[Setpoint]:
        site, holds, cleared = self._site, self.tanks.holds, []
        forced_in, (lowest, highest) = cache(partial(self.forced, first=True)), site.command_ranges
        for setpoint in setpoints:
            link, wanted, start = setpoint.subject, setpoint.command, setpoint.valid_from
            n = site.commanded.index(link)
            forced = forced_in(start, setpoint.valid_until)[n]
            command = float(min(max(wanted, lowest[n]), highest[n])) if wanted > 0 else 0.0
            if forced == 0 or self.pumps.fault(link, start) == "did_not_stop":
                command = 0.0
            elif forced == 1:
                command = holds.get(link) or command or float(self._calls[n])
            if command and self.pumps.needs_speed(link, start):
                command = max(command, float(self._calls[n]))
            source = "fallback" if link in holds and command != wanted else setpoint.source
            terms = start, setpoint.valid_until, setpoint.plan_id, source
            cleared.append(Setpoint.of(site, link, command, *terms))
        return cleared

    def _amended(self, setpoints: list[Setpoint]) -> list[Setpoint]:
        """An order to start waits for its plan, which may first stop another pump."""
        holds = self.tanks.holds
        return [
            old if new.on and not old.on and old.subject not in holds else new
            for old, new in zip(setpoints, self._cleared(setpoints), strict=True)
        ]

    def _issue(self, setpoints: list[Setpoint], now: datetime) -> tuple[Setpoint, ...]:
        self.setpoints.issue(setpoints, now)
        self.pumps.update(now)
        return tuple(setpoints)

    def _doing(self, moment: datetime) -> Floats:
        """By link: its setpoint, or else what it reports."""
        in_force, commands = self.setpoints.in_force(moment), np.zeros(len(self._calls))
        for n, link in enumerate(self._site.commanded):
            status = self._telemetry.last("pump_status", link)
            reported = self._calls[n] * bool(status and status.value)
            commands[n] = in_force[link].command if link in in_force else reported
        return commands
