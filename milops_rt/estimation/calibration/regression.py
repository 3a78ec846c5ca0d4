"""Bounded least squares, pulled towards a prior, in which a few wild readings count for little."""

from dataclasses import dataclass

import numpy as np

from milops_rt.arrays import Bools, Floats

_WILD = 3.0  # standard errors, at which a reading counts for half
_REWEIGHTINGS = 6


@dataclass(frozen=True, eq=False)
class Prior:
    centre: Floats
    covariance: Floats
    low: Floats
    high: Floats

    def cost(self, point: Floats) -> float:
        off = point - self.centre
        return float(off @ np.linalg.solve(self.covariance, off)) / 2

    def with_free(self, spreads: Floats) -> "Prior":
        """With more unknowns: unbounded, independent and centred on zero."""
        size, endless = len(self.centre), np.full(len(spreads), np.inf)
        covariance = np.diag(np.append(np.zeros(size), spreads**2))
        covariance[:size, :size] = self.covariance
        centre = np.append(self.centre, 0 * spreads)
        return Prior(
            centre, covariance, np.append(self.low, -endless), np.append(self.high, endless)
        )


@dataclass(frozen=True, eq=False)
class Regression:
    point: Floats
    covariance: Floats
    errors: Floats
    """What is left of each residual."""


NO_PRIOR = Prior(np.zeros(0), np.zeros((0, 0)), np.zeros(0), np.zeros(0))


def regress(slopes: Floats, targets: Floats, used: Bools, prior: Prior) -> Regression:
    """The point at which `slopes @ point` is nearest to `targets`, whose errors are of size one."""
    from scipy.optimize import lsq_linear

    if not len(prior.centre):
        return Regression(prior.centre, prior.covariance, targets)
    a, b, precision = slopes[used], targets[used], np.linalg.inv(prior.covariance)
    weights = np.ones(len(b))
    for _ in range(_REWEIGHTINGS):
        weighted = a.T * weights
        information = weighted @ a + precision
        root = np.linalg.cholesky(information)
        goal = np.linalg.solve(root, weighted @ b + precision @ prior.centre)
        point = lsq_linear(root.T, goal, (prior.low, prior.high), method="bvls").x
        errors = b - a @ point
        size = max(1.0, 1.4826 * float(np.median(np.abs(errors)))) if len(b) else 1.0
        weights = 1 / (1 + (errors / (_WILD * size)) ** 2) / size**2
    return Regression(point, np.asarray(np.linalg.inv(information)), targets - slopes @ point)


def loss(errors: Floats) -> float:
    """What `regress` makes least: half the squares of small errors, and little more for wild."""
    return float(_WILD**2 / 2 * np.log1p((errors / _WILD) ** 2).sum())
