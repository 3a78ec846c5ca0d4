"""The shape of each day's demand, from the file's pattern and the like days before it."""

from functools import lru_cache

import numpy as np

from milops_rt.arrays import Floats, Ints

HISTORY_DAYS = 70
_HALF_LIFE_DAYS = 14.0
_SAME_WEEKDAY, _SAME_KIND, _OTHER_KIND = 1.0, 0.3, 0.003
_FILE_WEIGHT = 1e-5
_LEVEL_DAYS = 3
_FIRST_TRUST = 0.8
_TRUST_HOURS = 4


def daily_shapes(measured: Floats, file: Floats, weekdays: Ints) -> tuple[Floats, Floats]:
    """By day and hour: the shape, and how far earlier days support it, from 0 to 1.

    Each day is first divided by its week's level, so that the seasons do not blur the shape.
    """
    known = ~np.isnan(measured)
    seen, expected = np.where(known, measured, 0.0), np.where(known, file, 0.0)
    days = np.arange(len(file))
    week = (np.abs(days[:, None] - days) <= _LEVEL_DAYS).astype(float)
    tiny = 1e-9 * file.mean()
    levels = (week @ seen.sum(axis=1) + tiny) / (week @ expected.sum(axis=1) + tiny)
    seen = seen / levels[:, None]
    weights, prior = _likeness(tuple(weekdays.tolist())), _FILE_WEIGHT * file
    learnt = file * (weights @ seen + prior) / (weights @ expected + prior + (file <= 0))
    support = weights @ known.astype(float)
    trust = _trust((learnt - file)[known], (seen - file)[known])
    return file + trust * (learnt - file), support / (support + _SAME_KIND)


def _trust(foreseen: Floats, happened: Floats) -> float:
    """How much of what was learnt has come true. Near 0 where the file is right but for noise."""
    prior = _TRUST_HOURS * float(np.mean(happened**2)) + 1e-30
    slope = (foreseen @ happened + _FIRST_TRUST * prior) / (foreseen @ foreseen + prior)
    return float(np.clip(slope, 0.0, 1.0))


@lru_cache(maxsize=16)
def _likeness(weekdays: tuple[int, ...]) -> Floats:
    """How much each earlier day (column) says about each day (row)."""
    days, names = np.arange(len(weekdays)), np.array(weekdays)
    weekend = names >= 5
    ages = days[:, None] - days
    kinds = np.where(weekend[:, None] == weekend, _SAME_KIND, _OTHER_KIND)
    kinds = np.where(names[:, None] == names, _SAME_WEEKDAY, kinds)
    return np.asarray(np.where(ages > 0, kinds * 0.5 ** (ages / _HALF_LIFE_DAYS), 0.0))
