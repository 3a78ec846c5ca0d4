"""What a site recorded, in SI units and at five-minute intervals."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime, timedelta

import numpy as np

from milops_rt.arrays import Floats, Ints
from milops_rt.estimation.calibration.observations import Observations
from milops_rt.historian import means, resampling
from milops_rt.site.model import Site
from milops_rt.telemetry.readings import SWITCHES, Signal
from milops_rt.telemetry.tags import TagKey

INTERVAL_S = 300
_STATES = ("pump_status", "pump_speed", "link_status", "reservoir_head")
_STEADY = 0.02  # of a tank's height
_RUNNING = 0.1  # of a pump's usual flow or power
_LEAST_RUNNING: dict[Signal, float] = {"pump_power": 0.1, "pump_flow": 1e-4}


@dataclass(frozen=True, eq=False)
class History:
    source: str
    start: datetime
    count: int
    """Of intervals."""
    values: Mapping[TagKey, Floats]
    """Each interval's mean, or NaN. A status is 0 or 1. Levels are those at the intervals' edges,
    so there is one more."""
    spacings_s: Mapping[TagKey, int]
    """How far apart each tag's samples were; 0 for a tag that reports on change."""
    averaged: bool = False
    """Each sample was a mean over the time until the next."""
    notes: tuple[str, ...] = ()
    settings: Mapping[str, Floats] = field(default_factory=dict)
    """What each regulated valve was commanded to in each interval, where that is known."""

    @property
    def end(self) -> datetime:
        return self.time(self.count)

    def time(self, edge: int) -> datetime:
        return self.start + timedelta(seconds=edge * INTERVAL_S)

    def columns(self, signal: Signal, subjects: Iterable[str]) -> Floats:
        """A row for each interval or edge, with NaN for a subject that has no such tag."""
        absent = np.full(self.count + (signal == "level"), np.nan)
        found = [self.values.get((signal, subject), absent) for subject in subjects]
        return np.column_stack(found) if found else np.empty((len(absent), 0))

    def stride(self, key: TagKey) -> int:
        """For how many intervals each of the tag's samples stands."""
        return max(round(self.spacings_s.get(key, 0) / INTERVAL_S), 1)

    def between(self, start: datetime, end: datetime) -> "History":
        first, last = (int((t - self.start).total_seconds()) // INTERVAL_S for t in (start, end))
        values = {
            key: column[first : last + (key[0] == "level")] for key, column in self.values.items()
        }
        settings = {valve: column[first:last] for valve, column in self.settings.items()}
        return replace(
            self, start=self.time(first), count=last - first, values=values, settings=settings
        )


def from_samples(
    site: Site,
    source: str,
    start: datetime,
    end: datetime,
    samples: Iterable[tuple[TagKey, Ints, Floats]],
    *,
    averaged: bool = False,
) -> History:
    """Each tag comes with its times, rising, and its values, NaN where they were bad."""
    edges_s = np.arange(int(start.timestamp()), int(end.timestamp()) + 1, INTERVAL_S)
    heights_m = {tank.id: tank.height_m for tank in site.network.tanks}
    values, spacings_s = {}, {}
    for key, times_s, read in samples:
        if np.isnan(read).all():
            continue
        spacings_s[key] = resampling.spacing_s(times_s)
        if key[0] == "level":
            steady_m = _STEADY * heights_m[key[1]]
            moments = (times_s, read)
            if averaged and spacings_s[key]:
                moments = means.at_middles(times_s, read, spacings_s[key])
            values[key] = resampling.interpolated(*moments, edges_s, steady_m)
        else:
            values[key] = resampling.held_means(times_s, read, edges_s, is_state=key[0] in _STATES)
    for pump in site.network.pumps:
        _complete_status(pump.id, values, spacings_s, averaged=averaged)
        if averaged and (speeds := values.get(("pump_speed", pump.id))) is not None:
            # A mean speed may or may not count the minutes at rest.
            speeds[values.get(("pump_status", pump.id), np.zeros(len(speeds))) < 1] = np.nan
    levels_m = [column for key, column in values.items() if key[0] == "level"]
    blind = (
        np.asarray(np.isnan(levels_m).all(axis=0))
        if levels_m
        else np.zeros(len(edges_s), dtype=bool)
    )
    for key, column in values.items():
        if key[0] in SWITCHES:
            values[key] = column = resampling.switched(column)
        if key[0] != "level" and not spacings_s[key]:  # silent because nothing was being recorded
            column[blind[:-1] & blind[1:]] = np.nan
    return History(source, start.astimezone(UTC), len(edges_s) - 1, values, spacings_s, averaged)


def _complete_status(
    pump: str, values: dict[TagKey, Floats], spacings_s: dict[TagKey, int], *, averaged: bool
) -> None:
    """Where the status is unknown, a meter tells whether the pump ran."""
    key: TagKey = ("pump_status", pump)
    for signal, least in _LEAST_RUNNING.items():
        meter = values.get((signal, pump))
        if meter is not None and not np.isnan(meter).all():
            running = meter > max(_RUNNING * np.nanpercentile(meter, 99.9), least)
            told = np.where(np.isnan(meter), np.nan, running)
            if averaged and running.any():
                told *= means.running_shares(meter, running)
            values[key] = np.where(np.isnan(known := values.get(key, told)), told, known)
            spacings_s.setdefault(key, spacings_s[signal, pump])


def observations(history: History) -> Observations:
    """Rows are no closer than the samples of levels and statuses were, since values that were
    held or interpolated between them would pass for measurements."""
    needed = [key for key in history.values if key[0] in ("level", "pump_status")]
    stride = max(map(history.stride, needed), default=1)
    if history.averaged and stride > 1:
        return _of_means(history, stride)
    rows = np.arange(0, history.count, stride)
    return Observations(
        history.start.timestamp() + INTERVAL_S * rows.astype(float),
        {key: column[rows] for key, column in history.values.items()},
    )


def _of_means(history: History, stride: int) -> Observations:
    """A row for the middle of each mean. One in which a pump switched has a part of a status."""
    count = history.count // stride
    middles = stride * (np.arange(count) + 0.5)

    def row_values(signal: str, column: Floats) -> Floats:
        if signal == "level":
            return np.asarray(np.interp(middles, np.arange(len(column)), column))
        return np.asarray(column[: count * stride].reshape(count, stride).mean(axis=1))

    return Observations(
        history.start.timestamp() + INTERVAL_S * middles,
        {key: row_values(key[0], column) for key, column in history.values.items()},
    )
