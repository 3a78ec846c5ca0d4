"""Asking EPANET about one step, with one hydraulic solution for each question.

A solution in the middle of the step gives each effect as a rate. The tanks' response to their own
levels then says how much of that rate is left at the step's end. A row of rates or effects holds
each tank's level, the cost, the power, each of the rules' gauges, and each watched node's pressure
margin.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from milops_rt.arrays import Floats
from milops_rt.limits.terms.gauges import Gauge
from milops_rt.network.outcome import Outcome, State
from milops_rt.network.simulator import Simulator
from milops_rt.planning.search import Search

DEEPEST_M = 30.0
"""Pressure shortfalls count up to this; beyond it a node is as good as cut off."""
_NUDGE = 0.03  # of a tank's height
_PROBE_S = 30
_MOST_FALL_M = 5.0  # within one step; more comes only from the flows of a zone that is cut off


def clearances_m(search: Search, outcome: Outcome) -> Floats:
    return np.maximum(search.objective.clearances_m(outcome), -DEEPEST_M)


@dataclass(frozen=True, eq=False)
class Answers:
    rates: Floats
    cut_off: Floats
    """How many nodes; infinite where EPANET failed."""
    pumped_m3: Floats
    passed_m3: Floats
    """Through each metered link."""


class Response:
    """How one step's levels, cost, power and pressures follow the levels at its start."""

    def __init__(self, rates: Floats, hydraulic_steps: int, gauges: Sequence[Gauge]) -> None:
        """`rates` has a row for each tank: what one more metre in it does, held for the step."""
        tanks = len(rates)
        own, change = np.eye(tanks), rates[:, :tanks] / hydraulic_steps
        self.stiffness = float(np.abs(change).max(initial=0.0))
        """The most of a rise in level that a tank loses within one hydraulic step."""
        # EPANET steps explicitly. Where that overshoots, the implicit step gives its mean path.
        one = own + change if self.stiffness < 1 else np.linalg.pinv(own - change)
        kept, sums = own, [np.zeros_like(own)]
        for _ in range(hydraulic_steps):
            sums.append(sums[-1] + kept / hydraulic_steps)
            kept = kept @ one
        self._at_end = sums[-1]
        self.nodes = nodes = tanks + 2 + len(gauges)
        """Where the pressures begin in a row."""
        leans = np.array([0, 0, *(gauge.lean for gauge in gauges)])
        self._on_average = np.mean(sums[:-1], axis=0) @ rates[:, tanks:nodes] * (leans == 0)
        self._at_last = sums[-2] @ rates[:, nodes:]
        self._leans, self._at_worst = leans, sums[-2] @ rates[:, tanks:nodes] * leans
        self._of_tanks = [(n, g.members[0]) for n, g in enumerate(gauges, tanks + 2) if g.of_tank]
        self.slopes: Floats = self._with_levels(np.hstack([kept, sums[-1] @ rates[:, tanks:]]))

    def over_step(self, rates: Floats) -> Floats:
        """From effects at fixed levels to effects while the levels move."""
        tanks, effects = len(self._at_end), rates.copy()
        effects[:, :tanks] = rates[:, :tanks] @ self._at_end
        effects[:, tanks : self.nodes] += rates[:, :tanks] @ self._on_average
        if self._leans.any():
            worsening = (rates[:, :tanks] @ self._at_worst).clip(0)
            effects[:, tanks : self.nodes] += self._leans * worsening
        # A step's lowest pressure comes at its first hydraulic step or its last.
        effects[:, self.nodes :] += np.minimum(rates[:, :tanks] @ self._at_last, 0).clip(
            -_MOST_FALL_M
        )
        return self._with_levels(effects)

    def _with_levels(self, rows: Floats) -> Floats:
        """A gauge on a tank moves as its level does."""
        for column, tank in self._of_tanks:
            rows[:, column] = rows[:, tank]
        return rows


class Probe:
    def __init__(
        self, search: Search, simulator: Simulator, k: int, start: State, commands: Floats
    ) -> None:
        """Measures the response to levels under `commands`."""
        self._search, self._simulator, self._k, self._start = search, simulator, k, start
        self._period, objective = search.problem.periods[k], search.objective
        heights_m = objective.top_m - objective.empty_m
        downwards = start.levels_m > objective.top_m - heights_m / 2
        nudges_m = _NUDGE * np.maximum(heights_m, 0.1) * np.where(downwards, -1, 1)
        shifts_m = np.vstack([np.zeros(len(nudges_m)), np.diag(nudges_m)])
        answers = self.ask(np.tile(commands, (len(shifts_m), 1)), shifts_m)
        self.rates, self.cut_off = answers.rates[0], float(answers.cut_off[0])
        slopes = (answers.rates[1:] - self.rates) / nudges_m[:, None]
        slopes[(answers.cut_off[1:] != self.cut_off) | np.isinf(self.cut_off)] = 0.0
        step_s = min(self._period.longest_step_s or np.inf, simulator.hydraulic_step_s)
        gauges = search.rules.gauges
        slopes[:, [n for n, gauge in enumerate(gauges, len(slopes) + 2) if gauge.counts]] = 0.0
        self.response = Response(slopes, max(round(self._period.duration_s / step_s), 1), gauges)

    def ask(self, commands: Floats, shifts_m: Floats | float = 0.0) -> Answers:
        search, period, count = self._search, self._period, len(commands)
        middle_s = period.model_time_s + period.duration_s // 2
        levels_m = np.tile(self._start.levels_m, (count, 1)) + shifts_m
        assert self._start.link_states is not None
        result = self._simulator.branch(
            [replace(period, model_time_s=middle_s, duration_s=_PROBE_S, longest_step_s=None)]
            * count,
            commands,
            levels_m,
            np.tile(self._start.link_states, (count, 1)),
        )
        margins_m = clearances_m(search, result)
        margins_m[result.failed] = -DEEPEST_M
        scale, prices = period.duration_s / _PROBE_S, search.problem.prices_per_kwh[self._k]
        cost = scale * result.energy_kwh @ prices / search.cost_scale
        power_kw = result.energy_kwh.sum(axis=1) * 3600 / _PROBE_S
        rises_m, readings = result.levels_m - levels_m, search.rules.readings(result, levels_m)
        detail = result.detail
        return Answers(
            np.column_stack([scale * rises_m, cost, power_kw, readings, margins_m]),
            np.where(result.failed, np.inf, (margins_m <= -DEEPEST_M).sum(axis=1)),
            scale * result.pumped_m3,
            period.duration_s * detail.flows_m3s[detail.first_steps] if detail else rises_m[:, :0],
        )

    def effects(self, commands: Floats) -> Floats:
        """Of each row of commands over the whole step."""
        return self.response.over_step(self.ask(commands).rates)
