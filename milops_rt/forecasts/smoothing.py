"""Averages over an hourly record that has gaps (NaN) and spikes."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from milops_rt.arrays import Floats

_SPIKE_SIGMAS = 6.0
_LEAST_SPIKE = 0.25
_LEAST_DAYS = 3


def recent_sums(values: Floats, half_life_h: float) -> Floats:
    """At each hour, the sum so far, in which older hours count for less."""
    length = min(len(values), int(12 * half_life_h) + 1)
    return np.convolve(values, 0.5 ** (np.arange(length) / half_life_h))[: len(values)]


def median(values: Floats) -> Floats:
    """Along the last axis, of the values that are known."""
    ordered = np.sort(values, axis=-1)
    count = np.count_nonzero(~np.isnan(values), axis=-1, keepdims=True)
    middle = np.take_along_axis(ordered, np.concatenate([(count - 1) // 2, count // 2], -1), -1)
    return np.asarray(middle.mean(axis=-1))


def without_spikes(measured: Floats, file: Floats) -> Floats:
    """Both are [day, hour]. One wild hour is cut back; a change that lasts for two is kept."""
    ratios = measured / np.where(file > 0, file, np.nan)
    enough = np.count_nonzero(~np.isnan(ratios), axis=0) >= _LEAST_DAYS
    usual = file * np.where(enough, median(ratios.T), median(ratios.ravel()))
    excess = (measured - usual).ravel()
    nearby = median(sliding_window_view(np.pad(np.nan_to_num(excess), 1), 3))
    sigma = 1.5 * float(median(np.abs(excess)))
    most = max(_SPIKE_SIGMAS * sigma, _LEAST_SPIKE * float(usual.mean()))
    return np.asarray(usual + np.clip(excess, nearby - most, nearby + most).reshape(file.shape))
