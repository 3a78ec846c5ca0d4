"""From power over time to what it costs: for plans, replays, the daemon and recorded days alike."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime
from typing import Self

import numpy as np

from milops_rt.arrays import Floats
from milops_rt.network.outcome import Outcome
from milops_rt.site.calendar import billing_period
from milops_rt.site.model import Site
from milops_rt.site.problem import Problem, Step


@dataclass(frozen=True, eq=False)
class Ledger:
    """Arrays have a row for each step, and a column for each of the network's pumps."""

    steps: Sequence[Step]
    energy_kwh: Floats
    prices_per_kwh: Floats

    @classmethod
    def of(
        cls,
        steps: Sequence[Step],
        outcome: Outcome,
        prices_per_kwh: Floats,
        metered_kwh: Floats | None = None,
    ) -> Self:
        """A meter's energy where it is not NaN, and else the model's.

        The model's is never booked for a step that failed or is unbalanced, whose power can be
        anything. Judging makes a breach of every such step.
        """
        unsolved = outcome.failed | outcome.unbalanced
        energy_kwh = np.where(unsolved[:, None], 0.0, outcome.energy_kwh)
        if metered_kwh is not None:
            energy_kwh = np.where(np.isnan(metered_kwh), energy_kwh, metered_kwh)
        return cls(steps, energy_kwh, prices_per_kwh)

    @classmethod
    def planned(cls, problem: Problem, outcome: Outcome) -> Self:
        return cls.of(problem.steps, outcome, problem.prices_per_kwh)

    @property
    def costs(self) -> Floats:
        return self.energy_kwh * self.prices_per_kwh

    @property
    def energy_cost(self) -> float:
        return float(self.costs.sum())

    def added_peak_cost(self, problem: Problem) -> float:
        """What a plan adds to the demand charge, if each step's power lasted a whole step."""
        peak_kw = float((self.energy_kwh.sum(axis=1) * 3600 / problem.durations_s).max())
        return problem.peak_price_per_kw * max(peak_kw - problem.peak_so_far_kw, 0.0)

    def peak_cost(self, site: Site) -> float:
        """The demand charge of every billing period that it touches, each in full."""
        meter = PeakMeter(site)
        for step, energy_kwh in zip(self.steps, self.energy_kwh.sum(axis=1).tolist(), strict=True):
            meter.observe(step.start, step.end, energy_kwh)
        return meter.charge


@dataclass
class Peaks:
    peaks_kw: dict[str, float] = field(default_factory=dict)
    """By billing period."""
    window: tuple[float, float] = (0.0, 0.0)
    """When the latest step began, and its energy so far."""


class PeakMeter:
    """The highest power of each billing period, as a mean over one step of the horizon."""

    def __init__(self, site: Site) -> None:
        self._site, self.seen = site, Peaks()

    def observe(self, start: datetime, end: datetime, energy_kwh: float) -> None:
        """Count the energy that all pumps used between two moments."""
        start_s, end_s, step_s = start.timestamp(), end.timestamp(), self._site.step_s
        if end_s <= start_s or not math.isfinite(energy_kwh):
            return
        window_s = self._site.step_start(start).timestamp()
        while window_s < end_s:
            window_kwh = self.seen.window[1] if window_s == self.seen.window[0] else 0.0
            inside_s = min(end_s, window_s + step_s) - max(start_s, window_s)
            window_kwh += energy_kwh * inside_s / (end_s - start_s)
            self.seen.window = window_s, window_kwh
            period = self._period(window_s)
            power_kw = window_kwh * 3600 / step_s
            self.seen.peaks_kw[period] = max(self.seen.peaks_kw.get(period, 0.0), power_kw)
            window_s += step_s

    def peak_kw(self, moment: datetime) -> float:
        """So far, in the billing period that holds `moment`."""
        return self.seen.peaks_kw.get(self._period(moment.timestamp()), 0.0)

    @property
    def charge(self) -> float:
        """For every billing period seen, each in full."""
        return self._site.config.tariff.peak_price_per_kw * sum(self.seen.peaks_kw.values())

    def _period(self, time_s: float) -> str:
        return billing_period(self._site, datetime.fromtimestamp(time_s, UTC))
