"""The objective's terms on levels: bands, margins and what is left at the end."""

from collections.abc import Sequence

import numpy as np

from milops_rt.arrays import Bools, Floats, Ints
from milops_rt.limits.breaches import Rank
from milops_rt.planning.objective import DAY_COST, LevelTerm, Objective
from milops_rt.planning.search import Candidate, Search
from milops_rt.site.model import Site
from milops_rt.site.problem import blank_problem
from milops_rt.solvers.model import INF, Model


class TankLimitRows:
    """`floor ≤ level + Σ below − Σ above ≤ ceiling`, and `level[last] + Σ short ≥ the end's floor`.

    A row has the innermost of its limits. Each slack reaches from one limit to the next, and
    costs the prices of all that it has passed, so slacks fill in order.
    """

    def __init__(self, model: Model, site: Site, levels: Ints) -> None:
        """`levels` are the columns of each step's end level in metres, by step and tank."""
        self._model, tanks = model, [tank.id for tank in site.tanks]
        self._band = model.add_rows("tank_band", len(levels), tanks)
        self._final = model.add_rows("final_level", 1, tanks)
        model.add_terms(self._band, levels)
        model.add_terms(self._final, levels[-1])
        sides = (("below", self._band), ("above", self._band), ("below_final", self._final))
        self._slacks = []
        for (name, rows), terms in zip(
            sides, _sides(Objective(site, blank_problem(site))), strict=True
        ):
            self._slacks.append(model.add_columns(name, len(terms), len(rows), tanks))
            model.add_terms(rows, self._slacks[-1], terms[0].sign)

    def within_steps(
        self, model: Model, steps: Ints, tanks: Ints, ceilings: Bools, fixed_m: Floats
    ) -> Ints:
        """Rows in a copy of the model, each of which holds `fixed_m + …` to one side of a band.

        They share their step's slacks, so that a step pays for its worst moment alone.
        """
        band, (below, above, _) = self._band[steps, tanks], self._slacks
        lower = np.where(ceilings, -INF, model.row_lower[band] - fixed_m)
        upper = np.where(ceilings, model.row_upper[band] - fixed_m, INF)
        rows = model.add_rows("band_within_step", len(band), lower=lower, upper=upper)
        for slacks, chosen, sign in ((below, ~ceilings, 1), (above, ceilings, -1)):
            model.add_terms(rows[chosen], slacks[:, steps[chosen], tanks[chosen]], sign)
        return rows

    def price(self, objective: Objective, most_per_m: Floats | float = np.inf) -> list[Floats]:
        """Bands and final levels cost at most so much, by tank. Returns the rows' limits."""
        model, innermost_m = self._model, []
        for slacks, terms in zip(self._slacks, _sides(objective), strict=True):
            capped = [most_per_m if t.rank in (Rank.BAND, Rank.TARGET) else np.inf for t in terms]
            prices = np.array([np.minimum(t.prices, c) for t, c in zip(terms, capped, strict=True)])
            depths_m = np.array([-term.sign * term.at_m for term in terms])
            order = depths_m.argsort(axis=0, kind="stable")
            depths_m, prices = (np.take_along_axis(a, order, 0) for a in (depths_m, prices))
            model.cost[slacks] = DAY_COST * prices.cumsum(axis=0)
            model.upper[slacks[:-1]] = np.diff(np.nan_to_num(depths_m), axis=0)
            innermost_m.append(-terms[0].sign * depths_m[0])
        return innermost_m

    def update(self, search: Search, reference: Candidate, back_off_m: Floats | float) -> None:
        """Allow for how far `reference` swings inside steps, and keep `back_off_m` further in."""
        model, outcome = self._model, reference.outcome
        low_m, high_m, final_m = self.price(search.objective)
        back_off_m = np.broadcast_to(back_off_m, self._band.shape)
        starts_m = np.vstack([search.state.levels_m, outcome.levels_m[:-1]])
        dip_m = (np.minimum(starts_m, outcome.levels_m) - outcome.lowest_levels_m).clip(0)
        rise_m = (outcome.highest_levels_m - np.maximum(starts_m, outcome.levels_m)).clip(0)
        model.row_upper[self._band] = high_m = high_m - rise_m - back_off_m
        model.row_lower[self._band] = np.minimum(low_m + dip_m + back_off_m, high_m)
        model.row_lower[self._final] = np.minimum(final_m + back_off_m[-1], search.objective.top_m)


def _sides(objective: Objective) -> list[Sequence[LevelTerm]]:
    floors, ceilings = ([t for t in objective.level_terms if t.sign == sign] for sign in (1, -1))
    return [floors, ceilings, objective.end_terms]
