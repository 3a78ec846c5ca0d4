"""The model, driven through a history by the recorded switching.

It runs on from hour to hour with the demand that the water balance gives. That yields the demand
for any other way of running the same days, the energy of pumps without a meter, and a measure of
how well the model knows the plant.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np

from milops_rt.arrays import Bools, Floats
from milops_rt.control.local_control import LocalControl, has_own_controls
from milops_rt.historian.history import INTERVAL_S, History
from milops_rt.network.outcome import Outcome, Period, State
from milops_rt.network.simulator import Simulator
from milops_rt.network.water_age import AgeState, AgeTracer, TankWater
from milops_rt.reporting.record import Record, ZoneDemand
from milops_rt.savings.districts import HOUR_S, Balance, DistrictDemand, behind_meters, by_district
from milops_rt.savings.recorded_commands import RecordedCommands
from milops_rt.simulation.logbook import Logbook, Tick
from milops_rt.site.ledger import Ledger
from milops_rt.site.model import Site
from milops_rt.site.problem import Step

PER_HOUR = HOUR_S // INTERVAL_S
_MEMORY = 0.7  # of a district's departure from the file, from one hour to the next
_NUDGE = 0.1
_AT_A_LIMIT_M = 0.05
_LOST = 0.15  # of a tank's height: the model is put back on the recorded level
_PLAUSIBLE_MISFIT = 4.0  # for each tank
_LEAST_GAIN = 1.0


@dataclass(frozen=True, eq=False)
class Retraced:
    """Arrays have a row for each of the history's intervals."""

    history: History
    districts: Site
    demand: DistrictDemand
    record: Record
    """What the site did: its levels, and its metered energy or else the model's."""
    modelled_kwh: Floats
    metered_kwh: Floats
    """NaN where the meter does not tell."""
    demand_m3: Floats
    file_demand_m3: Floats
    level_errors_m: Floats
    """The model's level less the recorded one, at the interval's end."""
    unexplained_m3: Floats
    """Put into the model's tanks, or taken out, to bring it back to the record."""
    guessed: Bools
    """Some pump's status is unknown, or EPANET found no solution."""
    initial_states: Floats
    """Of `Site.commanded`."""

    @property
    def unmetered(self) -> Bools:
        """The pumps that have no power readings."""
        return np.asarray(np.isnan(self.metered_kwh).all(axis=0))

    @property
    def metered_share(self) -> float:
        total_kwh = float(self.record.energy_kwh.sum())
        return float(np.nansum(self.metered_kwh)) / total_kwh if total_kwh else 0.0


def retrace(
    site: Site,
    history: History,
    progress: Callable[[float], None] = lambda share: None,
    age: AgeState | None = None,
) -> Retraced:
    """With `age`, the water's age is carried on in it."""
    tracer = _Tracer(site, history, age)
    for first in range(0, history.count, PER_HOUR):
        tracer.follow(first, min(first + PER_HOUR, history.count))
        progress(min((first + PER_HOUR) / history.count, 1.0))
    return tracer.result()


class _Tracer:
    def __init__(self, site: Site, history: History, age: AgeState | None) -> None:
        self._site, self._history, self._districts = site, history, by_district(site)
        network, count = site.network, history.count
        self._commands = RecordedCommands(site, history)
        setup = replace(self._districts.setup, commanded=self._commands.links)
        self._simulator = Simulator(
            network, replace(setup, hydraulic_step_s=INTERVAL_S, must_converge=True)
        )
        self._age = age and AgeTracer(self._simulator, age)
        self._file_demand = ZoneDemand(self._districts)
        self._meters = behind_meters(site, self._districts)
        self._local = None if has_own_controls(site) else LocalControl(site)
        self._measured_m = history.columns("level", (tank.id for tank in network.tanks))
        self._bounds_m = np.array([(t.min_level_m, t.max_level_m) for t in network.tanks]).T
        self._bounds_m = self._bounds_m.reshape(2, len(network.tanks))
        self._measured_m = self._measured_m.clip(*self._bounds_m)
        levels_m = _filled(self._measured_m[0], site.initial_state.levels_m)
        self._state = State(levels_m)
        in_file = (network.links[link].initial_state for link in self._commands.links)
        self._link_states = _filled(
            self._commands.interlocked(self._commands.table[:1])[0],
            self._commands.of_states(in_file),
        )
        factors = np.ones((-(-count // PER_HOUR), len(self._districts.zones) + 1))
        self._demand = DistrictDemand(self._districts, history.start, factors)
        self._logbook = Logbook(site, levels_m)
        pumps = [pump.id for pump in network.pumps]
        self._pump_columns = [self._commands.links.index(pump) for pump in pumps]
        self._metered_kwh = history.columns("pump_power", pumps).clip(0) * INTERVAL_S / HOUR_S
        self._prices, self._modelled_kwh = np.zeros((2, count, len(pumps)))
        self._demand_m3, self._file_demand_m3, self._unexplained_m3 = np.zeros((3, count))
        self._level_errors_m = np.zeros((count, len(levels_m)))
        self._guessed = np.asarray(
            np.isnan(self._commands.table[:, self._pump_columns]).any(axis=1)
        )

    def follow(self, first: int, last: int) -> None:
        hour, factors = first // PER_HOUR, self._demand.factors
        expected = 1 + _MEMORY * (factors[max(hour - 1, 0)] - 1)
        periods = self._periods(first, last, expected)
        commands = self._recorded(first, last, periods[0])
        levels_m = self._end_levels_m(periods, commands)
        balance = self._balance(first, periods, self._slopes_m(periods, commands, levels_m))
        earlier = self._commands.earlier_switches(first, last)
        commands, levels_m = self._likeliest(periods, commands, levels_m, balance, earlier)
        if balance.misfit(levels_m) > _PLAUSIBLE_MISFIT * len(levels_m):
            others = self._commands.unrecorded_switches(first, last, self._link_states)
            commands, levels_m = self._likeliest(periods, commands, levels_m, balance, others)
        factors[hour], commands = balance.factors(levels_m), self._commands.interlocked(commands)
        if not first:
            self._initial_states = _filled(commands[0], self._link_states)[
                : len(self._site.commanded)
            ]
        self._book(first, self._periods(first, last, factors[hour]), commands)
        self._rejoin(last)

    def result(self) -> Retraced:
        return Retraced(
            self._history,
            self._districts,
            self._demand,
            self._logbook.record(self._age.save() if self._age else None),
            self._modelled_kwh,
            self._metered_kwh,
            self._demand_m3,
            self._file_demand_m3,
            self._level_errors_m,
            self._unexplained_m3,
            self._guessed,
            self._initial_states,
        )

    def _periods(self, first: int, last: int, factors: Floats) -> list[Period]:
        times_s = (self._site.clock.model_time_s(self._history.time(k)) for k in range(first, last))
        return [Period(time_s, INTERVAL_S, tuple(factors.tolist())) for time_s in times_s]

    def _recorded(self, first: int, last: int, period: Period) -> Floats:
        """What is unknown is left to the file's controls, or to level rules if it has none."""
        commands, count = self._commands.table[first:last].copy(), len(self._site.commanded)
        if self._local and np.isnan(commands[:, :count]).any():
            states, none_tripped = self._link_states[:count], np.zeros(count, dtype=bool)
            ruled = self._local.commands(self._state.levels_m, states, period, none_tripped)
            commands[:, :count] = _filled(commands[:, :count], ruled)
        return commands

    def _begin(self, period: Period) -> None:
        """The file's controls carry on from each link's present state."""
        self._simulator.run([replace(period, duration_s=1)], self._link_states[None], self._state)

    def _end_levels_m(self, periods: list[Period], commands: Floats) -> Floats:
        self._begin(periods[0])
        commands = self._commands.interlocked(commands)
        return np.asarray(self._simulator.run(periods, commands, None).levels_m[-1])

    def _slopes_m(self, periods: list[Period], commands: Floats, levels_m: Floats) -> Floats:
        """How `levels_m`, at the hour's end, move with each district's factor.

        One interval tells, unless a tank is full or empty: its district then draws on the others.
        """
        expected, ends_m = np.array(periods[0].demand_factors), [self._state.levels_m, levels_m]
        nudged = [tuple(row) for row in (expected + _NUDGE * np.eye(len(expected))).tolist()]
        if (np.abs(np.array(ends_m)[:, None] - self._bounds_m) < _AT_A_LIMIT_M).any():
            runs = ([replace(p, demand_factors=row) for p in periods] for row in nudged[:-1])
            reached_m = np.array([*(self._end_levels_m(run, commands) for run in runs), levels_m])
            return np.asarray((reached_m - levels_m).T / _NUDGE)
        middle, count = len(periods) // 2, len(nudged) + 1
        reached_m = self._simulator.branch(
            [periods[middle], *(replace(periods[middle], demand_factors=row) for row in nudged)],
            np.tile(
                _filled(self._commands.interlocked(commands)[middle], self._link_states), (count, 1)
            ),
            np.tile(np.mean(ends_m, axis=0), (count, 1)),
            np.empty((count, 0)),
        ).levels_m
        return np.asarray((reached_m[1:] - reached_m[0]).T * len(periods) / _NUDGE)

    def _balance(self, first: int, periods: list[Period], slopes_m: Floats) -> Balance:
        last, expected = first + len(periods), np.array(periods[0].demand_factors)
        whole = Period(periods[0].model_time_s, len(periods) * INTERVAL_S)
        file_m3s = self._file_demand.flows_m3s(whole)
        meters = {
            name: (inside * file_m3s, float(flows_m3s[first:last].mean()))
            for name, inside in self._meters.items()
            if (flows_m3s := self._history.values.get(("demand", name))) is not None
        }
        carried_m = np.nan_to_num(self._state.levels_m - self._measured_m[first])
        return Balance(self._site, expected, slopes_m, self._measured_m[last], meters, carried_m)

    def _likeliest(
        self,
        periods: list[Period],
        commands: Floats,
        levels_m: Floats,
        balance: Balance,
        doubts: Iterable[tuple[int, list[Floats]]],
    ) -> tuple[Floats, Floats]:
        """Settle each doubt in turn by the way that best explains the recorded levels. One pump
        can be blamed for another's switch, so several start from their middles and get two turns.
        """
        doubts = list(doubts)
        turns = [[{column: way} for way in ways] for column, ways in doubts]
        if len(doubts) > 1:
            turns = [[{column: ways[len(ways) // 2] for column, ways in doubts}], *turns, *turns]
        for turn in turns:
            least, before = balance.misfit(levels_m) - _LEAST_GAIN, commands
            for changes in turn if least > 0 else ():
                tried = before.copy()
                for column, way in changes.items():
                    tried[:, column] = _filled(way, before[:, column])
                reached_m = self._end_levels_m(periods, tried)
                if (misfit := balance.misfit(reached_m)) < least:
                    least, commands, levels_m = misfit, tried, reached_m
        return commands, levels_m

    def _book(self, first: int, periods: list[Period], commands: Floats) -> None:
        starts = [self._history.time(first + k) for k in range(len(periods))]
        rows = slice(first, first + len(periods))
        self._prices[rows] = self._demand.prices.actual([(start, INTERVAL_S) for start in starts])
        # A sampled meter does not describe minutes in which the pump turned out to do otherwise.
        moved = np.abs(commands - self._commands.table[rows])[:, self._pump_columns] > 0
        self._metered_kwh[rows][moved] = np.nan
        self._begin(periods[0])
        for k, (start, period, row) in enumerate(
            zip(starts, periods, commands, strict=True), first
        ):
            if self._age:
                outcome, water = self._age.run(period, row, None)
            else:
                outcome, water = self._simulator.run([period], row[None], None), None
            states = map(self._simulator.link_state, self._commands.links)
            self._link_states = self._commands.of_states(states)
            self._link_states[self._pump_columns] = outcome.speeds[0]
            if outcome.failed[0]:  # its levels may be anything
                outcome = replace(outcome, levels_m=self._state.levels_m[None])
                self._begin(period)
                if self._age:
                    self._age.restart()
            self._state = outcome.state_after(0)
            self._add(k, Step(start, INTERVAL_S, period.model_time_s), period, outcome, water)

    def _add(
        self, k: int, step: Step, period: Period, outcome: Outcome, water: TankWater | None
    ) -> None:
        file_m3s = self._file_demand.flows_m3s(Period(period.model_time_s, INTERVAL_S))
        demand_m3s = float(file_m3s @ np.array(period.demand_factors))
        self._demand_m3[k] = demand_m3s * INTERVAL_S
        self._file_demand_m3[k] = file_m3s.sum() * INTERVAL_S
        self._modelled_kwh[k] = Ledger.of([step], outcome, self._prices[k : k + 1]).energy_kwh[0]
        self._level_errors_m[k] = outcome.levels_m[0] - self._measured_m[k + 1]
        self._guessed[k] |= outcome.failed[0]
        levels_m = _filled(self._measured_m[k + 1], outcome.levels_m)
        as_recorded = replace(
            outcome, levels_m=levels_m, lowest_levels_m=levels_m, highest_levels_m=levels_m
        )
        states = self._link_states[: len(self._site.commanded)]
        tripped = np.zeros(len(states), dtype=bool)
        age = self._age.state if self._age else None
        tick = Tick(step, as_recorded, states, tripped, self._prices[k], demand_m3s, water, age)
        self._logbook.add(tick, self._metered_kwh[k : k + 1])

    def _rejoin(self, edge: int) -> None:
        levels_m, measured_m = self._state.levels_m, self._measured_m[edge]
        lost = np.abs(levels_m - measured_m) > _LOST * np.diff(self._bounds_m, axis=0)[0]
        for n in np.flatnonzero(lost).tolist():
            was_m3, is_m3 = self._site.network.tanks[n].volume_m3([levels_m[n], measured_m[n]])
            self._unexplained_m3[edge - 1] += is_m3 - was_m3
        self._state = replace(self._state, levels_m=np.where(lost, measured_m, levels_m))
        if self._age and (lost.any() or self._age.is_due):
            self._age.restart()


def _filled(values: Floats, otherwise: Floats) -> Floats:
    return np.where(np.isnan(values), otherwise, values)
