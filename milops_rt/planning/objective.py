"""What a search minimises: a list of named terms, in days' bills, each with its rank.

The ranking of schedules, the MILPs and the beam all take their limits and prices from here. A new
limit or price on levels is one more entry in `level_terms`. One on flows, power or pressure is a
site rule, which comes in through the rulebook.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from milops_rt.arrays import Bools, Floats, Ints
from milops_rt.limits import weights
from milops_rt.limits.breaches import Rank, rank_of
from milops_rt.limits.judging import switching_breaches
from milops_rt.limits.margins import Margins
from milops_rt.limits.rulebook import Rulebook
from milops_rt.limits.weights import INSIDE, RANGE_M
from milops_rt.network.outcome import Outcome
from milops_rt.planning.closed_loop import WORTH, LiveTerms
from milops_rt.site.model import Site
from milops_rt.site.problem import Problem
from milops_rt.site.schedule import Schedule

DAY_COST = 100.0
"""What a day's bill is worth in a MILP, whose solver has tolerances of its own."""
SHORTFALL_PER_M = weights.SUPPLY / RANGE_M
WORST_SHORTFALL_M = 100.0  # a node that is cut off reads -10⁷ m
_CLEAR_M = 2.0  # a pump that is further than this inside its margin is simply clear
_URGENCY, _SOON_S = 5.0, 7200  # times as much in the first hours, which later plans cannot mend
_SUNK = 10.0  # tank heights, which is out of any step's reach
_IDLE_STEP = 1e-3  # EPANET shuts a pump that cannot lift, at no cost; a real one would overheat
_SUPPLY, _PUMP_FLOW, _STARTS = rank_of("supply"), rank_of("pump_flow"), rank_of("starts")

Steps = int | slice


@dataclass(frozen=True, eq=False)
class LevelTerm:
    """`Σ price × max(sign × (at − level), 0)`. Arrays are by step and tank."""

    name: str
    rank: Rank
    sign: int
    """1 for a floor, −1 for a ceiling."""
    at_m: Floats
    prices: Floats

    def cost(self, levels_m: Floats, steps: Steps = slice(None)) -> Floats:
        """For rows of levels, all of one step or one for each."""
        beyond_m = self.at_m[steps] - levels_m if self.sign > 0 else levels_m - self.at_m[steps]
        return _total(np.maximum(beyond_m, 0.0) * self.prices[steps])


class Objective:
    """For one problem. Limits are by tank or node, with their tolerances applied."""

    def __init__(
        self, site: Site, problem: Problem, scale: float = 1.0, live: LiveTerms | None = None
    ) -> None:
        """`scale` is about a day's bill, in currency."""
        self.site, self.problem, self.scale, self.live = site, problem, scale, live
        self.rules = Rulebook(site, problem, scale)
        units, tanks = site.network.units, site.network.tanks
        slack_m = INSIDE * weights.LEVEL_TOLERANCE * units.length_m
        touch_m = weights.TOUCHING * units.length_m / INSIDE
        bottoms_m = np.array([tank.min_level_m for tank in tanks])
        depths_m = _SUNK * np.array([tank.height_m for tank in tanks])
        sunk_m = depths_m * [tank.may_empty for tank in site.tanks]
        self.may_fill = np.array([tank.may_fill for tank in site.tanks], dtype=bool)
        self.top_m = np.array([tank.max_level_m for tank in tanks])
        self.empty_m = bottoms_m + touch_m - sunk_m
        low_m = np.array([tank.min_level_m - slack_m for tank in site.tanks]) - sunk_m
        self.low_m = np.maximum(low_m, self.empty_m)
        high_m = np.minimum([t.max_level_m + slack_m for t in site.tanks], self.top_m - touch_m)
        self.high_m = np.where(self.may_fill, np.inf, high_m)
        self.final_m = np.array([tank.final_level_m - slack_m for tank in site.tanks])
        self.final_m -= (self.final_m < bottoms_m) * sunk_m
        if live and live.water:
            self.final_m = self.empty_m - depths_m
        self.floors_m = site.floors_m - INSIDE * weights.PRESSURE_TOLERANCE * units.pressure_m
        self.margins = live.margins if live else Margins.given(site, problem)

    @cached_property
    def level_terms(self) -> list[LevelTerm]:
        """Those of every step. A site has the same ones in every problem, as with `end_terms`."""
        site, hours = self.site, self.problem.hours[:, None]
        bands_m = np.minimum(self.high_m, self.top_m) - self.low_m
        low_m, high_m = self.margins.within(self.problem, bands_m)
        supply, band = (hours * weights.per_metre(site, w) for w in (weights.SUPPLY, weights.BAND))
        margin, every = hours * weights.margins_per_metre(site), np.zeros(band.shape)
        near = weights.NEAR_EDGE * margin * (self.problem.offsets_s < 3600)[:, None]
        return [
            LevelTerm("empty", rank_of("empty"), 1, every + self.empty_m, supply),
            LevelTerm("below_band", rank_of("low"), 1, every + self.low_m, band),
            LevelTerm("above_band", rank_of("high"), -1, every + self.high_m, band),
            LevelTerm("low_margin", Rank.MARGIN, 1, self.low_m + low_m, margin * (low_m > 0)),
            LevelTerm("high_margin", Rank.MARGIN, -1, self.high_m - high_m, margin * (high_m > 0)),
            LevelTerm("near_bottom", Rank.MARGIN, 1, self.low_m + low_m / 2, near * (low_m > 0)),
            LevelTerm("near_top", Rank.MARGIN, -1, self.high_m - high_m / 2, near * (high_m > 0)),
        ]

    @cached_property
    def end_terms(self) -> list[LevelTerm]:
        """Floors at the horizon's end: the final levels, then the value of the water left."""
        tiers = np.zeros((len(WORTH), len(self.final_m)))
        knees_m, values = (self.live and self.live.water) or (tiers + self.final_m, tiers)
        final = weights.per_metre(self.site, weights.FINAL)
        return [
            LevelTerm("final", rank_of("final"), 1, self.final_m[None], final[None]),
            *(
                LevelTerm(f"water_{n}", Rank.MONEY, 1, knees_m[[n]], values[[n]] / self.scale)
                for n in range(len(WORTH))
            ),
        ]

    def step_terms(
        self, outcome: Outcome, starts_m: Floats, steps: Steps = slice(None)
    ) -> Iterator[tuple[str, Rank, Floats]]:
        """By row, for the terms that one step settles. Rows are of one step, or one for each."""
        lowest_m, highest_m, ends_m = (
            outcome.lowest_levels_m,
            outcome.highest_levels_m,
            outcome.levels_m,
        )
        for term in self.priced_levels:
            worst_m = lowest_m if term.sign > 0 else highest_m
            if term.rank >= Rank.MARGIN:  # the level that a step starts from was the last one's
                worst_m = np.where(term.sign * (starts_m - worst_m) > 0, worst_m, ends_m)
            yield term.name, term.rank, term.cost(worst_m, steps)
        clear_m, nodes = self.clearances_m(outcome), len(self.floors_m)
        short_m = np.minimum(-clear_m[:, :nodes].min(axis=1, initial=0.0), WORST_SHORTFALL_M)
        short_m[outcome.failed], price = 2 * WORST_SHORTFALL_M, self.shortfall_prices[steps]
        yield "pressure", _SUPPLY, price * short_m
        off_range_m = _total(np.maximum(-clear_m[:, nodes:], 0.0)) * ~outcome.failed
        yield "pump_flow", _PUMP_FLOW, price * off_range_m
        if self.live:
            yield "clearance_margin", Rank.MARGIN, self.clearance_margin_cost(clear_m, steps)
        costs = outcome.energy_kwh * self.problem.prices_per_kwh[steps]
        yield "energy", Rank.MONEY, _total(costs) / self.scale

    def terms(self, schedule: Schedule, outcome: Outcome) -> Iterator[tuple[str, Rank, float]]:
        """All of them, for a schedule and its simulation."""
        site, problem, scale = self.site, self.problem, self.scale
        starts_m = np.vstack([problem.state.levels_m, outcome.levels_m[:-1]])
        for name, rank, by_step in self.step_terms(outcome, starts_m):
            yield name, rank, float(by_step.sum())
        for term in self._priced_ends:
            yield term.name, term.rank, float(term.cost(outcome.levels_m[-1], 0))
        for rank, value in self.rules.penalties(outcome).items() if self.rules else ():
            yield f"rules_{rank.name.lower()}", rank, value / (scale if rank is Rank.MONEY else 1)
        if any(pump.restricts_switching for pump in site.pumps):
            forced = problem.all_forced(site)[schedule.rows]
            broken = switching_breaches(
                site, schedule.steps, schedule.pieces, problem.histories, forced
            )
            yield "switching_limits", _STARTS, weights.EXTRA_START * len(broken)
        if self.start_prices.any():
            on = np.vstack([schedule.on_before(site), schedule.pieces > 0])[:, : len(site.pumps)]
            yield "starts", Rank.MONEY, float((on[1:] > on[:-1]).sum(axis=0) @ self.start_prices)
        if self.live:
            changed = (schedule.prevailing()[: len(self.live.promised)] > 0) != self.live.promised
            price = site.config.control.change_cost_percent / 100
            yield "changes", Rank.MONEY, price * int(changed.any(axis=0).sum())
        yield "idle", Rank.MONEY, _IDLE_STEP * int(self.idle(schedule, outcome).sum())

    @cached_property
    def priced_levels(self) -> list[LevelTerm]:
        return [term for term in self.level_terms if term.prices.any()]

    @cached_property
    def _priced_ends(self) -> list[LevelTerm]:
        return [term for term in self.end_terms if term.prices.any()]

    def end_cost(self, levels_m: Floats) -> Floats:
        return np.asarray(sum(term.cost(levels_m, 0) for term in self._priced_ends))

    @cached_property
    def start_prices(self) -> Floats:
        """By scheduled pump."""
        own = np.array([pump.start_cost for pump in self.site.pumps])
        return np.asarray((own + (self.live.start_prices if self.live else 0.0)) / self.scale)

    @cached_property
    def shortfall_prices(self) -> Floats:
        """By step: of each metre by which a clearance is below zero."""
        return SHORTFALL_PER_M * self.problem.hours

    def clearances_m(self, outcome: Outcome) -> Floats:
        """By row: each watched node's pressure above its floor, then how far inside its range of
        flow each set of equal pumps stays, with its run-out flow counted as `RANGE_M`.

        A pump's end with the narrower margin is shifted, so that one margin serves for both.
        """
        per_m3s, margins_m, wanted_m = self._pump_scales
        ends_m = np.multiply(self.site.flow_clearances_m3s(outcome), per_m3s)
        if self.live:
            ends_m += (wanted_m - margins_m[:, None]) * (ends_m >= 0)
        pumps_m = np.maximum(np.minimum(ends_m.min(axis=0), wanted_m + _CLEAR_M), -RANGE_M)
        return np.hstack(
            [outcome.lowest_pressures_m - self.floors_m, self._least_of_equals(pumps_m)]
        )

    @cached_property
    def clearance_margins_m(self) -> Floats:
        """By step and clearance, as are their prices."""
        pressure_m, pumps_m = self.margins.pressure_m, self._pump_scales[2][None]
        return np.hstack([pressure_m, self._least_of_equals(pumps_m).repeat(len(pressure_m), 0)])

    @cached_property
    def clearance_prices(self) -> Floats:
        hours = self.problem.hours * np.where(self.problem.offsets_s < _SOON_S, _URGENCY, 1.0)
        return np.asarray(
            weights.OTHER_MARGIN * hours[:, None] / self.clearance_margins_m.clip(0.3)
        )

    def clearance_margin_cost(
        self, clear_m: Floats, steps: Steps, columns: Ints | slice = slice(None)
    ) -> Floats:
        wanted_m = self.clearance_margins_m[steps, columns]
        return _total(
            np.clip(wanted_m - clear_m, 0, wanted_m) * self.clearance_prices[steps, columns]
        )

    def broken_m(self, outcome: Outcome) -> Floats:
        """By step and tank: how far it leaves its band, or falls short of its final level."""
        out_m = np.maximum(
            self.low_m - outcome.lowest_levels_m, outcome.highest_levels_m - self.high_m
        )
        out_m[-1] = np.maximum(out_m[-1], self.final_m - outcome.levels_m[-1])
        return np.asarray(out_m.clip(0))

    def idle(self, schedule: Schedule, outcome: Outcome) -> Bools:
        """By step and column: a pump is on by choice, and lifts nothing in the whole step."""
        forced, columns = self.problem.forced, self.site.pump_columns
        idle = np.zeros(schedule.commands.shape, dtype=bool)
        idle[:, : len(columns)] = outcome.pumped_m3[:, columns] < 1e-3
        return idle & (schedule.commands > 0) & (forced is None or np.isnan(forced))

    @cached_property
    def _pump_scales(self) -> tuple[Floats, Floats, Floats]:
        """By pump: metres for each m³/s, the margins at both ends, and the wider of those."""
        per_m3s = np.array([RANGE_M / pump.flow.size_m3s for pump in self.site.pumps])
        margins_m = self.margins.pump_m3s * per_m3s
        return per_m3s, margins_m, margins_m.max(axis=0)

    @cached_property
    def _equals(self) -> tuple[Ints, Ints]:
        groups = self.site.equal_pumps
        order = np.array([n for equal in groups for n in equal], dtype=np.int64)
        return order, np.cumsum([0, *map(len, groups)])[:-1]

    def _least_of_equals(self, values: Floats) -> Floats:
        order, firsts = self._equals
        return np.minimum.reduceat(values.take(order, 1), firsts, axis=1)


def by_rank(terms: Iterable[tuple[str, Rank, Floats | float]]) -> tuple[float, ...]:
    totals = [0.0] * len(Rank)
    for _, rank, value in terms:
        totals[rank] += value if isinstance(value, float) else float(value.sum())
    return tuple(totals)


def _total(amounts: Floats) -> Floats:
    total: Floats = amounts @ np.ones(amounts.shape[-1])  # sooner than a sum, for short rows
    return total
