"""Spells: stretches of up to an hour in which nothing switched, each summed up in one row.

One steady state of the model stands for a spell. The rows beside a switch are left out, so it
does not matter whether a meter describes the minutes before its time stamp or after it.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from milops_rt.arrays import Bools, Floats, Ints
from milops_rt.estimation.calibration.observations import SETTING, Key, Observations
from milops_rt.network.model import Network, Tank

LONGEST_S = 3600
_SHORTEST_S = 590
_CLOSE_ROWS_S = 630
"""Rows this close together are plenty, so that one can be spared on each side of a switch."""
_SPEED_STEP = 0.03
_RUNNING_SHARE = 0.05  # of the most that a pump's meter shows


@dataclass(frozen=True, eq=False)
class Spells:
    """Arrays are by spell and key. The signal `inflow` is a tank's, from the slope of its level."""

    keys: tuple[Key, ...]
    spans_s: Floats
    """Start and end, in Unix time."""
    means: Floats
    spreads: Floats
    """The readings' standard deviation; for a level, about its straight line."""
    counts: Floats

    def __len__(self) -> int:
        return len(self.spans_s)

    @cached_property
    def _columns(self) -> dict[Key, int]:
        return {key: n for n, key in enumerate(self.keys)}

    @property
    def middles_s(self) -> Floats:
        return np.asarray(self.spans_s.mean(axis=1))

    @property
    def durations_s(self) -> Floats:
        return self.spans_s[:, 1] - self.spans_s[:, 0]

    def pick(self, table: Floats, keys: Sequence[Key]) -> Floats:
        """Those columns of `means`, `spreads` or `counts`; NaN for a key that is not held."""
        padded = np.column_stack([table, np.full(len(self), np.nan)])
        return padded[:, [self._columns.get(key, -1) for key in keys]]

    def has(self, key: Key) -> bool:
        return key in self._columns and not np.isnan(self.means[:, self._columns[key]]).all()

    def take(self, rows: Ints | Bools) -> Self:
        tables = (self.spans_s, self.means, self.spreads, self.counts)
        return type(self)(self.keys, *(table[rows] for table in tables))

    def followed_by(self, later: "Spells") -> "Spells":
        keys = tuple(sorted({*self.keys, *later.keys}))
        tables = (
            np.vstack([part.pick(getattr(part, name), keys) for part in (self, later)])
            for name in ("means", "spreads", "counts")
        )
        return Spells(keys, np.vstack([self.spans_s, later.spans_s]), *tables)

    def thinned(self, most: int, latest: float = 0.25) -> Self:
        """At most so many. Rare combinations of pumps are kept, and this share of the latest."""
        if len(self) <= most:
            return self
        switches = [key for key in self.keys if key[0] in ("pump_status", "link_status")]
        on = self.pick(self.means, switches) > 0
        kinds = np.unique(on, axis=0, return_inverse=True)[1].ravel()
        ranks = np.zeros(len(self))
        for kind in range(kinds.max() + 1):
            rows = np.flatnonzero(kinds == kind)
            evenly = (np.arange(len(rows)) * 0.6180339887 + kind * 0.37) % 1
            ranks[rows] = evenly * len(rows)
        ranks[len(self) - int(most * latest) :] = -1
        return self.take(np.sort(np.argsort(ranks, kind="stable")[:most]))


def no_spells() -> Spells:
    return Spells((), np.zeros((0, 2)), np.zeros((0, 0)), np.zeros((0, 0)), np.zeros((0, 0)))


def brim_m(tank: Tank) -> float:
    """A level this near the top or the bottom is taken to be at it."""
    return min(max(0.035, 0.004 * tank.height_m), 0.05 * tank.height_m)


def find_spells(network: Network, observations: Observations) -> Spells:
    """A spell needs every tank's level, and the status of every pump that reports one at all."""
    times_s, values = observations.times_s, _with_statuses(network, observations)
    levels = [("level", tank.id) for tank in network.tanks]
    if len(times_s) < 2 or not all(key in values for key in levels):
        return no_spells()
    keys = (*levels, *sorted(values.keys() - set(levels)))
    table = np.column_stack([values[key] for key in keys])
    rows = [
        row
        for first, last in _runs(network, times_s, keys, table)
        if (row := _summary(network, times_s[first : last + 1], table[first : last + 1]))
    ]
    if not rows:
        return no_spells()
    spans_s, *tables = map(np.array, zip(*rows, strict=True))
    rounded = (table.astype(np.float32).astype(float) for table in tables)  # as they are stored
    return Spells((*keys, *(("inflow", tank.id) for tank in network.tanks)), spans_s, *rounded)


def _with_statuses(network: Network, observations: Observations) -> dict[Key, Floats]:
    """The columns that hold anything. A pump's meter stands in for a status that is missing."""
    values = {key: v for key, v in observations.values.items() if np.isfinite(v).any()}
    for pump in network.pumps:
        status = values.get(("pump_status", pump.id), np.full(len(observations.times_s), np.nan))
        for signal in ("pump_flow", "pump_power", "pump_speed"):
            if (meter := values.get((signal, pump.id))) is not None:
                running = meter > _RUNNING_SHARE * np.nanmax(meter)
                status = np.where(np.isnan(status) & ~np.isnan(meter), running, status)
        if not np.isnan(status).all():
            values["pump_status", pump.id] = status
    return values


def _runs(
    network: Network, times_s: Floats, keys: Sequence[Key], table: Floats
) -> Iterator[tuple[int, int]]:
    """The first and last row of each spell. Neighbours share the row on the hour."""
    switches = table[:, [signal.endswith("_status") for signal, _ in keys]]
    speeds = table[:, [signal == "pump_speed" for signal, _ in keys]]
    settings = table[:, [signal == SETTING for signal, _ in keys]]
    known = np.asarray(np.isin(switches, (0, 1)).all(axis=1))
    steady = known[1:] & known[:-1] & (np.diff(switches, axis=0) == 0).all(axis=1)
    steady &= ~(np.abs(np.diff(speeds, axis=0)) > _SPEED_STEP).any(axis=1)
    steady &= ~(np.abs(np.diff(settings, axis=0)) > _SPEED_STEP * settings[1:]).any(axis=1)
    gaps_s = np.diff(times_s)
    steady &= (gaps_s > 0) & (gaps_s <= 1.05 * LONGEST_S)
    for n, tank in enumerate(network.tanks):
        latest = np.maximum.accumulate(np.arange(len(table)) * ~np.isnan(table[:, n]))
        full = table[latest, n] >= tank.max_level_m - brim_m(tank)
        empty = table[latest, n] <= tank.min_level_m + brim_m(tank)
        steady &= (full[1:] == full[:-1]) & (empty[1:] == empty[:-1])
    steady[1:] &= steady[:-1] | (gaps_s[1:] > _CLOSE_ROWS_S)  # a status may run ahead of its row
    hours = (times_s[:-1] + gaps_s / 2) // LONGEST_S
    joined = steady[1:] & steady[:-1] & (hours[1:] == hours[:-1])
    firsts = np.flatnonzero(steady & ~np.append(False, joined))
    lasts = np.flatnonzero(steady & ~np.append(joined, False)) + 1
    for first, last in zip(firsts.tolist(), lasts.tolist(), strict=True):
        if times_s[last] - times_s[first] >= _SHORTEST_S:
            yield first, last


def _summary(
    network: Network, times_s: Floats, table: Floats
) -> tuple[Floats, Floats, Floats, Floats] | None:
    tanks = len(network.tanks)
    meters = table[1:-1, tanks:] if len(table) > 2 else table[:, tanks:]
    counts = (~np.isnan(meters)).sum(axis=0).astype(float)
    means = np.nansum(meters, axis=0) / np.where(counts, counts, np.nan)
    squares = np.nansum((meters - means) ** 2, axis=0)
    spreads = np.sqrt(squares / np.where(counts > 1, counts - 1, np.nan))
    spreads[spreads < 1e-12 * np.abs(means)] = 0.0

    levels_m = table[:, :tanks]
    seen = ~np.isnan(levels_m)
    first_s, last_s = times_s[seen.argmax(axis=0)], times_s[::-1][seen[::-1].argmax(axis=0)]
    if not (seen.any(axis=0) & (last_s - first_s > (times_s[-1] - times_s[0]) / 3)).all():
        return None
    level_counts = seen.sum(axis=0).astype(float)
    offsets_s = (times_s - times_s.mean())[:, None]
    centres_s = (offsets_s * seen).sum(axis=0) / level_counts
    offsets_s = (offsets_s - centres_s) * seen
    means_m = np.nanmean(levels_m, axis=0)
    departures_m = np.nan_to_num(levels_m - means_m).round(9)
    rates_m_s = (offsets_s * departures_m).sum(axis=0) / (offsets_s**2).sum(axis=0)
    squares = ((departures_m - rates_m_s * offsets_s) ** 2).sum(axis=0)
    scatter_m = np.sqrt(squares / np.where(level_counts > 2, level_counts - 2, np.nan))
    means_m -= rates_m_s * centres_s
    areas_m2 = [
        area_m2(tank, level_m) for tank, level_m in zip(network.tanks, means_m, strict=True)
    ]
    return (
        times_s[[0, -1]],
        np.concatenate([means_m, means, rates_m_s * areas_m2]),
        np.concatenate([scatter_m, spreads, scatter_m]),
        np.concatenate([level_counts, counts, level_counts]),
    )


def area_m2(tank: Tank, level_m: float) -> float:
    if len(tank.volume_curve) == 2:
        return tank.mean_area_m2
    reach_m = 0.02 * tank.height_m
    level_m = min(max(level_m, tank.min_level_m + reach_m), tank.max_level_m - reach_m)
    return float(np.diff(tank.volume_m3([level_m - reach_m, level_m + reach_m]))[0]) / (2 * reach_m)
