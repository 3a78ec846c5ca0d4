"""One meter's record, by hour of the local clock."""

from functools import lru_cache
from typing import Any

import numpy as np

from milops_rt.arrays import Floats, Ints
from milops_rt.forecasts import profile
from milops_rt.forecasts.file_patterns import FilePatterns
from milops_rt.forecasts.timeline import HOUR_S

_KEPT_HOURS = (profile.HISTORY_DAYS + 1) * 24


class Meter:
    """Each hour holds the sum of its samples and the sum of the file's demand at their times.

    Their ratio does not depend on when in the hour the samples fell. The hour that the clocks
    skip is a gap, and the hour that they repeat has twice the samples.
    """

    def __init__(self, patterns: FilePatterns, name: str) -> None:
        self._patterns, self._name = patterns, name
        self._hours: dict[int, tuple[float, float]] = {}
        self._file_m3s = lru_cache(maxsize=8)(self._file_demand_m3s)

    def observe(self, wall_s: int, flow_m3s: float) -> None:
        self.add(wall_s // HOUR_S, flow_m3s, self._file_m3s(wall_s))

    def add(self, hour: int, measured: float, file: float) -> None:
        if hour not in self._hours and len(self._hours) > _KEPT_HOURS + 24:
            self._hours = {
                h: sums for h, sums in self._hours.items() if abs(h - hour) < _KEPT_HOURS
            }
        measured_sum, file_sum = self._hours.get(hour, (0.0, 0.0))
        self._hours[hour] = (measured_sum + measured, file_sum + file)

    def has(self, hour: int) -> bool:
        return hour in self._hours

    def ratios(self, hours: Ints) -> Floats:
        """Measured demand over the file's in each hour; NaN where that is unknown."""
        sums = np.array([self._hours.get(hour, (0.0, 0.0)) for hour in hours.tolist()])
        return np.asarray(sums[:, 0] / np.where(sums[:, 1] > 0, sums[:, 1], np.nan))

    def export_state(self) -> list[Any]:
        return [[hour, *sums] for hour, sums in self._hours.items()]

    def restore_state(self, state: list[Any]) -> None:
        self._hours.update({hour: (measured, file) for hour, measured, file in state})

    def _file_demand_m3s(self, wall_s: int) -> float:
        return float(self._patterns.demand_m3s(self._name, np.array([wall_s]))[0])
