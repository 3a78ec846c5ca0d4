"""The model, run beside the plant with what the pumps really do."""

import copy
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from itertools import pairwise
from typing import Protocol

import numpy as np

from milops_rt.arrays import Floats
from milops_rt.estimation.levels import Levels
from milops_rt.estimation.state import Estimate, PumpPast
from milops_rt.forecasting.forecaster import Forecaster, Outlook
from milops_rt.network.outcome import Draws, Held, Outcome, Period, Snapshot, State
from milops_rt.network.simulator import Simulator
from milops_rt.site.model import Site
from milops_rt.site.problem import PumpHistory

_DAY = timedelta(hours=24)


class Drive(Protocol):
    """What the pumps and links do."""

    def commands_at(self, time: datetime) -> Floats: ...

    def held_at(self, time: datetime) -> Held: ...

    def draws_at(self, time: datetime) -> Draws: ...

    def changes(self) -> set[datetime]:
        """The times at which commands may change."""


@dataclass(frozen=True, eq=False)
class Stretch:
    """A time over which no command changed, as the model ran it."""

    start: datetime
    end: datetime
    commands: Floats
    """NaN where nothing is known, and the file's controls stood in."""
    outlook: Outlook
    changes_m: Floats
    outcome: Outcome
    period: Period

    @property
    def seconds(self) -> int:
        return round((self.end - self.start).total_seconds())


class OnlineModel:
    """Fills in levels between and in place of readings, and counts pumps' starts and hours."""

    def __init__(
        self, site: Site, estimate: Estimate, levels: Levels, forecaster: Forecaster
    ) -> None:
        self._site, self._estimate, self._levels = site, estimate, levels
        self._forecaster = forecaster
        self._simulator = Simulator(site.network, replace(site.setup, must_converge=True))
        self._automatic = site.network.automatic_links(site.commanded)
        self._outlooks: dict[datetime, Outlook] = {}

    def advance(self, until: datetime, drive: Drive) -> list[Stretch]:
        estimate = self._estimate
        # Beyond this no estimate may be used, however long the process has stood still.
        longest = self._levels.longest_unmeasured + timedelta(seconds=2 * self._site.step_s)
        end = min(until, (estimate.time or until) + longest)
        stretches = list(self._run(end, drive, estimate.pasts))
        for stretch in stretches:
            self._levels.move(stretch.changes_m, stretch.changes_m / stretch.seconds)
            states = stretch.outcome.link_states[0].tolist()
            estimate.link_states = dict(zip(self._automatic, states, strict=True))
        if end < until:
            estimate.tracks.clear()
            estimate.ledger = None
        estimate.time = max(until, estimate.time or until)
        return stretches

    def foresee(
        self, start: datetime, drive: Drive
    ) -> tuple[State, dict[str, PumpHistory], list[Stretch]]:
        """Where levels and pumps will stand at `start`, and the way there. Needs every level."""
        pasts = copy.deepcopy(self._estimate.pasts)
        self._note(drive, pasts, self._estimate.time or start)
        levels_m, link_states = self._levels.best_m(), self._link_states()
        stretches = list(self._run(start, drive, pasts))
        for stretch in stretches:
            levels_m, link_states = levels_m + stretch.changes_m, stretch.outcome.link_states[0]
        histories = {pump.id: history_at(pasts.get(pump.id), start) for pump in self._site.pumps}
        return State(levels_m, link_states), histories, stretches

    def solve(self, stretch: Stretch, levels_m: Floats) -> Snapshot | None:
        """The stretch's last moment, at these levels."""
        period = replace(
            stretch.period, model_time_s=stretch.period.model_time_s + stretch.seconds - 1
        )
        state = State(levels_m, stretch.outcome.link_states[0])
        return self._simulator.snapshot(replace(period, duration_s=1), stretch.commands, state)

    def _run(self, until: datetime, drive: Drive, pasts: dict[str, PumpPast]) -> Iterator[Stretch]:
        site, state = self._site, State(self._levels.modelled_m(), self._link_states())
        for start, end in pairwise(
            self._cuts(self._estimate.time or until, until, drive.changes())
        ):
            seconds, commands = (
                round((end - start).total_seconds()),
                self._note(drive, pasts, start),
            )
            for pump, command in zip(site.pumps, commands.tolist(), strict=False):
                if command > 0:
                    pasts[pump.id].running_s += seconds
            outlook = self._outlook(start)
            factors = tuple(outlook.demand_factors[0].tolist())
            period = Period(
                site.clock.model_time_s(start), seconds, factors, held=drive.held_at(start)
            )
            period = replace(period, draws=drive.draws_at(start))
            outcome = self._simulator.run([period], commands[None], state)
            after = state if outcome.failed[0] else outcome.state_after(0)
            yield Stretch(
                start, end, commands, outlook, after.levels_m - state.levels_m, outcome, period
            )
            state = after

    def _outlook(self, time: datetime) -> Outlook:
        """One for each step: the forecast that its plan was made with, and errors are judged by."""
        step = self._site.step_start(time)
        if step not in self._outlooks:
            left_s = self._site.step_s - round((time - step).total_seconds())
            self._outlooks = {step: self._forecaster.outlook(time, [(time, left_s)])}
        return self._outlooks[step]

    def _note(self, drive: Drive, pasts: dict[str, PumpPast], time: datetime) -> Floats:
        commands = drive.commands_at(time)
        for pump, command in zip(self._site.pumps, commands.tolist(), strict=False):
            if not np.isnan(command):
                note_state(pasts, pump.id, command > 0, time)
        return commands

    def _cuts(self, start: datetime, end: datetime, changes: set[datetime]) -> list[datetime]:
        if end <= start:
            return []
        first, step = self._site.step_start(start), timedelta(seconds=self._site.step_s)
        boundaries = (first + k * step for k in range((end - first) // step + 1))
        return sorted({start, end, *(t for t in (*changes, *boundaries) if start < t < end)})

    def _link_states(self) -> Floats:
        return np.array([self._estimate.link_states.get(link, np.nan) for link in self._automatic])


def note_state(pasts: dict[str, PumpPast], pump: str, on: bool, time: datetime) -> None:
    """A pump is found on or off. When it got into the first state seen is not known."""
    past = pasts.setdefault(pump, PumpPast(on))
    if on != past.on:
        past.on, past.switched_at = on, time
        past.starts = [start for start in past.starts if time - start < _DAY] + [time] * on


def history_at(past: PumpPast | None, time: datetime) -> PumpHistory:
    if past is None:
        return PumpHistory()

    def ago_s(moment: datetime) -> float:
        return max((time - moment).total_seconds(), 0.0)

    return PumpHistory(
        on=past.on,
        unchanged_for_s=math.inf if past.switched_at is None else ago_s(past.switched_at),
        starts_ago_s=tuple(ago_s(start) for start in past.starts if time - start < _DAY),
        running_s=past.running_s,
    )
