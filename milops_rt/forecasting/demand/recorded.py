"""Demand as it was recorded: for a replay's plant to follow, and for the forecast to learn from."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from milops_rt.arrays import Floats, Ints
from milops_rt.config.conventions import conventions
from milops_rt.errors import InputError, suggest
from milops_rt.files.series import Column, SeriesTable, read_series
from milops_rt.files.units import flow_scale_m3s, volume_scale_m3
from milops_rt.forecasting.demand.zones import zone_factors
from milops_rt.site.file_patterns import TOTAL, FilePatterns
from milops_rt.site.model import Site
from milops_rt.site.timeline import DAY_S, HOUR_S, Minutes, Series, wall_s

_SHORT_GAP_S = 3 * HOUR_S
_DAYS_BACK = (7, 14, 1, 2, 21, 28)
_MOST_MISMATCH = 10.0


class RecordedDemand:
    """Each meter's record, as ratios to the file's demand over the same intervals."""

    def __init__(self, site: Site, ratios: Mapping[str, Series]) -> None:
        self._site, self._patterns = site, FilePatterns(site)
        self._ratios = {meter: series for meter, series in ratios.items() if len(series)}
        self._hourly: dict[str, Series] = {}

    @classmethod
    def from_flows(cls, site: Site, flows_m3s: Mapping[str, Series]) -> "RecordedDemand":
        patterns, ratios = FilePatterns(site), {}
        for meter, flows in flows_m3s.items():
            file_m3s = patterns.mean_over_m3s(
                meter, wall_s(flows.starts_s, site.clock.zone), flows.ends_s - flows.starts_s
            )
            values = flows.values / np.where(file_m3s > 0, file_m3s, np.nan)
            ratios[meter] = Series.without_gaps(flows.starts_s, flows.ends_s, values)
        return cls(site, ratios)

    @classmethod
    def from_readings(
        cls, site: Site, readings: Iterable[tuple[str, datetime, float]]
    ) -> "RecordedDemand":
        """From (zone, time, flow in m³/s), averaged over each step of the horizon."""
        samples = defaultdict(list)
        for meter, time, flow_m3s in readings:
            samples[meter].append((time.timestamp(), flow_m3s))
        patterns, ratios = FilePatterns(site), {}
        for meter in samples.keys() & patterns.meters:
            times, flows_m3s = np.array(samples[meter]).T
            times_s = times.astype(np.int64)
            clock_s = wall_s(times_s, site.clock.zone)
            starts_s, step = np.unique(times_s - clock_s % site.step_s, return_inverse=True)
            file_m3s = np.bincount(step, patterns.demand_m3s(meter, clock_s))
            values = np.bincount(step, flows_m3s) / np.where(file_m3s > 0, file_m3s, np.nan)
            ratios[meter] = Series.without_gaps(starts_s, starts_s + site.step_s, values)
        return cls(site, ratios)

    def __bool__(self) -> bool:
        return bool(self._ratios)

    @property
    def start(self) -> datetime:
        first_s = min((int(s.starts_s[0]) for s in self._ratios.values()), default=0)
        return datetime.fromtimestamp(first_s, UTC)

    @property
    def end(self) -> datetime:
        last_s = max((int(s.ends_s[-1]) for s in self._ratios.values()), default=0)
        return datetime.fromtimestamp(last_s, UTC)

    def until(self, moment: datetime) -> "RecordedDemand":
        """Only the intervals that had ended by then."""
        ratios = {}
        for meter, series in self._ratios.items():
            count = np.searchsorted(series.ends_s, moment.timestamp(), side="right")
            ratios[meter] = series.until(series.ends_s[count - 1] if count else 0)
        return RecordedDemand(self._site, ratios)

    def factors(self, start: datetime, duration_s: int) -> Floats:
        """On the file's demand, for each zone and then the rest of the network.

        A gap of up to three hours is interpolated. A longer one repeats an earlier week or day,
        or failing those has the file's demand.
        """
        minutes = Minutes([(start, duration_s)], self._site.clock.zone)
        meters = self._patterns.meters
        ratios, file_m3s = np.full((1, len(meters)), np.nan), np.empty((1, len(meters)))
        for n, meter in enumerate(meters):
            demand_m3s = self._patterns.demand_m3s(meter, minutes.wall_s)
            file_m3s[:, n] = minutes.means(demand_m3s)
            if meter in self._ratios and file_m3s[0, n] > 0:
                flows_m3s = _bridged(self._ratios[meter], minutes.times_s) * demand_m3s
                ratios[:, n] = minutes.means(flows_m3s) / file_m3s[:, n]
        return np.asarray(zone_factors(ratios, file_m3s)[0])

    def hourly_ratios(self, meter: str, hours: Ints) -> Floats:
        """For these hours of the local clock; NaN where nothing was recorded."""
        if meter not in self._hourly:
            self._hourly[meter] = self._by_hour(meter, self._ratios.get(meter, Series()))
        return self._hourly[meter].at(hours)

    def _by_hour(self, meter: str, series: Series) -> Series:
        """A row of several hours, such as a daily total, is left out: it would leak its end."""
        short = series.ends_s - series.starts_s <= HOUR_S
        clock_s = wall_s(series.starts_s[short], self._site.clock.zone)
        lengths_s = (series.ends_s - series.starts_s)[short]
        file_m3 = self._patterns.mean_over_m3s(meter, clock_s, lengths_s) * lengths_s
        hours, which = np.unique(clock_s // HOUR_S, return_inverse=True)
        ratios = np.bincount(which, file_m3 * series.values[short]) / np.bincount(which, file_m3)
        return Series(hours, hours + 1, ratios)


def _bridged(series: Series, times_s: Ints) -> Floats:
    ratios = series.at(times_s)
    if not np.isnan(ratios).any():
        return ratios
    after = np.searchsorted(series.starts_s, times_s, side="right").clip(max=len(series) - 1)
    gaps_s = series.starts_s[after] - series.ends_s[after - 1]
    short = np.isnan(ratios) & (gaps_s > 0) & (gaps_s <= _SHORT_GAP_S)
    short &= times_s < series.starts_s[after]
    share = (times_s - series.ends_s[after - 1]) / np.maximum(gaps_s, 1)
    between = (1 - share) * series.values[after - 1] + share * series.values[after]
    ratios = np.where(short, between, ratios)
    for days in _DAYS_BACK:
        ratios = np.where(np.isnan(ratios), series.at(times_s - days * DAY_S), ratios)
    return np.nan_to_num(ratios, nan=1.0)


def load_demand(
    site: Site, path: Path, column: str | None = None, shape: bool = False
) -> RecordedDemand:
    """`column` holds the whole network's demand; zones are found by their own headers.

    With `shape`, each column is rescaled to the file's mean demand, so that another district's
    record can drive this network.
    """
    table = read_series(path, site.clock.zone, conventions("demand", site.config.demand))
    patterns, flows = FilePatterns(site), {}
    for meter, header in _headers(site, table, column).items():
        values = _flows_m3s(site, table, table.column(header))
        series = Series.without_gaps(table.starts_s, table.ends_s, values)
        mean_m3s = (
            np.average(series.values, weights=series.ends_s - series.starts_s) if len(series) else 0
        )
        if mean_m3s <= 0:
            raise InputError(f"{table.source}: there is no demand under {header!r}.")
        scale = patterns.mean_demand_m3s(meter) / mean_m3s
        if not shape and not 1 / _MOST_MISMATCH < scale < _MOST_MISMATCH:
            unit = site.network.units
            raise InputError(
                f"{table.source}: {header!r} averages {mean_m3s / unit.flow_m3s:.4g} {unit.flow}, "
                f"but the network file has {mean_m3s * scale / unit.flow_m3s:.4g} {unit.flow} for "
                f"{meter!r}. Check the column and demand.history_unit, or use only its shape."
            )
        flows[meter] = Series(
            series.starts_s, series.ends_s, series.values * (scale if shape else 1)
        )
    return RecordedDemand.from_flows(site, flows)


def _headers(site: Site, table: SeriesTable, column: str | None) -> dict[str, str]:
    config = site.config.demand
    headers = {name: zone.column or table.find(name) for name, zone in config.zones.items()}
    headers[TOTAL] = column or config.history_column or table.find(TOTAL)
    found = {meter: header for meter, header in headers.items() if header}
    if not found and len(table.headers) > 1:
        raise InputError(
            f"{table.source}: no column is named after a zone or `total`. Set "
            f"demand.history_column to the whole network's. {suggest('', table.headers)}"
        )
    return found or {TOTAL: table.headers[0]}


def _flows_m3s(site: Site, table: SeriesTable, column: Column) -> Floats:
    configured = site.config.demand.history_unit
    for text in [configured] if configured else [column.header, *table.labels(), table.title]:
        if scale := flow_scale_m3s(text):
            return column.values * scale
        if scale := volume_scale_m3(text):
            return column.values * scale / (table.ends_s - table.starts_s)
    if configured:
        raise InputError(
            f"{site.source}: demand.history_unit: {configured!r} is not a known unit. "
            'Write "L/s", "m3/h", "ML/d", "gpm" or "MGD", or "m3" for each row\'s volume.'
        )
    return column.values * site.network.units.flow_m3s
