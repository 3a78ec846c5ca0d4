"""Correcting a demand profile by how the last hours and days have departed from it.

    demand[t + lead] = shape[t + lead] · level[t] · (1 + weights[lead] · departures[t])

The weights are fitted to the meter's own last weeks, by ridge regression towards typical ones.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from milops_rt.arrays import Floats
from milops_rt.forecasting.demand.smoothing import recent_sums

LEADS = 24
_FIT_HOURS = 35 * 24
_LEVEL_HALF_LIFE_H = 96.0
_HALF_LIVES_H = (0.3, 4.0, 20.0)
_RIDGE_HOURS = 25.0
_OUTLIER_VARIANCE = 0.25
"""Hours with larger squared errors than this share of the usual count for less and less."""
_ERROR_HALF_LIFE_H = 24.0
_FADING_H = 48.0
_AHEAD = np.arange(1, LEADS + 1)
_TYPICAL = np.column_stack(
    [
        0.65 * 0.55 ** (_AHEAD - 1) + 0.02,
        0.2 * 0.85 ** (_AHEAD - 1),
        0.55 * (1 - 0.7**_AHEAD),
        np.full(LEADS, 0.15),
    ]
)
"""By lead: for each of `_HALF_LIVES_H`, then for the same hour on the day before."""


def correct(measured: Floats, shape: Floats, support: Floats) -> tuple[Floats, float]:
    """The hours of `shape` beyond `measured`, and the usual error one hour ahead."""
    now = len(measured)
    known = ~np.isnan(measured)
    seen, expected = np.where(known, measured, 0.0), np.where(known, shape[:now], 0.0)
    size = float(shape.mean())
    level = _level(seen, expected, size)
    departures = _departures(seen, expected, level, support[:now], size)
    weights, error = _fit(departures, seen, expected, level, support[:now])
    changes = np.einsum("lf,lf->l", departures[:, -1], weights)
    later_h = np.arange(len(shape) - now)
    changes = changes[np.minimum(later_h, LEADS - 1)]
    changes *= 0.5 ** (np.maximum(later_h + 1 - LEADS, 0) / _FADING_H)
    return shape[now:] * np.maximum(level[-1] + changes, 0.0), error


def _level(seen: Floats, expected: Floats, size: float) -> Floats:
    """One hour's evidence moves it halfway from the file's; long silences do not move it back."""
    sums = [recent_sums(flows, _LEVEL_HALF_LIFE_H) for flows in (seen, expected)]
    prior = size * np.exp2(np.maximum(1.0 - np.cumsum(expected > 0), -60))
    return np.asarray((sums[0] + prior) / (sums[1] + prior))


def _departures(
    seen: Floats, expected: Floats, level: Floats, support: Floats, size: float
) -> Floats:
    """From the level, as known at each of the last hours: by lead, hour and kind."""
    count = min(len(seen) - LEADS, _FIT_HOURS)
    departures = np.empty((LEADS, count, len(_HALF_LIVES_H) + 1))
    for n, half_life_h in enumerate(_HALF_LIVES_H):
        sums = [recent_sums(flows, half_life_h)[-count:] for flows in (seen, expected)]
        departures[:, :, n] = (sums[0] - level[-count:] * sums[1]) / (sums[1] + 0.05 * size)
    hourly = (seen - level * expected) / (expected + 0.05 * size) * support
    departures[:, :, -1] = sliding_window_view(hourly, LEADS)[-count:].T
    return departures


def _fit(
    departures: Floats, seen: Floats, expected: Floats, level: Floats, support: Floats
) -> tuple[Floats, float]:
    count = departures.shape[1]

    def ahead(values: Floats) -> Floats:
        return sliding_window_view(np.append(values[1 - count :], np.zeros(LEADS)), LEADS).T

    shapes = ahead(expected)
    inputs = departures * shapes[:, :, None]
    misses = ahead(seen) - shapes * level[-count:]
    left = misses - (inputs @ _TYPICAL[:, :, None])[:, :, 0]
    variance = (left**2).sum(axis=1) / np.maximum(np.count_nonzero(shapes, axis=1), 1) + 1e-30
    influence = ahead(support) / np.sqrt(1 + left**2 / variance[:, None] / _OUTLIER_VARIANCE)
    weighted = (inputs * influence[:, :, None]).transpose(0, 2, 1)
    ridge = _RIDGE_HOURS * variance[:, None, None] * np.eye(inputs.shape[2])
    shifts = np.linalg.solve(weighted @ inputs + ridge, weighted @ left[:, :, None])[:, :, 0]
    recency = 0.5 ** (np.arange(count)[::-1] / _ERROR_HALF_LIFE_H) * (shapes[0] > 0)
    squares = recency @ (left[0] - inputs[0] @ shifts[0]) ** 2
    return _TYPICAL + shifts, float(np.sqrt(squares / max(recency.sum(), 1e-30)))
