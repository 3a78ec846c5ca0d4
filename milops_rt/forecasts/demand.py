"""Demand by zone over a horizon, learnt from every meter that reports."""

import math
from collections.abc import Sequence
from datetime import datetime
from typing import Any

import numpy as np

from milops_rt.arrays import Floats
from milops_rt.forecasts import profile
from milops_rt.forecasts.file_patterns import TOTAL, FilePatterns
from milops_rt.forecasts.meter import Meter
from milops_rt.forecasts.recorded import RecordedDemand
from milops_rt.forecasts.timeline import HOUR_S, Minutes, Span, offset_s
from milops_rt.forecasts.zones import zone_factors
from milops_rt.site.model import Site


class DemandForecast:
    def __init__(self, site: Site) -> None:
        self._zone = site.clock.zone
        self._patterns = FilePatterns(site)
        self._meters = {name: Meter(self._patterns, name) for name in self._patterns.meters}
        self._inferred = Meter(self._patterns, TOTAL)
        self.imported: RecordedDemand | None = None
        """Stands in for the hours, before the one being asked in, that have no telemetry."""

    def observe(self, zone: str, flow_m3s: float, time: datetime) -> None:
        if zone in self._meters and math.isfinite(flow_m3s):
            self._meters[zone].observe(self._wall_s(time), flow_m3s)

    def infer(self, span: Span, factors: Floats, excess_m3: float) -> None:
        """The network took `excess_m3` more over `span` than the file's demand times `factors`."""
        minutes = Minutes([span], self._zone)
        file_m3s = self._file_m3s(minutes)[0]
        parts_m3s = np.append(file_m3s[:-1], file_m3s[-1] - file_m3s[:-1].sum())
        flow_m3s = float(parts_m3s @ factors) + excess_m3 / span[1]
        hours, counts = np.unique(minutes.wall_s // HOUR_S, return_counts=True)
        for hour, count in zip(hours.tolist(), counts.tolist(), strict=True):
            self._inferred.add(hour, flow_m3s * count, float(file_m3s[-1]) * count)

    def factors(self, now: datetime, spans: Sequence[Span]) -> tuple[Floats, float]:
        """By span and zone, and the usual error of the next hour's total in m³/s."""
        minutes = Minutes(spans, self._zone)
        this_hour, hours_ahead = self._wall_s(now) // HOUR_S, minutes.wall_s // HOUR_S
        first_day = min(this_hour, int(hours_ahead.min())) // 24 - profile.HISTORY_DAYS
        last_day = max(this_hour, int(hours_ahead.max())) // 24
        hours = np.arange(first_day * 24, (last_day + 1) * 24)
        ratios = np.full((len(spans), len(self._meters)), np.nan)
        errors_m3s = np.zeros(len(self._meters))
        for n, (name, meter) in enumerate(self._meters.items()):
            past = meter.ratios(hours)
            if name == TOTAL:
                past = np.where(np.isnan(past), self._inferred.ratios(hours), past)
            past[hours > this_hour] = np.nan
            if self.imported:
                unknown = np.isnan(past) & (hours < this_hour)
                past[unknown] = self.imported.hourly_ratios(name, hours[unknown])
            if np.isnan(past).all():
                continue
            file = self._patterns.mean_over_m3s(name, hours * HOUR_S, HOUR_S).reshape(-1, 24)
            known_hours = this_hour - first_day * 24 + (not np.isnan(past[hours == this_hour][0]))
            forecast = profile.forecast(past.reshape(-1, 24) * file, file, first_day, known_hours)
            ratios[:, n] = minutes.means(forecast.ratios.ravel()[hours_ahead - hours[0]])
            errors_m3s[n] = forecast.error
        error_m3s = max(errors_m3s[-1], np.linalg.norm(errors_m3s[:-1]))
        return zone_factors(ratios, self._file_m3s(minutes)), float(error_m3s)

    def export_state(self) -> dict[str, Any]:
        meters = {name: meter.export_state() for name, meter in self._meters.items()}
        return {"meters": meters, "inferred": self._inferred.export_state()}

    def restore_state(self, state: dict[str, Any]) -> None:
        for name, meter in self._meters.items():
            meter.restore_state(state["meters"].get(name, []))
        self._inferred.restore_state(state["inferred"])

    def _file_m3s(self, minutes: Minutes) -> Floats:
        flows = (self._patterns.demand_m3s(name, minutes.wall_s) for name in self._meters)
        return np.column_stack([minutes.means(flow) for flow in flows])

    def _wall_s(self, moment: datetime) -> int:
        time_s = math.floor(moment.timestamp())
        return time_s + offset_s(time_s, self._zone)
