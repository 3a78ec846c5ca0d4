"""Limits on weighted sums over periods: a day's volume, or a change in flow."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from milops_rt.arrays import Bools, Floats, Ints
from milops_rt.limits.terms.term import DOOMED, Places, Prospect, Term
from milops_rt.solvers.model import Model


@dataclass(eq=False, kw_only=True)
class Sums(Term):
    """`Σ weight[r, k] · reading[k] − excess[r] ≤ limit[r]`, with a price on each excess."""

    weights: Floats
    limits: Floats
    """Infinite for a row that is not in use."""
    price: float
    size: float = 0.0

    def penalty(self, readings: Floats) -> float:
        excesses = (self.weights @ readings[:, 0] - self.limits)[self._used].clip(0)
        return self.price * float(excesses.sum())

    def lay(self, model: Model, gauges: Ints) -> Places:
        rows = model.add_rows(self.name, len(self.limits))
        slacks = model.add_columns(f"{self.name}_excess", len(rows))
        model.add_terms(rows, slacks, -1)
        return Places(rows, slacks, model.add_terms(rows[:, None], gauges[:, 0], 0.0), gauges)

    def write(
        self, model: Model, places: Places, reference: Floats, back_off: Floats, worth: float
    ) -> None:
        limits = self.limits - back_off[self._last] * self.size
        model.coefficients[places.coefficients] = self.weights * self._used[:, None]
        model.row_upper[places.rows] = np.where(self._used, limits, np.inf)
        model.cost[places.slacks] = worth * self.price

    def begin(self) -> Floats:
        return np.zeros(len(self.limits))

    def step(self, k: int, carried: Floats, low: Floats, high: Floats) -> tuple[Floats, Floats]:
        weights, after = self.weights[:, k], carried.copy()
        rows = np.flatnonzero(weights)
        after[:, rows] += np.minimum(low * weights[rows], high * weights[rows])
        settled = self._settled(k)
        return after, self.price * (after[:, settled] - self.limits[settled]).clip(0).sum(axis=1)

    def outlook(
        self, k: int, carried: Floats, prospect: Prospect, pull: float
    ) -> tuple[Floats | float, Floats]:
        """The relaxation's price on each open sum, and a higher one where it can no longer hold."""
        rows = np.flatnonzero(self._used & (self._first <= k) & (k < self._last))
        past, future = self.weights[rows, : k + 1], self.weights[rows, k + 1 :]
        strides = np.abs(self.weights[rows]).max(axis=1) * prospect.strides
        away = (carried[:, rows] - past @ prospect.readings[: k + 1, 0]) / strides
        worth = prospect.duals[rows] * strides
        least = np.minimum(
            future * prospect.lowest[k + 1 :, 0], future * prospect.highest[k + 1 :, 0]
        ).sum(axis=1)
        doomed = (carried[:, rows] + least - self.limits[rows]).clip(0).sum(axis=1)
        cost = away @ worth + (away * away) @ (pull * worth.clip(0, prospect.stride_cost))
        return cost + DOOMED * self.price * doomed, away

    def clearance(self, k: int, carried: Floats, readings: Floats, strides: Floats) -> Floats:
        rows = self._settled(k)[: None if self.size else 0]
        return np.asarray(
            (self.limits[rows] - carried[:, rows]) / (np.abs(self.weights[rows, k]) * strides)
        )

    def _settled(self, k: int) -> Ints:
        return np.flatnonzero(self._used & (self._last == k))

    @cached_property
    def _used(self) -> Bools:
        return np.asarray(self.weights.any(axis=1) & np.isfinite(self.limits))

    @cached_property
    def _first(self) -> Ints:
        return np.asarray((self.weights != 0).argmax(axis=1))

    @cached_property
    def _last(self) -> Ints:
        return np.asarray(self.weights.shape[1] - 1 - (self.weights[:, ::-1] != 0).argmax(axis=1))
