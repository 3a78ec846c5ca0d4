"""Demand by zone over a horizon, learnt from every meter that reports."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from functools import lru_cache

import numpy as np

from milops_rt.arrays import Floats, Ints
from milops_rt.forecasting.demand.correction import correct
from milops_rt.forecasting.demand.profile import HISTORY_DAYS, daily_shapes
from milops_rt.forecasting.demand.recorded import RecordedDemand
from milops_rt.forecasting.demand.smoothing import without_spikes
from milops_rt.forecasting.demand.zones import zone_factors
from milops_rt.site.file_patterns import TOTAL, FilePatterns
from milops_rt.site.holidays import is_holiday, weekday_or_sunday
from milops_rt.site.model import Site
from milops_rt.site.timeline import HOUR_S, Minutes, Span, offset_s, weekday

_KEPT_HOURS = (HISTORY_DAYS + 1) * 24
_IMPOSSIBLE_M3S = 1e6
_LEAST_TOTAL = 0.001
_WEEK_H = 168
_MOST_HOURS_AHEAD = 5 * _WEEK_H


_Hour = tuple[int, float, float, int]


@dataclass
class SavedDemand:
    meters: dict[str, list[_Hour]]
    inferred: list[_Hour]


class ZoneMeter:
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

    def rows(self) -> list[_Hour]:
        return [(hour, *sums) for hour, sums in self._hours.items()]

    def restore(self, rows: list[_Hour]) -> None:
        self._hours.update({row[0]: row[1:] for row in rows})

    def _file_demand_m3s(self, wall_s: int) -> float:
        return float(self._patterns.demand_m3s(self._name, np.array([wall_s]))[0])


class DemandForecast:
    def __init__(self, site: Site) -> None:
        self._zone, self._holidays = site.clock.zone, site.config.holidays
        self._weekly = site.clock.period_s % (_WEEK_H * HOUR_S) == 0
        self._patterns = FilePatterns(site)
        self._meters = {name: ZoneMeter(self._patterns, name) for name in self._patterns.meters}
        self._inferred = ZoneMeter(self._patterns, TOTAL)
        self.imported: RecordedDemand | None = None
        """Stands in for the hours, before the one being asked in, that have no telemetry."""

    def observe(self, zone: str, flow_m3s: float, time: datetime) -> None:
        if zone in self._meters and abs(flow_m3s) < _IMPOSSIBLE_M3S:
            self._meters[zone].observe(self._wall_s(time), flow_m3s)

    def infer(self, span: Span, factors: Floats, excess_m3: float) -> None:
        """The network took `excess_m3` more over `span` than the file's demand times `factors`."""
        minutes = Minutes([span], self._zone)
        file_m3s = self._file_m3s(minutes)[0]
        parts_m3s = np.append(file_m3s[:-1], file_m3s[-1] - file_m3s[:-1].sum())
        flow_m3s = float(parts_m3s @ factors) + excess_m3 / span[1]
        hours, counts = np.unique(minutes.wall_s // HOUR_S, return_counts=True)
        for hour, count in zip(hours.tolist(), counts.tolist(), strict=True):
            self._inferred.add(hour, flow_m3s, float(file_m3s[-1]), count)

    def factors(self, now: datetime, spans: Sequence[Span]) -> tuple[Floats, float]:
        """By span and zone, and the usual error of the next hour's total in m³/s."""
        minutes = Minutes(spans, self._zone)
        this_hour, asked = self._wall_s(now) // HOUR_S, minutes.wall_s // HOUR_S
        asked = np.clip(asked, this_hour - 24, this_hour + _MOST_HOURS_AHEAD)
        first_day, last_day = this_hour // 24 - HISTORY_DAYS, max(this_hour, asked.max()) // 24
        hours = np.arange(first_day * 24, (last_day + 1) * 24)
        ratios = np.full((len(spans), len(self._meters)), np.nan)
        errors_m3s, unmetered = np.zeros(len(self._meters)), ratios.copy()
        for n, meter in enumerate(self._meters):
            past = self._record(meter, hours[hours <= this_hour])
            if not np.isnan(past).all():
                hourly, errors_m3s[n] = self._forecast(meter, hours, past)
                ratios[:, n] = minutes.means(hourly[asked - hours[0]])
            elif self._weekly and is_holiday(self._holidays, asked // 24).any():
                unmetered[:, n] = minutes.means(_ratios(*self._usual_m3s(meter, asked)))
        if np.isnan(ratios).all():
            ratios = unmetered
        error_m3s = max(errors_m3s[-1], np.linalg.norm(errors_m3s[:-1]))
        return zone_factors(ratios, self._file_m3s(minutes)), float(error_m3s)

    def saved(self) -> SavedDemand:
        return SavedDemand(
            {name: m.rows() for name, m in self._meters.items()}, self._inferred.rows()
        )

    def restore(self, saved: SavedDemand) -> None:
        for name, meter in self._meters.items():
            meter.restore(saved.meters.get(name, []))
        self._inferred.restore(saved.inferred)

    def _record(self, meter: str, hours: Ints) -> Floats:
        """Ratios to the file's demand, each from the best source that has one."""
        ratios = self._meters[meter].ratios(hours)
        if meter == TOTAL:
            ratios[ratios < _LEAST_TOTAL] = (
                np.nan
            )  # a whole town that draws nothing is a dead meter
        if self.imported:
            ratios = np.where(np.isnan(ratios), self._imported(meter, hours, ratios), ratios)
        if meter == TOTAL and self._inferred:
            ratios = np.where(np.isnan(ratios), self._inferred.ratios(hours), ratios)
        return np.maximum(ratios, 0.0).round(9)

    def _imported(self, meter: str, hours: Ints, metered: Floats) -> Floats:
        """An old record is moved up by whole weeks, to end a week or two before the telemetry."""
        assert self.imported is not None
        first_hour = hours[~np.isnan(metered)].min(initial=hours[-1])
        weeks = max((first_hour - self._wall_s(self.imported.end) // HOUR_S) // _WEEK_H - 1, 0)
        ratios = self.imported.hourly_ratios(meter, hours - weeks * _WEEK_H)
        ratios[-1] = np.nan  # this hour is not over
        return np.where((ratios >= _LEAST_TOTAL) | (meter != TOTAL), ratios, np.nan)

    def _forecast(self, meter: str, hours: Ints, past: Floats) -> tuple[Floats, float]:
        """A ratio for each of `hours`, of which `past` covers those up to the present one."""
        usual, file = self._usual_m3s(meter, hours)
        now = len(past) - 1
        measured = np.append(past, np.full(len(hours) - len(past), np.nan)) * file
        days, weekdays = usual.reshape(-1, 24), weekday_or_sunday(self._holidays, hours[::24] // 24)
        measured = without_spikes(measured.reshape(-1, 24), days, weekdays)
        shape, support = map(np.ravel, daily_shapes(measured, days, weekdays))
        measured = measured.ravel()[: now + 1]
        flows, error_m3s = correct(measured[:now], shape, support)
        if not np.isnan(measured[now]):
            hour = int(hours[now])
            share = self._meters[meter].completeness(hour) or self._inferred.completeness(hour)
            measured[now] = flows[0] = share * measured[now] + (1 - share) * flows[0]
            flows[1:], error_m3s = correct(measured, shape, support)
        flows = np.append(np.where(np.isnan(measured), shape[: now + 1], measured)[:now], flows)
        return _ratios(flows, file), error_m3s

    def _usual_m3s(self, meter: str, hours: Ints) -> tuple[Floats, Floats]:
        """The file's demand with each holiday as a Sunday, and as it stands."""
        file = self._patterns.mean_over_m3s(meter, hours * HOUR_S, HOUR_S)
        later_days = weekday_or_sunday(self._holidays, hours // 24) - weekday(hours // 24)
        if not (self._weekly and later_days.any()):
            return file, file
        return self._patterns.mean_over_m3s(meter, (hours + 24 * later_days) * HOUR_S, HOUR_S), file

    def _file_m3s(self, minutes: Minutes) -> Floats:
        flows = (self._patterns.demand_m3s(name, minutes.wall_s) for name in self._meters)
        return np.column_stack([minutes.means(flow) for flow in flows])

    def _wall_s(self, moment: datetime) -> int:
        time_s = math.floor(moment.timestamp())
        return time_s + offset_s(time_s, self._zone)


def _ratios(flows: Floats, file: Floats) -> Floats:
    return np.asarray(np.divide(flows, file, out=np.ones(len(file)), where=file > 0))
