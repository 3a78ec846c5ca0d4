"""A price on a reading."""

from dataclasses import dataclass

import numpy as np

from milops_rt.arrays import Floats, Ints
from milops_rt.limits.terms.term import Places, Term
from milops_rt.solvers.model import Model


@dataclass(eq=False, kw_only=True)
class Charge(Term):
    """`Σ price[k] · reading[k] + constant`, straight into the objective."""

    prices: Floats
    constant: float = 0.0

    def penalty(self, readings: Floats) -> float:
        return float(self.prices @ readings[:, 0]) + self.constant

    def lay(self, model: Model, gauges: Ints) -> Places:
        none = np.zeros(0, dtype=np.int64)
        one = model.add_columns(f"{self.name}_constant", 1, lower=1, upper=1)
        return Places(none, one, none, gauges)

    def write(
        self, model: Model, places: Places, reference: Floats, back_off: Floats, worth: float
    ) -> None:
        model.cost[places.gauges[:, 0]] += worth * self.prices
        model.cost[places.slacks] = worth * self.constant

    def step(self, k: int, carried: Floats, low: Floats, high: Floats) -> tuple[Floats, Floats]:
        return carried, self.prices[k] * low[:, 0]
