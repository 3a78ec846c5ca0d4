"""Tank bands, margins and final levels, all soft."""

import numpy as np

from milops_rt.arrays import Bools, Floats, Ints
from milops_rt.limits.weights import (
    BAND_PER_M,
    EMPTY_PER_M,
    FINAL_PER_M,
    MARGIN_PER_M,
)
from milops_rt.planning.blocks.weights import DAY_COST
from milops_rt.planning.closed_loop.water_value import TIERS
from milops_rt.planning.search import Candidate, Search
from milops_rt.site.model import Site
from milops_rt.solvers.model import INF, Model


class TankLimitRows:
    """`low + margin ≤ level + Σ below − Σ above ≤ high − margin`, and `level[last] ≥ final`.

    The slacks on each side fill in order of their price: the margin, then the band, and below
    that the depth by which the tank would be more than empty.
    """

    def __init__(self, model: Model, site: Site, levels: Ints) -> None:
        """`levels` are the columns of each step's end level in metres, by step and tank."""
        self._model = model
        steps, tanks = len(levels), [tank.id for tank in site.tanks]
        self._band = model.add_rows("tank_band", steps, tanks)
        model.add_terms(self._band, levels)

        def slack(name: str, price: float, sign: float) -> Ints:
            columns = model.add_columns(name, steps, tanks, cost=DAY_COST * price)
            model.add_terms(self._band, columns, sign)
            return columns

        self._low_margin = slack("low_margin_used", MARGIN_PER_M, 1)
        self._below_band = slack("below_band", BAND_PER_M, 1)
        below_empty = slack("below_empty", BAND_PER_M + EMPTY_PER_M, 1)
        self._high_margin = slack("high_margin_used", MARGIN_PER_M, -1)
        self._below = (self._low_margin, self._below_band, below_empty)
        self._above = (self._high_margin, slack("above_band", BAND_PER_M, -1))
        self._final = model.add_rows("final_level", tanks)
        self._short = short = model.add_columns("below_final", tanks)
        model.add_terms(self._final, levels[-1])
        model.add_terms(self._final, short)
        # Where the water left has a value: a surplus, then each tier of shortfall.
        self._valued = model.add_columns("valued_water", 1 + TIERS, tanks, upper=0)
        model.add_terms(self._final, self._valued[0], -1)
        model.add_terms(self._final, self._valued[1:])

    def within_steps(
        self, model: Model, steps: Ints, tanks: Ints, ceilings: Bools, fixed_m: Floats
    ) -> Ints:
        """Rows in a copy of the model, each of which holds `fixed_m + …` to one side of a band.

        They share their step's slacks, so that a step pays for its worst moment alone.
        """
        band = self._band[steps, tanks]
        lower = np.where(ceilings, -INF, model.row_lower[band] - fixed_m)
        upper = np.where(ceilings, model.row_upper[band] - fixed_m, INF)
        rows = model.add_rows("band_within_step", len(band), lower=lower, upper=upper)
        for slacks, chosen, sign in ((self._below, ~ceilings, 1), (self._above, ceilings, -1)):
            model.add_terms(rows[chosen], np.array(slacks)[:, steps[chosen], tanks[chosen]], sign)
        return rows

    def cap_penalties(self, most_per_m: Floats | float) -> None:
        """By tank, on its band and its final level, until the next `update`."""
        cost, band = self._model.cost, DAY_COST * np.minimum(BAND_PER_M, most_per_m)
        cost[self._below_band] = cost[self._above[1]] = band
        cost[self._short] = DAY_COST * np.minimum(FINAL_PER_M, most_per_m)

    def update(
        self, search: Search, reference: Candidate | None = None, back_off_m: Floats | float = 0.0
    ) -> None:
        """Allow for how far `reference` swings inside steps, and keep `back_off_m` further in."""
        model, bounds = self._model, search.bounds
        self.cap_penalties(np.inf)
        back_off_m = np.broadcast_to(back_off_m, self._band.shape)
        dip_m = rise_m = np.zeros(self._band.shape)
        if reference is not None:
            outcome = reference.outcome
            ends_m = np.stack(
                [np.vstack([search.state.levels_m, outcome.levels_m[:-1]]), outcome.levels_m]
            )
            dip_m = np.maximum(ends_m.min(axis=0) - outcome.lowest_levels_m, 0)
            rise_m = np.maximum(outcome.highest_levels_m - ends_m.max(axis=0), 0)
        low_m = bounds.low_m + bounds.low_margins_m + dip_m + back_off_m
        high_m = bounds.high_m - bounds.high_margins_m - rise_m - back_off_m
        model.row_lower[self._band] = np.minimum(low_m, high_m)
        model.row_upper[self._band] = high_m
        model.upper[self._low_margin] = bounds.low_margins_m
        model.upper[self._high_margin] = bounds.high_margins_m
        model.upper[self._below_band] = bounds.low_m - bounds.empty_m
        model.row_lower[self._final] = np.minimum(bounds.final_m + back_off_m[-1], bounds.top_m)
        model.upper[self._valued] = 0.0
        if water := bounds.water:
            model.row_lower[self._final] = water.knees_m[0]
            values_per_m = water.surplus_per_m + np.cumsum(water.slopes_per_m, axis=0)
            model.cost[self._valued] = DAY_COST * np.vstack([-water.surplus_per_m, values_per_m])
            model.upper[self._valued] = INF
            model.upper[self._valued[1:-1]] = -np.diff(water.knees_m, axis=0)
