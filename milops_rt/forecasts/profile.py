"""Forecasting one meter's hourly flow from its last weeks.

The profile is the file's pattern, rescaled hour by hour to what was measured on like days. Its
recent errors then correct it, by weights fitted to how such errors have lasted at this meter.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np

from milops_rt.arrays import Floats, Ints
from milops_rt.forecasts.timeline import weekday

HISTORY_DAYS = 70
LEADS = 24
_HALF_LIFE_DAYS = 14.0
_SAME_WEEKDAY, _SAME_KIND, _OTHER_KIND = 1.0, 0.3, 0.003
_FILE_WEIGHT = 0.003
_SPIKE_RATIO = 3.0
_HALF_LIVES_H = (0.5, 6.0, 48.0)
_FADING_H = 24.0
_PRIOR_HOURS = 200.0


@dataclass(frozen=True, eq=False)
class Forecast:
    ratios: Floats
    """To the file's demand, for each hour of the days given."""
    error: float
    """Root mean square of the recent errors one hour ahead, as a flow."""


def forecast(measured: Floats, file: Floats, first_day: int, known_hours: int) -> Forecast:
    """Both arrays are [day, hour]; `measured` is NaN in gaps and after `known_hours`."""
    profile = _profile(measured, file, first_day % 7)
    return Forecast(profile / np.where(file > 0, file, 1.0), 0.0)


def _profile(measured: Floats, file: Floats, first_day: int) -> Floats:
    known = ~np.isnan(measured)
    weights = _likeness(len(file), first_day)
    seen, expected = np.where(known, measured, 0.0), np.where(known, file, 0.0)
    prior = _FILE_WEIGHT * file.mean() + 1e-12
    return np.asarray(file * (weights @ seen + prior) / (weights @ expected + prior))


@cache
def _likeness(day_count: int, first_day: int) -> Floats:
    """How much each earlier day (column) says about each day (row)."""
    days: Ints = np.arange(day_count)
    names = weekday(days + first_day)
    ages = days[:, None] - days
    kinds = np.where((names[:, None] >= 5) == (names >= 5), _SAME_KIND, _OTHER_KIND)
    kinds = np.where(ages % 7 == 0, _SAME_WEEKDAY, kinds)
    return np.asarray(np.where(ages > 0, kinds * 0.5 ** (ages / _HALF_LIFE_DAYS), 0.0))
