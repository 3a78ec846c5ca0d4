"""A least difference between the highest and the lowest reading of a day."""

from dataclasses import dataclass

import numpy as np

from milops_rt.arrays import Bools, Floats, Ints
from milops_rt.limits.terms.term import Places, Prospect, Term
from milops_rt.solvers.model import Model

_UP_AND_DOWN = np.array([1.0, -1.0])


@dataclass(eq=False, kw_only=True)
class Spread(Term):
    """`crest[a] − trough[b] + short ≥ need`. The gauges are a crest and a trough.

    That is not convex, so the rows take `a` and `b` where the reference has its extremes. A beam
    search follows the extremes themselves, and so can move them.
    """

    days: Bools
    """By day and period."""
    needs: Floats
    """By day; 0 for none."""
    so_far: tuple[float, float]
    """The first day's highest and lowest reading before the problem's start."""
    price: float

    def penalty(self, readings: Floats) -> float:
        extremes = np.where(self.days[..., None], readings * _UP_AND_DOWN, -np.inf).max(axis=1)
        spreads = np.maximum(extremes, self._known()).sum(axis=1)
        return self.price * float((self.needs - spreads)[self.needs > 0].clip(0).sum())

    def lay(self, model: Model, gauges: Ints) -> Places:
        rows = model.add_rows(self.name, len(self.days))
        slacks = model.add_columns(f"{self.name}_short", len(self.days))
        model.add_terms(rows, slacks)
        return Places(rows, slacks, model.add_terms(rows[:, None, None], gauges, 0.0), gauges)

    def write(
        self, model: Model, places: Places, reference: Floats, back_off: Floats, worth: float
    ) -> None:
        model.coefficients[places.coefficients] = 0.0
        model.row_lower[places.rows] = -np.inf
        model.cost[places.slacks] = worth * self.price
        for day in np.flatnonzero(self.needs > 0).tolist():
            signed = np.where(self.days[day][:, None], reference * _UP_AND_DOWN, -np.inf)
            periods, known = signed.argmax(axis=0), self._known()[day]
            leads = known - signed.max(axis=0)
            if (leads > 0).all() and known.sum() < self.needs[day]:
                leads[leads.argmin()] = 0.0  # one end must be free to move
            free = np.flatnonzero(leads <= 0)
            model.coefficients[places.coefficients[day, periods[free], free]] = _UP_AND_DOWN[free]
            back_off_m = back_off[periods[free]].sum() / 2
            model.row_lower[places.rows[day]] = (
                self.needs[day] - known[leads > 0].sum() + back_off_m
            )

    def begin(self) -> Floats:
        return np.asarray(self._known()[0])

    def step(self, k: int, carried: Floats, low: Floats, high: Floats) -> tuple[Floats, Floats]:
        day = int(self.days[:, k].argmax())
        after = np.maximum(carried, np.column_stack([high[:, 0], -low[:, 1]]))
        if self.days[day, k + 1 :].any():
            return after, np.zeros(len(after))
        short = (self.needs[day] - after.sum(axis=1)).clip(0) * (self.needs[day] > 0)
        return np.full(after.shape, -np.inf), self.price * short

    def outlook(
        self, k: int, carried: Floats, prospect: Prospect, pull: float
    ) -> tuple[Floats | float, Floats]:
        day = int(self.days[:, k].argmax())
        later = prospect.readings[k + 1 :][self.days[day, k + 1 :]]
        if not len(later) or not self.needs[day]:
            return 0.0, carried[:, :0]
        spreads = np.maximum(carried, (later * _UP_AND_DOWN).max(axis=0)).sum(axis=1)
        stride = float(prospect.strides.mean())
        price = max(float(prospect.duals[day]), 0.2 * prospect.stride_cost / stride)
        # Once the swing is made, the extremes no longer tell two schedules apart.
        unmade = carried.sum(axis=1, keepdims=True) < self.needs[day]
        return price * (self.needs[day] - spreads).clip(0), unmade * carried / (4 * stride)

    def _known(self) -> Floats:
        """By day: the highest, and minus the lowest."""
        known = np.full((len(self.days), 2), -np.inf)
        known[0] = _UP_AND_DOWN * self.so_far
        return known
