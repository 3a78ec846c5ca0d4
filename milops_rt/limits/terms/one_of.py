"""A choice among listed combinations."""

from dataclasses import dataclass

import numpy as np

from milops_rt.arrays import Floats, Ints
from milops_rt.limits.terms.term import Places, Term
from milops_rt.solvers.model import Model


@dataclass(eq=False, kw_only=True)
class OneOf(Term):
    """`reading[k] = Σ pick[k, c] · point[c] + over − under` and `Σ pick[k] = 1`."""

    points: Floats
    """By combination and gauge. They are the same in every problem."""
    price: float

    def penalty(self, readings: Floats) -> float:
        return float(self.step(0, readings, readings, readings)[1].sum())

    def lay(self, model: Model, gauges: Ints) -> Places:
        periods, count = gauges.shape
        # Where readings are 0 or 1, no blend of other points equals one, so picks need no binaries.
        picks = model.add_columns(
            f"{self.name}_pick", periods, len(self.points), upper=1, integer=self.points.max() > 1
        )
        one = model.add_rows(f"{self.name}_one", periods, lower=1, upper=1)
        model.add_terms(one[:, None], picks)
        rows = model.add_rows(self.name, periods, count, lower=0, upper=0)
        slacks = model.add_columns(f"{self.name}_excess", 2, periods, count)
        model.add_terms(rows, gauges)
        model.add_terms(rows, slacks, np.array([1, -1])[:, None, None])
        coefficients = model.add_terms(rows[:, None], picks[..., None], -self.points)
        return Places(rows, slacks, coefficients, gauges)

    def write(
        self, model: Model, places: Places, reference: Floats, back_off: Floats, worth: float
    ) -> None:
        model.cost[places.slacks] = worth * self.price

    def step(self, k: int, carried: Floats, low: Floats, high: Floats) -> tuple[Floats, Floats]:
        gaps = np.maximum(low[:, None] - self.points, self.points - high[:, None]).clip(0)
        return carried, self.price * gaps.sum(axis=2).min(axis=1).round(6)
