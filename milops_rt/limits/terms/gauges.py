"""Gauges: the quantities that rules limit or price, with one reading for each period."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from milops_rt.arrays import Bools, Floats
from milops_rt.network.outcome import Detail, Outcome
from milops_rt.site.model import Site

FlowKind = Literal["flow", "least_flow", "most_flow"]
PumpKind = Literal["power", "most_power", "running", "most_running", "forbidden"]
LevelKind = Literal["level", "trough", "crest"]

_WIDEST_M = 100.0  # a zone that is cut off reads millions of metres
_FLAT_M = 1e-6


@dataclass(frozen=True)
class Gauge:
    """Readings are SI. A plain flow or power is the period's mean.

    `running` counts pumps at the period's end, and `forbidden` is 1 if a set of pumps ran that is
    not among `sets`. `most_open` is the most links of any of `sets` that were on or open at once.
    `level` is a tank's at the period's end. `trough` and `crest` are too, unless
    the level went beyond both of the period's ends: so they follow the end level smoothly, and
    together with the first level they hold every extreme. `overpressure` is the sum of all
    excesses over the ceilings, or with none the least clearance, as a negative number.
    """

    kind: FlowKind | PumpKind | LevelKind | Literal["most_open", "overpressure"]
    members: tuple[int, ...] = ()
    """Places among the metered links, the network's pumps or its tanks."""
    sets: frozenset[frozenset[int]] = frozenset()

    @property
    def of_tank(self) -> bool:
        return self.kind in ("level", "trough", "crest")

    @property
    def counts(self) -> bool:
        return self.kind in ("running", "most_running", "forbidden", "most_open")

    @property
    def lean(self) -> int:
        """1 if it keeps a period's greatest value, −1 its least, and 0 otherwise."""
        if self.kind in ("most_flow", "most_power", "overpressure"):
            return 1
        return -(self.kind == "least_flow")

    @property
    def label(self) -> str:
        return "_".join([self.kind, *map(str, self.members)])

    def read(self, site: Site, outcome: Outcome, starts_m: Floats) -> Floats:
        """`starts_m` are the levels at each period's start."""
        if self.of_tank:
            return self._of_tank(outcome, starts_m)
        detail = outcome.detail
        assert detail is not None
        if self.kind == "overpressure":
            over_m = (detail.highest_pressures_m - site.ceilings_m).clip(-_WIDEST_M, _WIDEST_M)
            return np.asarray(over_m.clip(0).sum(axis=1) + over_m.max(axis=1).clip(max=0))
        values, firsts = self._at_each_moment(detail), detail.first_steps
        if self.kind in ("flow", "power"):
            seconds = np.add.reduceat(detail.seconds, firsts)
            return np.asarray(np.add.reduceat(values * detail.seconds, firsts) / seconds)
        if self.kind == "running":
            return np.asarray(values[np.append(firsts[1:], len(values)) - 1])
        return (np.minimum if self.lean < 0 else np.maximum).reduceat(values, firsts)

    def forbidden(self, running: Bools) -> Bools:
        """For each row of pumps that run."""
        sets = [[pump in pumps for pump in self.members] for pumps in {*self.sets, frozenset()}]
        matches = running[:, None, list(self.members)] == np.array(sets)
        return np.asarray(~matches.all(axis=2).any(axis=1))

    def _at_each_moment(self, detail: Detail) -> Floats:
        if self.kind == "forbidden":
            return self.forbidden(detail.running).astype(float)
        if self.kind == "most_open":
            counts = [detail.open[:, list(links)].sum(axis=1) for links in self.sets]
            return np.asarray(np.max(counts, axis=0), dtype=float)
        if self.counts:
            return np.asarray(detail.running[:, list(self.members)].sum(axis=1), dtype=float)
        table = detail.power_kw if self.kind.endswith("power") else detail.flows_m3s
        return np.asarray(table[:, list(self.members)].sum(axis=1))

    def _of_tank(self, outcome: Outcome, starts_m: Floats) -> Floats:
        (tank,) = self.members
        ends_m = outcome.levels_m[:, tank]
        if self.kind == "level":
            return ends_m
        up = self.kind == "crest"
        extremes_m = (outcome.highest_levels_m if up else outcome.lowest_levels_m)[:, tank]
        beyond_m = (extremes_m - starts_m[:, tank]) * (1 if up else -1)
        return np.where(beyond_m > _FLAT_M, extremes_m, ends_m)


def read_gauges(site: Site, gauges: Sequence[Gauge], outcome: Outcome, starts_m: Floats) -> Floats:
    """By period and gauge."""
    readings = np.empty((len(starts_m), len(gauges)))
    for n, gauge in enumerate(gauges):
        readings[:, n] = gauge.read(site, outcome, starts_m)
    return readings
