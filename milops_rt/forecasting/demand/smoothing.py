"""Averages over an hourly record that has gaps (NaN) and spikes."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from milops_rt.arrays import Floats, Ints

_SPIKE_SIGMAS = 6.0
_LEAST_SPIKE, _MOST_SPIKE = 0.25, 2.0
"""As shares of the mean flow."""
_LEAST_DAYS = 3
_MOST_HALVINGS = 500  # beyond this, powers of two come near to overflowing


def recent_sums(values: Floats, half_life_h: float) -> Floats:
    """At each hour, the sum so far, in which older hours count for less."""
    halvings = np.arange(len(values)) / half_life_h
    if halvings[-1] > _MOST_HALVINGS:
        return np.convolve(values, np.exp2(-halvings[halvings < 12]))[: len(values)]
    growth = np.exp2(halvings)
    return np.asarray(np.cumsum(values * growth) / growth)


def median(values: Floats) -> Floats:
    """Along the last axis, of the values that are known."""
    ordered = np.sort(values, axis=-1)
    count = np.count_nonzero(~np.isnan(values), axis=-1, keepdims=True)
    middle = np.take_along_axis(ordered, np.concatenate([(count - 1) // 2, count // 2], -1), -1)
    return np.asarray(middle.mean(axis=-1))


def without_spikes(measured: Floats, file: Floats, weekdays: Ints) -> Floats:
    """Both are [day, hour]. One wild hour is cut back; a change that lasts for two is kept."""
    usual = file * _usual(measured / np.where(file > 0, file, np.nan), weekdays)
    excess = (measured - usual).ravel()
    nearby = median(sliding_window_view(np.pad(np.nan_to_num(excess), 1), 3))
    sigma = 1.5 * float(median(np.abs(excess)))
    most = np.clip(_SPIKE_SIGMAS * sigma, _LEAST_SPIKE * usual.mean(), _MOST_SPIKE * usual.mean())
    return np.asarray(usual + np.clip(excess, nearby - most, nearby + most).reshape(file.shape))


def _usual(ratios: Floats, names: Ints) -> Floats:
    """For each day and hour, the median of the most alike days of which there are enough.

    A weekly event, such as watering on Mondays, is then no spike.
    """
    usual = np.full(ratios.shape, median(np.append(ratios, [1.0, 1.0])))
    for alike in (names >= 0, names < 5, names >= 5, *(names == name for name in range(7))):
        enough = np.count_nonzero(~np.isnan(ratios[alike]), axis=0) >= _LEAST_DAYS
        if enough.any():
            usual[alike] = np.where(enough, median(ratios[alike].T), usual[alike])
    return usual
