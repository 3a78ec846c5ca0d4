"""One meter's record, by hour of the local clock."""

from functools import lru_cache
from typing import Any

import numpy as np

from milops_rt.arrays import Floats, Ints
from milops_rt.forecasting.demand.profile import HISTORY_DAYS
from milops_rt.site.file_patterns import FilePatterns
from milops_rt.site.timeline import HOUR_S

_KEPT_HOURS = (HISTORY_DAYS + 1) * 24


class Meter:
    """Each hour holds the sum of its samples and the sum of the file's demand at their times.

    Their ratio does not depend on when in the hour the samples fell. The hour that the clocks
    skip is a gap, and the hour that they repeat has twice the samples.
    """

    def __init__(self, patterns: FilePatterns, name: str) -> None:
        self._patterns, self._name = patterns, name
        self._hours: dict[int, tuple[float, float, int]] = {}
        self._file_m3s = lru_cache(maxsize=8)(self._file_demand_m3s)

    def __bool__(self) -> bool:
        return bool(self._hours)

    def observe(self, wall_s: int, flow_m3s: float) -> None:
        self.add(wall_s // HOUR_S, flow_m3s, self._file_m3s(wall_s))

    def add(self, hour: int, flow_m3s: float, file_m3s: float, count: int = 1) -> None:
        if hour not in self._hours and len(self._hours) > _KEPT_HOURS + 24:
            nearest = sorted(self._hours, key=lambda other: abs(other - hour))[:_KEPT_HOURS]
            self._hours = {other: self._hours[other] for other in nearest}
        flows, files, counted = self._hours.get(hour, (0.0, 0.0, 0))
        self._hours[hour] = (flows + flow_m3s * count, files + file_m3s * count, counted + count)

    def ratios(self, hours: Ints) -> Floats:
        """Measured demand over the file's in each hour; NaN where that is unknown."""
        found = map(self._hours.get, hours.tolist())
        return np.array([sums[0] / sums[1] if sums and sums[1] > 0 else np.nan for sums in found])

    def completeness(self, hour: int) -> float:
        """The share of the hour's samples that have come, going by the hour before."""
        counts = [self._hours.get(h, (0.0, 0.0, 0))[2] for h in (hour - 1, hour)]
        return counts[1] / max(*counts, 1)

    def export_state(self) -> list[Any]:
        return [[hour, *sums] for hour, sums in self._hours.items()]

    def restore_state(self, state: list[Any]) -> None:
        self._hours.update({hour: (flows, files, count) for hour, flows, files, count in state})

    def _file_demand_m3s(self, wall_s: int) -> float:
        return float(self._patterns.demand_m3s(self._name, np.array([wall_s]))[0])
