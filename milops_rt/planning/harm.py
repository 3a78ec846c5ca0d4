"""How bad a schedule is: the ranked limits as numbers.

Weights are multiples of a day's pumping cost. They steer the MILP and the searches; the plan that
is returned is chosen strictly by rank (`Candidate.rank`).
"""

import numpy as np

from milops_rt.arrays import Floats, Ints
from milops_rt.limits.weights import (
    BAND_PER_M,
    EMPTY_PER_M,
    FINAL_PER_M,
    INSIDE,
    LEVEL_TOLERANCE,
    MARGIN_PER_M,
    PRESSURE_PER_M,
    PRESSURE_TOLERANCE,
    TOUCHING,
)
from milops_rt.network.outcome import Outcome
from milops_rt.planning.closed_loop.terms import ClosedLoopTerms
from milops_rt.site.model import Site
from milops_rt.site.problem import Problem

PRESSURE_MARGIN = 0.02  # for using all of one node's margin for an hour
_URGENCY, _SOON_S = 5.0, 7200  # times as much in the first hours, which later plans cannot mend

WORST_SHORTFALL_M = 100.0  # a node that is cut off reads -10⁷ m
RANGE_M = 20.0  # a pump's whole range of flow counts as this much pressure
_CLEAR_M = 2.0  # a pump that is further than this inside its range and margin is simply clear
_SUNK = 10.0  # tank heights


class Bounds:
    """The limits of one problem as arrays by tank or node, with their tolerances applied."""

    def __init__(self, site: Site, problem: Problem, terms: ClosedLoopTerms | None = None) -> None:
        units, tanks = site.network.units, site.network.tanks
        slack_m = INSIDE * LEVEL_TOLERANCE * units.length_m
        touch_m = TOUCHING * units.length_m / INSIDE
        self.may_fill = np.array([tank.may_fill for tank in site.tanks], dtype=bool)
        self.top_m = np.array([tank.max_level_m for tank in tanks])
        # A tank that may stand empty has its limits put out of any step's reach.
        sunk_m = [t.may_empty * _SUNK * k.height_m for t, k in zip(site.tanks, tanks, strict=True)]
        self.empty_m = np.array([tank.min_level_m + touch_m for tank in tanks]) - sunk_m
        low_m = np.array([tank.min_level_m - slack_m for tank in site.tanks]) - sunk_m
        self.low_m = np.maximum(low_m, self.empty_m)
        high_m = np.minimum([t.max_level_m + slack_m for t in site.tanks], self.top_m - touch_m)
        self.high_m = np.where(self.may_fill, np.inf, high_m)
        self.final_m = np.array([tank.final_level_m - slack_m for tank in site.tanks])
        self.final_m -= (self.final_m < [tank.min_level_m for tank in tanks]) * np.array(sunk_m)
        self.floors_m = site.floors_m - INSIDE * PRESSURE_TOLERANCE * units.pressure_m
        shape = (len(problem.steps), len(tanks))
        margins_m = np.zeros(shape) if problem.margins_m is None else problem.margins_m
        low_m, high_m = (terms.margins.low_m, terms.margins.high_m) if terms else (margins_m,) * 2
        widest_m = (np.minimum(self.high_m, self.top_m) - self.low_m) / 3
        reserves_m = 0.0 if problem.reserves_m is None else problem.reserves_m
        self.low_margins_m = np.broadcast_to(np.clip(low_m + reserves_m, 0, widest_m), shape)
        self.high_margins_m = np.broadcast_to(np.clip(high_m, 0, widest_m), shape)
        self.pressure_margins_m = np.zeros((len(problem.steps), len(self.floors_m)))
        """By step and watched node, as are the prices of using them."""
        self.water = terms.water if terms else None
        if terms:
            self.pressure_margins_m = terms.margins.pressure_m
        self._site, flows = site, [pump.flow for pump in site.pumps]
        self._m_per_m3s = np.array([RANGE_M / flow.size_m3s for flow in flows])
        self._pump_margins_m = np.reshape([flow.margins_m3s for flow in flows], (-1, 2)).T
        self._pump_margins_m *= self._m_per_m3s * bool(terms)
        self._pump_order = [n for equal in site.equal_pumps for n in equal]
        self._pump_firsts = np.cumsum([0, *map(len, site.equal_pumps)])[:-1]
        wanted_m = self._of_equal_pumps(self._pump_margins_m.max(axis=0)[None])
        self.pressure_margins_m = np.hstack([self.pressure_margins_m, wanted_m.repeat(shape[0], 0)])
        urgency = np.where(problem.offsets_s < _SOON_S, _URGENCY, 1.0)[:, None]
        self.pressure_prices = (
            PRESSURE_MARGIN * urgency * site.step_s / 3600 / self.pressure_margins_m.clip(0.3)
        )
        if self.water:
            self.final_m = self.empty_m - _SUNK * np.array([tank.height_m for tank in tanks])

    def clearances_m(self, outcome: Outcome) -> Floats:
        """By row: each watched node's pressure above its floor, then `pump_clearances_m`."""
        above_m = outcome.lowest_pressures_m - self.floors_m
        return np.hstack([above_m, self.pump_clearances_m(outcome)])

    def pump_clearances_m(self, outcome: Outcome) -> Floats:
        """By row and set of equal pumps: how far inside their range of flow they stay.

        The end with the narrower margin is stretched, so that one margin serves for both.
        """
        margins_m, ends_m = self._pump_margins_m, []
        wanted_m = margins_m.max(axis=0)
        for end_m3s, margin_m in zip(
            self._site.flow_clearances_m3s(outcome), margins_m, strict=True
        ):
            end_m = end_m3s * self._m_per_m3s
            ends_m.append(end_m + (wanted_m - margin_m) * (end_m >= 0))
        return self._of_equal_pumps(np.minimum(*ends_m).clip(-RANGE_M, wanted_m + _CLEAR_M))

    def _of_equal_pumps(self, values: Floats) -> Floats:
        return np.minimum.reduceat(values[:, self._pump_order], self._pump_firsts, axis=1)

    def range_harm(self, outcome: Outcome) -> Floats:
        """By row: how far pumps run outside their range of flow."""
        return PRESSURE_PER_M * _excess(-self.pump_clearances_m(outcome)) * ~outcome.failed

    def supply_harm(self, outcome: Outcome) -> Floats:
        """By row: the worst pressure shortfall, and how far tanks go below empty."""
        short_m = (self.floors_m - outcome.lowest_pressures_m).max(axis=1, initial=0.0)
        short_m = np.where(
            outcome.failed, 2 * WORST_SHORTFALL_M, short_m.clip(0, WORST_SHORTFALL_M)
        )
        return PRESSURE_PER_M * short_m + self.empty_harm(outcome.lowest_levels_m)

    def empty_harm(self, lowest_m: Floats) -> Floats:
        return EMPTY_PER_M * _excess(self.empty_m - lowest_m)

    def band_harm(self, lowest_m: Floats, highest_m: Floats) -> Floats:
        return BAND_PER_M * (_excess(self.low_m - lowest_m) + _excess(highest_m - self.high_m))

    def final_harm(self, levels_m: Floats) -> Floats:
        return FINAL_PER_M * _excess(self.final_m - levels_m)

    def broken_m(self, outcome: Outcome) -> Floats:
        """By tank: how far it leaves its band at worst, or falls short of its final level."""
        low_m, high_m = outcome.lowest_levels_m.min(axis=0), outcome.highest_levels_m.max(axis=0)
        misses_m = [self.low_m - low_m, high_m - self.high_m, self.final_m - outcome.levels_m[-1]]
        return np.asarray(np.max(misses_m, axis=0).clip(0))

    def end_cost(self, levels_m: Floats) -> Floats:
        """Of the levels at the horizon's end: a final level's harm, or the water's value."""
        return self.water.cost(levels_m) if self.water else self.final_harm(levels_m)

    def pressure_margin_cost(
        self, above_floors_m: Floats, steps: int | slice, nodes: Ints | slice = slice(None)
    ) -> Floats:
        wanted_m, prices = self.pressure_margins_m[steps, nodes], self.pressure_prices[steps, nodes]
        total: Floats = (np.clip(wanted_m - above_floors_m, 0, wanted_m) * prices).sum(axis=-1)
        return total

    def margin_harm(self, levels_m: Floats, steps: int | slice | Ints = slice(None)) -> Floats:
        return MARGIN_PER_M * _excess(self.margins_used_m(levels_m, steps))

    def margins_used_m(self, levels_m: Floats, steps: int | slice | Ints) -> Floats:
        low_m, high_m = self.low_margins_m[steps], self.high_margins_m[steps]
        below_m = low_m - np.maximum(levels_m - self.low_m, 0)
        above_m = high_m - np.maximum(self.high_m - levels_m, 0)
        return np.asarray(np.maximum(below_m, above_m).clip(0))


def _excess(amounts: Floats) -> Floats:
    total: Floats = np.maximum(amounts, 0.0) @ np.ones(amounts.shape[-1])
    return total
