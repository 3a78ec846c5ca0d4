"""One fit in progress: the model linearised about its latest point, and the readings in use."""

import numpy as np

from milops_rt.arrays import Bools, Floats
from milops_rt.estimation.calibration.noise import (
    Whitener,
    level_noise_m,
    possible_whims,
    reading_errors,
    understatements,
)
from milops_rt.estimation.calibration.parameters import Kind
from milops_rt.estimation.calibration.predicting import Predictor
from milops_rt.estimation.calibration.regression import NO_PRIOR, Prior, Regression, loss, regress
from milops_rt.estimation.calibration.spells import brim_m

_PRIORS: dict[Kind, tuple[float, float, float, float]] = {
    "pump_head": (0.08, 0.0, 0.6, 1.2),
    "pump_efficiency": (0.09, 0.0, 0.5, 1.15),
    "roughness": (0.2, 0.25, 0.5, 4.0),
    "demand": (0.12, 0.2, 0.4, 2.5),
    "tank_area": (0.5, 0.0, 0.1, 8.0),
    "bore": (0.5, 0.0, 0.05, 1.0),
}
"""The spread of a logarithm, alone and with all of its kind; then the bounds of the factor."""
_METER_GAIN, _GAUGE_OFFSET_M = 0.015, 0.5
_STRAIGHT = 0.5  # of a prior's spread: a step up to this leaves the slopes as they were
_SETTLED = 0.03
_WIDEST = 0.35  # of the spreads that those two go by
_HELD_VARIANCE = 1e-10
_MOST_STEPS, _MOST_SLOPES = 5, 3
_STEEP = 1.5
_BENT = 0.07  # of the distance that a level moved
_ODD_SPELL = 4.0  # times the median spell's error


class Fit:
    """Unknowns are the parameters, then each meter's own small bias, then any in `extra`."""

    def __init__(self, predictor: Predictor, start: Floats, guess: Floats | None = None) -> None:
        """`start` is the model in force, from which it sets out unless there is a `guess`."""
        self.predictor, self.start, self.point = predictor, start, start if guess is None else guess
        self.held = np.zeros(len(start), dtype=bool)
        """The parameters that stay where they are."""
        predictor.settle_unreported(self.point)
        self.predicted = predictor.predict(self.point)
        self.sound = predictor.telling() & self._steady()[:, None]
        """The readings that describe a steady state."""
        self._slopes_left = _MOST_SLOPES
        self._linearise()
        self._errors = reading_errors(predictor)
        self._whims = possible_whims(predictor.groups)[3]
        self.extra: list[tuple[Floats, float]] = []
        """Effects that are not to be learned: what one unit adds to each reading, and a spread."""
        self.biases = np.zeros(self.predicted.shape)

    @property
    def residuals(self) -> Floats:
        return np.nan_to_num(self.predictor.measured - self.predicted)

    @property
    def by_demand(self) -> Floats:
        return self.slopes[:, :, self.predictor.of_kind("demand")]

    def whitener(self, used: Bools) -> Whitener:
        times_s = self.predictor.spells.middles_s
        used = used & ~np.isnan(self.predicted)
        return Whitener(times_s, used, self._errors * self._steepness, self.by_demand, self._whims)

    def linear(self, whitener: Whitener) -> tuple[Regression, Floats]:
        """The best point of the linearised model, and the whitened slopes of all unknowns."""
        others, spreads = self._other_effects()
        targets = self.residuals + self.slopes @ self.point
        white = whitener(np.dstack([self.slopes, others, targets]))
        prior = self.prior(whitener.used).with_free(spreads)
        solution = regress(white[:, :, :-1], white[:, :, -1], whitener.used, prior)
        self.biases = others @ solution.point[len(self.point) :]
        return solution, white[:, :, :-1]

    def descend(self, used: Bools) -> Regression:
        """Gauss-Newton steps, each checked in EPANET and halved if it does not pay."""
        whitener = self.whitener(used)
        prior = self.prior(whitener.used)
        spreads = np.minimum(np.sqrt(prior.covariance.diagonal()), _WIDEST)
        spreads[self.held] = np.inf

        def cost(point: Floats, predicted: Floats) -> float:
            return self.misfit(whitener, predicted) + prior.cost(point)

        for _ in range(_MOST_STEPS):
            if (
                self._slopes_left > 0
                and (abs(self.point - self._sloped_at) > _STRAIGHT * spreads).any()
            ):
                self._linearise()
                whitener = self.whitener(used)
            solution, least = self.linear(whitener)[0], cost(self.point, self.predicted)
            step = (solution.point[: len(self.point)] - self.point) * ~self.held
            if (abs(step) < _SETTLED * spreads).all():
                break
            for share in (1.0, 0.5, 0.2):
                point = self.point + share * step
                predicted = self.predictor.predict(point)
                if cost(point, predicted) < least:
                    self.point, self.predicted = point, predicted
                    break
            else:
                break
        return solution

    def move_to(self, point: Floats) -> None:
        if not np.allclose(point, self.point):
            self.predicted = self.predictor.predict(point)
        self.point = point

    def hold(self, which: Bools, values: Floats) -> None:
        self.held = self.held | which
        self._slopes_left = max(self._slopes_left, 1)
        self.move_to(np.where(which, values, self.point))

    def reconsider_unreported(self) -> None:
        """With the model fitted, a wrong guess at a link's state stands out."""
        if self.predictor.settle_unreported(self.point).any():
            self.predicted = self.predictor.predict(self.point)
            self._linearise()

    def misfit(self, whitener: Whitener, predicted: Floats) -> float:
        """With the meters' biases set to suit the prediction. An unsolved spell counts as wild."""
        others, spreads = self._other_effects()
        residuals = self.predictor.measured - predicted
        residuals = np.where(np.isnan(residuals), 100 * self._errors, residuals)
        white = whitener(np.dstack([others, residuals]))
        best = regress(
            white[:, :, :-1], white[:, :, -1], whitener.used, NO_PRIOR.with_free(spreads)
        )
        return loss(best.errors) + float(((best.point / spreads) ** 2).sum()) / 2

    def learn_noise(self, used: Bools) -> None:
        """Choose how much demand strays by likelihood, and widen errors that prove larger."""
        residuals, scores = self.residuals - self.biases, []
        for whims in (choices := possible_whims(self.predictor.groups)):
            self._whims = whims
            whitener = self.whitener(used)
            scores.append(loss(whitener(residuals[:, :, None])) + whitener.log_determinant)
        self._whims = choices[int(np.argmin(scores))]
        whitener = self.whitener(used)
        self._errors = self._errors * understatements(whitener.leftovers(residuals), whitener.used)

    def odd_spells(self, used: Bools) -> Bools:
        """Those far from the model while their neighbours are not: something switched unseen."""
        rows = np.flatnonzero(used.any(axis=1))
        leftovers = self.whitener(used).leftovers(self.residuals - self.biases)[rows]
        sizes = np.sqrt((leftovers**2).sum(axis=1) / used[rows].sum(axis=1))
        odd = np.zeros(len(used), dtype=bool)
        if len(rows):
            far = sizes > _ODD_SPELL * max(float(np.median(sizes)), 1.0)
            far = np.pad(far, 1, constant_values=(False, True))  # the last may begin a fault
            odd[rows] = far[1:-1] & ~far[:-2] & ~far[2:]
        return odd

    def prior(self, used: Bools) -> Prior:
        """Centred on the file; what no reading in use depends on stays where it started.

        A pump that has lost head is expected to draw the power that it did, so its efficiency
        falls with its head unless a power meter says otherwise.
        """
        names, meters = self.predictor.names, self.predictor.meters
        kinds = np.array([kind for kind, _ in names])
        alone, shared, low, high = np.array([_PRIORS[kind] for kind in kinds]).T
        felt, links = (self.slopes[used] != 0).any(axis=0), np.eye(len(names))
        for k in np.flatnonzero(kinds == "pump_efficiency"):
            head = names.index(("pump_head", pump := names[k][1]))
            felt[k] |= felt[head] and ("pump_power", pump) not in meters
            links[k, head] = felt[k]
        together = np.outer(shared * felt, shared * felt) * (kinds[:, None] == kinds)
        covariance = links @ (np.diag(alone**2) + together) @ links.T
        covariance = covariance * np.outer(~self.held, ~self.held) + np.diag(
            _HELD_VARIANCE * self.held
        )
        centre = np.where(self.held, self.point, np.where(felt, 0.0, self.start))
        return Prior(centre, covariance, np.log(low), np.log(high))

    def other_spreads(self) -> Floats:
        return self._other_effects()[1]

    def _linearise(self) -> None:
        """A reading that is far more sensitive than its meter's others counts for less.

        There the model is near a bend, such as a pump's shut-off, and no straight line holds.
        """
        self.slopes = self.predictor.sensitivities(self.point, self.predicted)
        self._sloped_at, self._slopes_left = self.point, self._slopes_left - 1
        spreads = np.array([_PRIORS[kind][0] for kind, _ in self.predictor.names])
        reach = np.linalg.norm(self.slopes * spreads, axis=2)
        self._steepness = np.ones(reach.shape)
        for n in np.flatnonzero(self.sound.any(axis=0)):
            usual = float(np.quantile(reach[self.sound[:, n], n], 0.75))
            self._steepness[:, n] = np.maximum(reach[:, n] / (_STEEP * usual or np.inf), 1) ** 2

    def _other_effects(self) -> tuple[Floats, Floats]:
        effects = []
        for n, (signal, _) in enumerate(self.predictor.meters):
            own = np.arange(len(self.predictor.meters)) == n
            if signal == "pressure":
                effects.append((np.ones(self.predicted.shape) * own, _GAUGE_OFFSET_M))
            elif signal in ("pump_flow", "link_flow", "demand"):
                effects.append((np.nan_to_num(self.predictor.measured) * own, _METER_GAIN))
        effects += self.extra
        columns = np.zeros((*self.predicted.shape, len(effects)))
        for k, (column, _) in enumerate(effects):
            columns[:, :, k] = column
        return columns, np.array([spread for _, spread in effects])

    def _steady(self) -> Bools:
        """Not where a level bends, nor where a tank stays at a limit that the model leaves."""
        predictor, spells = self.predictor, self.predictor.spells
        tanks, inflows = predictor.site.network.tanks, predictor.of_signal("inflow")
        metres_per_m3s = spells.durations_s[:, None] / [tank.mean_area_m2 for tank in tanks]
        moved_m = np.abs(predictor.measured[:, inflows]) * metres_per_m3s
        scatter_m = spells.pick(spells.spreads, [("level", tank.id) for tank in tanks])
        bends = scatter_m > 2.5 * level_noise_m(predictor) + _BENT * moved_m
        leaves = np.abs(self.predicted[:, inflows]) * metres_per_m3s > [
            3 * brim_m(t) for t in tanks
        ]
        leaves &= predictor.circumstances.at_limit & [not tank.can_overflow for tank in tanks]
        return np.asarray(~(bends | leaves).any(axis=1) & ~np.isnan(self.predicted).any(axis=1))
