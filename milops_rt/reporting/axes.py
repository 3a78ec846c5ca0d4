"""Axes. A plot is drawn in a box 1000 wide and 100 high, which the page stretches to fit."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from datetime import UTC, date, datetime, time, timedelta
from functools import cached_property
from zoneinfo import ZoneInfo

import numpy as np
from numpy.typing import ArrayLike

from milops_rt.arrays import Floats

WIDTH, HEIGHT = 1000.0, 100.0
_TICK_HOURS = (1, 2, 3, 6, 12)


@dataclass(frozen=True)
class AxisMark:
    percent: float
    """From the left, or from the top."""
    label: str
    major: bool = False


@dataclass(frozen=True)
class TimeAxis:
    start: datetime
    end: datetime
    zone: ZoneInfo
    most_ticks: int = 12

    def x(self, moments: Iterable[datetime]) -> Floats:
        seconds = np.array([moment.timestamp() for moment in moments], dtype=float)
        first, last = self.start.timestamp(), self.end.timestamp()
        return np.asarray((seconds - first) / max(last - first, 1.0) * WIDTH)

    @cached_property
    def ticks(self) -> list[AxisMark]:
        hours = (self.end - self.start).total_seconds() / 3600 / self.most_ticks
        every = next((n for n in _TICK_HOURS if n >= hours), None)
        ticks = []
        for day in self._days(math.ceil(hours / 24)):
            for hour in range(0, 24, every or 24):
                local = datetime.combine(day, time(hour), self.zone)
                if self.start <= local.astimezone(UTC) < self.end:
                    name = f"{local:%a} {local.day}" if every else f"{local.day} {local:%b}"
                    label = f"{hour:02}:00" if hour else name
                    ticks.append(AxisMark(round(self.x([local])[0] / 10, 2), label, hour == 0))
        return ticks

    def _days(self, every: int) -> Iterator[date]:
        first, last = (moment.astimezone(self.zone).date() for moment in (self.start, self.end))
        return (first + timedelta(days=n) for n in range(0, (last - first).days + 1, max(every, 1)))


@dataclass(frozen=True)
class ValueAxis:
    low: float
    high: float

    @classmethod
    def around(cls, *values: ArrayLike) -> "ValueAxis":
        every = np.concatenate([np.ravel(np.asarray(v, dtype=float)) for v in values])
        low, high = float(every.min()), float(every.max())
        margin = (high - low) * 0.06 or abs(high) * 0.1 or 1.0
        return cls(low - margin, high + margin)

    def y(self, values: ArrayLike) -> Floats:
        return np.asarray(np.subtract(self.high, values) / (self.high - self.low) * HEIGHT)

    @property
    def ticks(self) -> list[AxisMark]:
        rough = (self.high - self.low) / 5
        decade = 10.0 ** math.floor(math.log10(rough))
        step = next(n * decade for n in (1, 2, 5, 10) if n * decade >= rough)
        numbers = range(math.ceil(self.low / step), math.floor(self.high / step) + 1)
        return [
            AxisMark(round(float(self.y(n * step)), 2), f"{n * step:,.10g}", major=n == 0)
            for n in numbers
        ]
