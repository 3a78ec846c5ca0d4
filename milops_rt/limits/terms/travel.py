"""A price on a level, and a reward for how far it moves."""

from dataclasses import dataclass

import numpy as np

from milops_rt.arrays import Floats
from milops_rt.limits.terms.charge import Charge
from milops_rt.limits.terms.term import Places, Prospect
from milops_rt.solvers.model import Model


@dataclass(eq=False, kw_only=True)
class Travel(Charge):
    """`Σ price[k] · reading[k] − reward · Σ |reading[k] − reading[k − 1]| + constant`.

    The reward is not convex, so the model takes each move to go the way that the reference's does.
    A beam search follows the moves themselves, and so can turn them.
    """

    reward: float
    first: float
    """The reading before the first period."""

    def penalty(self, readings: Floats) -> float:
        moved = np.abs(np.diff(readings[:, 0], prepend=self.first)).sum()
        return super().penalty(readings) - float(self.reward * moved)

    def write(
        self, model: Model, places: Places, reference: Floats, back_off: Floats, worth: float
    ) -> None:
        super().write(model, places, reference, back_off, worth)
        rewards = worth * self.reward * np.sign(np.diff(reference[:, 0], prepend=self.first))
        model.cost[places.gauges[:, 0]] += np.diff(rewards, append=0.0)
        model.cost[places.slacks] += rewards[0] * self.first

    def begin(self) -> Floats:
        return np.array([self.first])

    def step(self, k: int, carried: Floats, low: Floats, high: Floats) -> tuple[Floats, Floats]:
        moved = np.maximum(high - carried, carried - low)[:, 0]
        cost = self.prices[k] * low[:, 0] - self.reward * moved + self.constant * (k == 0)
        return (low + high) / 2, cost

    def outlook(
        self, k: int, carried: Floats, prospect: Prospect, pull: float
    ) -> tuple[Floats | float, Floats]:
        """A level that is further along the relaxation's next move has less of it left to make."""
        readings = prospect.readings[k : k + 2, 0]
        way = np.sign(readings[-1] - readings[0])
        return self.reward * way * (carried[:, 0] - readings[0]), carried[:, :0]
