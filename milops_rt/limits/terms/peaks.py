"""Prices on the highest of several means: a meter's demand charges."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from milops_rt.arrays import Bools, Floats, Ints
from milops_rt.limits.terms.term import Places, Prospect, Term
from milops_rt.solvers.model import Model

PERIODS = 2
"""A horizon touches at most so many billing periods."""


@dataclass(eq=False, kw_only=True)
class Peaks(Term):
    """`Σ share[k, j] · reading[j] + other[k] − Σ rise[c, p, t] ≤ paid[c, p]`, for each charge `c`
    that counts the interval that ends with step `k`, in billing period `p`.

    A rise is cut into tiers `t`, each with its price.
    """

    shares: Floats
    """By step, and by step again: the part of the one's metering interval that the other is."""
    reach: int
    """The most steps in an interval."""
    other_kw: Floats
    counted: Bools
    """By charge, billing period and step."""
    paid_kw: Floats
    """By charge and billing period."""
    knees_kw: Floats
    """By charge, billing period and tier, as are the prices: where the tier begins."""
    prices: Floats

    def penalty(self, readings: Floats) -> float:
        return float(
            self._cost(self._highest(self.shares @ readings[:, 0] + self.other_kw)[None])[0]
        )

    def room_kw(self, readings: Floats) -> Floats:
        """By step: how much more it could draw, and stay under the peaks that these set."""
        power_kw = self.shares @ readings + self.other_kw
        peaks_kw = np.maximum(self._highest(power_kw), self._knees_kw[self._open][:, 0])
        priced = self._counts & (self.prices[self._open].max(axis=1, keepdims=True) > 0)
        return np.asarray(
            np.where(priced, peaks_kw[:, None] - power_kw, np.inf).min(0, initial=np.inf)
        )

    def lay(self, model: Model, gauges: Ints) -> Places:
        charges, steps = len(self.counted), len(gauges)
        rows = model.add_rows(self.name, charges, steps)
        rises = model.add_columns(f"{self.name}_rise", *self.knees_kw.shape)
        of_readings = model.add_terms(rows[:, self._band[0]], gauges[self._band[1], 0], 0.0)
        of_rises = model.add_terms(rows[:, None, :, None], rises[:, :, None, :], 0.0)
        return Places(rows.ravel(), rises, np.append(of_readings, of_rises), gauges)

    def write(
        self, model: Model, places: Places, reference: Floats, back_off: Floats, worth: float
    ) -> None:
        used, tiers = self.counted.max(axis=1), self.knees_kw.shape[2]
        of_readings = self.shares[self._band] * used[:, self._band[0]]
        of_rises = np.repeat(-1.0 * self.counted, tiers)
        model.coefficients[places.coefficients] = np.append(of_readings, of_rises)
        limits_kw = np.einsum("cpk,cp->ck", self.counted, self.paid_kw) - self.other_kw
        model.row_upper[places.rows] = np.where(used, limits_kw, np.inf).ravel()
        widths_kw = np.diff(self._knees_kw, append=np.inf)
        model.upper[places.slacks] = widths_kw
        # A tier that is cheaper than the one before is not convex, so the model keeps the dearer.
        model.cost[places.slacks] = worth * np.maximum.accumulate(self.prices * (widths_kw > 0), 2)

    def begin(self) -> Floats:
        """Each peak that this horizon can raise, and then the open interval's sum."""
        return np.append(self.paid_kw[self._open], 0.0)

    def step(self, k: int, carried: Floats, low: Floats, high: Floats) -> tuple[Floats, Floats]:
        after, counts = carried.copy(), self._counts[:, k]
        after[:, -1] = self.shares[k, k] * low[:, 0] + carried[:, -1] * self._continues[k]
        if not counts.any():
            return after, np.zeros(len(after))
        power_kw = (after[:, -1:] + self.other_kw[k]) * counts
        after[:, :-1] = np.maximum(carried[:, :-1], power_kw)
        return after, self._cost(after[:, :-1]) - self._cost(carried[:, :-1])

    def outlook(
        self, k: int, carried: Floats, prospect: Prospect, pull: float
    ) -> tuple[Floats | float, Floats]:
        """A rise that later steps will need anyway is money back."""
        peaks_kw = carried[:, :-1]
        later_kw = self._highest(self.shares @ prospect.readings[:, 0] + self.other_kw, k + 1)
        cost = self._cost(np.maximum(peaks_kw, later_kw)) - self._cost(peaks_kw)
        return cost, peaks_kw[:, self._counts[:, k + 1 :].any(axis=1)] / prospect.strides

    def _highest(self, power_kw: Floats, first: int = 0) -> Floats:
        return np.asarray((power_kw * self._counts)[:, first:].max(axis=1, initial=0.0))

    def _cost(self, peaks_kw: Floats) -> Floats:
        """For rows of the open peaks."""
        knees_kw, steepenings, owners = self._pieces
        cost: Floats = np.maximum(peaks_kw.take(owners, 1) - knees_kw, 0.0) @ steepenings
        return cost

    @cached_property
    def _pieces(self) -> tuple[Floats, Floats, Ints]:
        knees_kw, steepenings = (
            self._knees_kw[self._open],
            np.diff(self.prices, prepend=0)[self._open],
        )
        owners, tiers = np.nonzero(steepenings)
        return knees_kw[owners, tiers], steepenings[owners, tiers], owners

    @cached_property
    def _knees_kw(self) -> Floats:
        return np.asarray(np.maximum(self.knees_kw, self.paid_kw[..., None]))

    @cached_property
    def _open(self) -> Bools:
        return np.asarray(self.counted.any(axis=2))

    @cached_property
    def _counts(self) -> Bools:
        return self.counted[self._open]

    @cached_property
    def _continues(self) -> Bools:
        return np.append(False, np.diagonal(self.shares, -1) > 0)

    @cached_property
    def _band(self) -> tuple[Ints, Ints]:
        steps = len(self.shares)
        rows, columns = np.nonzero(np.tri(steps) - np.tri(steps, k=-self.reach))
        return rows, columns
