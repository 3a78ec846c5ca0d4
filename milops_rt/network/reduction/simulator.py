"""Simulating a reduced network as if it were the whole."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from milops_rt.arrays import Floats
from milops_rt.network.model import Network
from milops_rt.network.outcome import Outcome, Period, Setup, State, Switches
from milops_rt.network.reduction.reducing import Reduction
from milops_rt.network.simulator import Log, Simulator
from milops_rt.network.toolkit import FIRST_ERROR, UNBALANCED_WARNING

_DRY_M = -1000.0  # a junction that is cut off reads far less
_ALIGNED = ("lowest_levels_m", "highest_levels_m", "energy_kwh", "lowest_pressures_m")


@dataclass(frozen=True, eq=False)
class Alignment:
    """By how much the reduced network differed from the whole, in each period of one run."""

    drifts_m: dict[Period, Floats] = field(default_factory=dict)
    """Of the levels, within the period."""
    errors: dict[Period, dict[str, Floats]] = field(default_factory=dict)
    """By the name of an outcome's field."""
    middle_errors_m: dict[int, Floats] = field(default_factory=dict)
    """Of the pressures, for any shorter period that starts at this one's middle."""


class ReducedSimulator(Simulator):
    """A watched junction that is gone follows the heads of its stand-ins.

    Once aligned with a run of the whole network, it repeats that run's levels, energy and
    pressures, and errs only in how they change with the commands.
    """

    def __init__(self, whole: Network, reduction: Reduction, setup: Setup) -> None:
        weights = [reduction.stand_ins.get(node, {node: 1.0}) for node in setup.watched_nodes]
        read = {node: n for n, node in enumerate(dict.fromkeys(n for w in weights for n in w))}
        shape = (max(map(len, weights), default=1), len(weights))
        self._stand_ins, self._weights = np.zeros(shape, dtype=np.int64), np.zeros(shape)
        self._offsets_m = np.zeros(len(weights))
        elevations_m = {junction.id: junction.elevation_m for junction in whole.junctions}
        for n, (node, stand_ins) in enumerate(zip(setup.watched_nodes, weights, strict=True)):
            for place, (other, weight) in enumerate(stand_ins.items()):
                self._stand_ins[place, n], self._weights[place, n] = read[other], weight
                if other != node:
                    self._offsets_m[n] += weight * (elevations_m[other] - elevations_m[node])
        self.alignment = Alignment()
        self.solves_twice = False
        """Where EPANET stops short with a zone dry. Check valves that chatter do that by chance,
        and at other moments in the whole network."""
        self._targets_m: dict[Period, Floats] = {}
        super().__init__(
            reduction.network, replace(setup, zones=reduction.zones, watched_nodes=tuple(read))
        )
        self._demand.stand_ins = reduction.stand_ins

    def align(
        self,
        periods: Sequence[Period],
        commands: Floats,
        start: State,
        switches: Switches,
        whole: Outcome,
    ) -> None:
        """`whole` is what the whole network did when it was run so."""
        self.alignment = alignment = Alignment()
        solved = np.flatnonzero(~whole.failed).tolist()
        self._targets_m = {periods[k]: whole.levels_m[k] for k in solved}
        own = self.run(periods, commands, start, switches)
        self._targets_m = {}
        errors = {name: getattr(own, name) - getattr(whole, name) for name in _ALIGNED}
        wet = np.minimum(own.lowest_pressures_m, whole.lowest_pressures_m) > _DRY_M
        errors["lowest_pressures_m"] *= wet
        for k in np.flatnonzero(~(whole.failed | own.failed)).tolist():
            period = periods[k]
            alignment.errors[period] = {name: rows[k] for name, rows in errors.items()}
            middle_s = period.model_time_s + period.duration_s // 2
            alignment.middle_errors_m[middle_s] = errors["lowest_pressures_m"][k]

    def _advance(self, period: Period, commands: list[float], log: Log, switches: Switches) -> int:
        code, drifts_m = super()._advance(period, commands, log, switches), self.alignment.drifts_m
        if code > FIRST_ERROR or not (period in drifts_m or period in self._targets_m):
            return code
        first = len(log.heads) - len(self._tanks)
        heads = np.array(log.heads[first:])
        levels_m = heads * self.network.units.length_m - self._elevations_m
        if np.isfinite(levels_m).all():
            if period in self._targets_m:
                drifts_m[period] = levels_m - self._targets_m[period]
            # A tank that EPANET has shut at a limit is there in the whole network too.
            levels_m -= drifts_m[period] * self._limits.inside(heads - self._floors)
            levels = self._own_levels(levels_m[None])[0]
            self._set_levels(levels)
            log.heads[first:] = (self._floors + levels).tolist()
        return code

    def _solve(self) -> tuple[int, Floats]:
        code, pressures = super()._solve()
        if self.solves_twice and 0 < code <= FIRST_ERROR:
            dry = pressures[self._watched].min(initial=0) < _DRY_M
            if dry or code == UNBALANCED_WARNING:
                return super()._solve()
        return code, pressures

    def _outcome(self, log: Log, periods: Sequence[Period]) -> Outcome:
        outcome, alignment = super()._outcome(log, periods), self.alignment
        pressures_m = self._offsets_m + sum(
            outcome.lowest_pressures_m.take(nodes, axis=1) * weights
            for nodes, weights in zip(self._stand_ins, self._weights, strict=True)
        )
        outcome = replace(outcome, lowest_pressures_m=pressures_m)
        alike = all(period is periods[0] for period in periods)
        for k, period in enumerate(periods[:1] if alike else periods):
            rows = slice(None) if alike else k
            for name, error in alignment.errors.get(period, {}).items():
                getattr(outcome, name)[rows] -= error
            if period not in alignment.errors:
                pressures_m[rows] -= alignment.middle_errors_m.get(period.model_time_s, 0.0)
        return outcome
