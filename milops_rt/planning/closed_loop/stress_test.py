"""Margins for each step, from how a schedule copes with high and low demand.

The measured error says how far a level strays in one step. The next plan can undo that only while
there are pumps to spare, so the margin grows over the steps in which there are none.
"""

from dataclasses import dataclass, replace

import numpy as np

from milops_rt.arrays import Floats
from milops_rt.network.outcome import Outcome
from milops_rt.network.simulator import Simulator
from milops_rt.planning.closed_loop.effects import PROBE_S, LinkEffects
from milops_rt.site.model import CUT_OFF_M, Site
from milops_rt.site.problem import Problem

_TRIAL = 0.2  # more and less demand
_MOST_EXCESS = 0.35
_PERSISTENCE = 0.7  # over n steps an error grows by n to this power: 0.5 for noise, 1 for a bias
_LONGEST_S = 6 * 3600
_USABLE = 0.5  # of what the spare pumps could do
_SHAPE = (0.7, 1.5)  # how far a step's demand may move its margin
_MOST_PRESSURE_M = 8.0


@dataclass(frozen=True, eq=False)
class StepMargins:
    """By step, and by tank or watched node."""

    low_m: Floats
    high_m: Floats
    pressure_m: Floats


class StressTest:
    def __init__(
        self, site: Site, simulator: Simulator, problem: Problem, commands: Floats, states: Floats
    ) -> None:
        """`states` are those of the automatic links."""
        self._site, self._simulator, self._problem = site, simulator, problem
        self._commands, self._states = commands, np.tile(states, (len(commands), 1))
        tanks = site.network.tanks
        self._areas_m2 = np.array([tank.mean_area_m2 for tank in tanks])
        self._lowest_m = np.array([tank.min_level_m + 0.05 * tank.height_m for tank in tanks])
        self._highest_m = np.array([tank.max_level_m - 0.05 * tank.height_m for tank in tanks])

    def margins(self, effects: LinkEffects) -> StepMargins:
        problem, commands = self._problem, self._commands
        assert problem.uncertainty and problem.margins_m is not None
        doubts_m = np.array(problem.uncertainty.level_doubts_m)
        one_step_m = np.maximum(problem.margins_m[0] - doubts_m, 0)
        usual, high, low = (self._solve(1 + change) for change in (0, _TRIAL, -_TRIAL))
        falls_m, rises_m = self._difference(usual, high), self._difference(low, usual)
        free = np.ones(commands.shape) if problem.forced is None else np.isnan(problem.forced)
        lifts_m = _USABLE * self._site.step_s * effects.rises_m_s.mean(axis=0).clip(0)
        low_m = self._grown(one_step_m, falls_m, (free * (commands == 0)) @ lifts_m)
        high_m = self._grown(one_step_m, rises_m, (free * (commands > 0)) @ lifts_m)
        # The excess of demand that would use up one step's margins.
        drawn_m3 = float(falls_m.mean(axis=0) @ self._areas_m2) / _TRIAL
        excess = min(float(one_step_m @ self._areas_m2) / max(drawn_m3, 1e-9), _MOST_EXCESS)
        stressed = self._solve(1 + excess, problem.margins_m[0])
        return StepMargins(low_m + doubts_m, high_m + doubts_m, self._pressure_m(usual, stressed))

    def _solve(self, demand: float, lower_m: Floats | float = 0.0) -> Outcome:
        """One hydraulic solution in the middle of each step, at the present levels."""
        problem, zones = self._problem, len(self._site.zones) + 1
        periods = [
            replace(
                period,
                model_time_s=period.model_time_s + period.duration_s // 2,
                duration_s=PROBE_S,
                demand_factors=tuple(demand * f for f in period.demand_factors or (1.0,) * zones),
            )
            for period in problem.periods
        ]
        levels_m = np.clip(problem.state.levels_m - lower_m, self._lowest_m, self._highest_m)
        rows_m = np.tile(levels_m, (len(periods), 1))
        return self._simulator.branch(periods, self._commands, rows_m, self._states)

    def _difference(self, higher: Outcome, lower: Outcome) -> Floats:
        solved = ~(higher.failed | lower.failed)[:, None]
        apart_m = (higher.levels_m - lower.levels_m).clip(0)
        return np.asarray(solved * apart_m * self._site.step_s / PROBE_S)

    def _grown(self, one_step_m: Floats, strays_m: Floats, spare_m: Floats) -> Floats:
        """`strays_m` gives each step's share of the error; `spare_m` is what it could undo."""
        shape = np.clip(strays_m / np.maximum(strays_m.mean(axis=0), 1e-9), *_SHAPE)
        undone, most = spare_m / np.maximum(one_step_m, 1e-9), _LONGEST_S / self._site.step_s
        steps, carried = np.empty_like(shape), np.zeros(len(one_step_m))
        for k in range(len(shape)):
            # The last step's error is always carried, so that the next plan has room to mend it.
            least = shape[k - 1] ** (1 / _PERSISTENCE) / 2 if k else 0.0
            carried = np.maximum(carried - undone[k], least) + shape[k] ** (1 / _PERSISTENCE)
            steps[k] = carried = np.minimum(carried, most)
        return np.asarray(one_step_m * np.maximum(steps, 1.0) ** _PERSISTENCE)

    def _pressure_m(self, usual: Outcome, stressed: Outcome) -> Floats:
        site, before_m = self._site, usual.lowest_pressures_m
        assert self._problem.uncertainty
        sound = ~(usual.failed | stressed.failed)[:, None] & (before_m > CUT_OFF_M)
        falls_m = sound * (before_m - stressed.lowest_pressures_m).clip(0, _MOST_PRESSURE_M)
        # Another schedule may put the worst step's pumps into any step.
        falls_m = np.maximum(falls_m, falls_m.max(axis=0) / 2)
        measured = self._problem.uncertainty.pressure_margins_m
        measured_m = np.array([measured.get(node, np.nan) for node in site.setup.watched_nodes])
        # Where nothing is logged the model is taken to be as wrong as at the loggers.
        unseen_m = falls_m + (np.median(list(measured.values())) if measured else 0.0)
        margins_m = np.where(np.isnan(measured_m), unseen_m, np.fmax(falls_m, measured_m))
        return np.asarray(margins_m.clip(0, _MOST_PRESSURE_M) * (site.floors_m > CUT_OFF_M))
