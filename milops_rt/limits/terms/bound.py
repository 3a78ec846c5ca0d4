"""A limit in each period."""

from dataclasses import dataclass

import numpy as np

from milops_rt.arrays import Floats, Ints
from milops_rt.limits.terms.term import Places, Term
from milops_rt.solvers.model import Model


@dataclass(eq=False, kw_only=True)
class Bound(Term):
    """`sign · reading[k] − excess[k] ≤ sign · limit[k]`, with a price on each excess."""

    sign: int
    """1 for a ceiling, −1 for a floor."""
    limits: Floats
    """Infinite in the periods that have none."""
    prices: Floats | float
    size: float = 0.0

    def penalty(self, readings: Floats) -> float:
        return float((self.prices * (self.sign * (readings[:, 0] - self.limits)).clip(0)).sum())

    def lay(self, model: Model, gauges: Ints) -> Places:
        rows = model.add_rows(self.name, len(gauges))
        slacks = model.add_columns(f"{self.name}_excess", len(gauges))
        model.add_terms(rows, slacks, -1)
        return Places(rows, slacks, model.add_terms(rows, gauges[:, 0], self.sign), gauges)

    def write(
        self, model: Model, places: Places, reference: Floats, back_off: Floats, worth: float
    ) -> None:
        model.row_upper[places.rows] = self.sign * self.limits - back_off * self.size
        # A reward for an excess is not convex, so the model leaves it out.
        model.cost[places.slacks] = worth * np.maximum(self.prices, 0)

    def step(self, k: int, carried: Floats, low: Floats, high: Floats) -> tuple[Floats, Floats]:
        excess = self.sign * ((low if self.sign > 0 else high)[:, 0] - self.limits[k])
        price = self.prices[k] if isinstance(self.prices, np.ndarray) else self.prices
        return carried, price * excess.clip(0)

    def clearance(self, k: int, carried: Floats, readings: Floats, strides: Floats) -> Floats:
        if not self.size:
            return readings[:, :0]
        return np.asarray(self.sign * (self.limits[k] - readings) / strides)
