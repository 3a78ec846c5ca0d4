"""From power over time to what it costs: for plans, replays, the daemon and the bill alike.

A `Ledger` prices each pump's energy. A `Register` is what a meter keeps of each billing period,
from which demand charges and tiers follow.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime
from typing import Self

import numpy as np

from milops_rt.arrays import Bools, Floats, Ints
from milops_rt.network.outcome import Outcome
from milops_rt.site.calendar import billing_period, in_windows, period_after, period_interval
from milops_rt.site.meters import DemandCharge, MaximumDemand, Meter
from milops_rt.site.model import Site
from milops_rt.site.problem import Problem, Step
from milops_rt.site.timeline import HOUR_S, offset_s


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


@dataclass(frozen=True)
class Peak:
    kw: float = 0.0
    time: datetime | None = None
    """The start of its metering interval; None for a figure that was entered."""


@dataclass
class PeriodUse:
    counted_s: float = 0.0
    import_kwh: float = 0.0
    tier_kwh: dict[int, float] = field(default_factory=dict)
    """By energy tier: the import in its window."""
    peaks: dict[str, Peak] = field(default_factory=dict)
    """By `MaximumDemand.key`."""
    watched_s: dict[str, float] = field(default_factory=dict)
    """Likewise: for how much of the period that peak answers."""


@dataclass
class MeterUse:
    periods: dict[str, PeriodUse] = field(default_factory=dict)
    latest: dict[int, tuple[float, float]] = field(default_factory=dict)
    """By length of metering interval: when the latest began, and its energy so far."""


@dataclass(frozen=True)
class DemandLine:
    """One demand charge in one billing period."""

    meter: str
    name: str
    peak: Peak
    billed_kw: float
    """More than the peak under a ratchet or a contract."""
    cost: float

    @property
    def label(self) -> str:
        return f"{self.meter}/{self.name}"


class Register:
    """Keeps nothing of its own: the totals are in `use`. Costs are before tax."""

    def __init__(self, site: Site, meter: Meter, use: MeterUse | None = None) -> None:
        self._site, self.meter, self.use = site, meter, use or MeterUse()

    def observe(self, edges_s: Floats | Ints, net_kwh: Floats) -> None:
        """Count the import between each two edges; export is negative, and NaN is not known."""
        site, edges_s = self._site, np.asarray(edges_s, dtype=float)
        seconds, starts_s = np.diff(edges_s) * np.isfinite(net_kwh), edges_s[:-1].astype(np.int64)
        if not (seconds > 0).any():
            return
        net_kwh = np.where(seconds > 0, net_kwh, 0.0)
        for use, inside in self._periods(starts_s):
            import_kwh = net_kwh[inside].clip(0)
            use.counted_s += float(seconds[inside].sum())
            for key in (demand.key for demand in self.meter.demands):
                use.watched_s[key] = use.watched_s.get(key, 0.0) + float(seconds[inside].sum())
            use.import_kwh += float(import_kwh.sum())
            for n, tier in enumerate(self.meter.config.energy_tiers):
                own_kwh = float(import_kwh @ in_windows(site, [tier], starts_s[inside]))
                use.tier_kwh[n] = use.tier_kwh.get(n, 0.0) + own_kwh
        totals_kwh = np.append(0.0, np.cumsum(net_kwh))
        for length_s in {demand.interval_s for demand in self.meter.demands}:
            grid_s = metering_edges_s(site, length_s, edges_s[0], edges_s[-1])
            energy_kwh = np.diff(np.interp(grid_s, edges_s, totals_kwh))
            began_s, before_kwh = self.use.latest.get(length_s, (0.0, 0.0))
            energy_kwh[0] += before_kwh * (began_s == grid_s[0])
            self.use.latest[length_s] = float(grid_s[-2]), float(energy_kwh[-1])
            self._note_peaks(length_s, grid_s[:-1], (energy_kwh * HOUR_S / length_s).round(6))

    def enter(self, period: str, charge: DemandCharge, kw: float, now: datetime) -> None:
        """In place of what was counted, which a faulty reading may have spoilt."""
        use = self.use.periods.setdefault(period, PeriodUse())
        use.peaks[charge.demand.key] = use.peaks[charge.recalled.key] = Peak(kw)
        began = period_interval(self._site, self.meter, period)[0]
        use.watched_s[charge.demand.key] = (now - began).total_seconds()

    def peak(self, period: str, demand: MaximumDemand) -> Peak:
        return self.use.periods.get(period, PeriodUse()).peaks.get(demand.key, Peak())

    def line(self, period: str, charge: DemandCharge) -> DemandLine:
        config, peak = charge.config, self.peak(period, charge.demand)
        if config.peaks_kw.get(period, 0.0) > peak.kw:
            peak = Peak(config.peaks_kw[period])
        billed_kw = max(peak.kw, config.contracted_kw, self._ratchet_kw(period, charge))
        return DemandLine(self.meter.name, charge.name, peak, billed_kw, charge.cost(billed_kw))

    def lines(self, period: str) -> list[DemandLine]:
        return [self.line(period, charge) for charge in self.in_season(period)]

    def in_season(self, period: str) -> list[DemandCharge]:
        first, day = int(period[-2:]), self.meter.config.billing_day
        months = {first, first % 12 + 1} if day > 1 else {first}
        return [
            charge
            for charge in self.meter.charges
            if not charge.demand.windows
            or any(not w.months or months & set(w.months) for w in charge.demand.windows)
        ]

    def tier_cost(self, period: str, *, prorated: bool = False) -> float:
        """A tier's window takes its share of the energy beyond the threshold.

        `prorated` shrinks the thresholds to the part of the period that was counted.
        """
        use, cost = self.use.periods[period], 0.0
        for n, beyond_kwh in enumerate(self.beyond_tiers_kwh(period, prorated=prorated)):
            if beyond_kwh > 0:
                extra = self.meter.config.energy_tiers[n].extra_per_kwh
                cost += extra * beyond_kwh * use.tier_kwh.get(n, 0.0) / use.import_kwh
        return cost

    def beyond_tiers_kwh(self, period: str, *, prorated: bool) -> list[float]:
        use, (start, end) = (
            self.use.periods[period],
            period_interval(self._site, self.meter, period),
        )
        share = min(use.counted_s / (end - start).total_seconds(), 1.0) if prorated else 1.0
        highest_kw = self.tier_demand_kw(period)
        return [
            use.import_kwh - share * (tier.above_kwh + tier.above_kwh_per_kw * highest_kw)
            for tier in self.meter.config.energy_tiers
        ]

    def tier_demand_kw(self, period: str) -> float:
        """What tiers of kWh per kW go by: the highest demand, after any ratchet."""
        at_all_hours = (c for c in self.in_season(period) if not c.recalled.windows)
        ratchets_kw = (self._ratchet_kw(period, charge) for charge in at_all_hours)
        return max([self.peak(period, self.meter.highest).kw, *ratchets_kw])

    def _ratchet_kw(self, period: str, charge: DemandCharge) -> float:
        config, highest_kw = charge.config, 0.0
        for back in range(1, config.ratchet_months + 1) if config.ratchet_percent else ():
            earlier = period_after(period, -back)
            if not config.ratchet_season or int(earlier[-2:]) in config.ratchet_season:
                counted_kw = self.peak(earlier, charge.recalled).kw
                highest_kw = max(highest_kw, counted_kw, config.peaks_kw.get(earlier, 0.0))
        return highest_kw * config.ratchet_percent / 100

    def _note_peaks(self, length_s: int, starts_s: Ints, power_kw: Floats) -> None:
        for use, inside in self._periods(starts_s):
            for demand in self.meter.demands:
                known_kw = use.peaks.get(demand.key, Peak()).kw
                if demand.interval_s == length_s and power_kw[inside].max() > known_kw:
                    counted_kw = (
                        power_kw * inside * in_windows(self._site, demand.windows, starts_s)
                    )
                    if counted_kw[n := int(counted_kw.argmax())] > known_kw:
                        time = datetime.fromtimestamp(starts_s[n], UTC)
                        use.peaks[demand.key] = Peak(float(counted_kw[n]), time)

    def _periods(self, times_s: Ints) -> Iterator[tuple[PeriodUse, Bools]]:
        for period, inside in billing_periods(self._site, self.meter, times_s):
            yield self.use.periods.setdefault(period, PeriodUse()), inside


def billing_periods(site: Site, meter: Meter, times_s: Ints) -> Iterator[tuple[str, Bools]]:
    """Each period that holds any of these rising times, and which it holds."""
    left = np.ones(len(times_s), dtype=bool)
    while left.any():
        period = billing_period(site, datetime.fromtimestamp(times_s[left.argmax()], UTC), meter)
        inside = left & (times_s < period_interval(site, meter, period)[1].timestamp())
        left &= ~inside
        yield period, inside


def metering_edges_s(site: Site, length_s: int, start_s: float, end_s: float) -> Ints:
    """Of the intervals on the local clock that cover a stretch of time."""
    first_s = int(start_s - (start_s + offset_s(start_s, site.clock.zone)) % length_s)
    return np.arange(first_s, int(np.ceil(end_s)) + length_s, length_s)


def planned_edges_s(site: Site, problem: Problem, length_s: int) -> Ints:
    """The same for a plan. If its steps are not on the clock, intervals follow the steps."""
    start_s, end_s = problem.steps[0].start.timestamp(), problem.steps[-1].end.timestamp()
    edges_s = metering_edges_s(site, length_s, start_s, end_s)
    shift_s = int(problem.steps[0].end.timestamp() - edges_s[0]) % min(length_s, site.step_s)
    if shift_s and len(problem.steps) > 1:
        return np.arange(int(start_s), int(end_s) + length_s, length_s)
    return edges_s


def added_demand(site: Site, problem: Problem, outcome: Outcome) -> list[DemandLine]:
    """What a plan adds to each demand charge, with tax, in each billing period that it touches."""
    lines: list[DemandLine] = []
    if (detail := outcome.detail) is None:
        return lines
    counts = np.diff(detail.first_steps, append=len(detail.seconds))
    solved = np.repeat(~(outcome.failed | outcome.unbalanced), counts)
    times_s = problem.steps[0].start.timestamp() + np.append(0.0, np.cumsum(detail.seconds))
    for meter in (meter for meter in site.meters if meter.charges and meter.pumps):
        outlook = problem.circumstances.meter(meter.name)
        net_kw = solved * detail.power_kw[:, list(meter.pumps)].sum(axis=1)
        net_kw += np.repeat(outlook.other_kw(len(counts)), counts)
        totals_kwh = np.append(0.0, np.cumsum(net_kw * detail.seconds / HOUR_S))
        for charge in meter.charges:
            length_s = charge.demand.interval_s
            edges_s = planned_edges_s(site, problem, length_s)
            energy_kwh = np.diff(np.interp(edges_s, times_s, totals_kwh))
            energy_kwh[0] += outlook.interval_kwh.get(length_s, 0.0)
            counted = in_windows(site, charge.demand.windows, edges_s[:-1])
            periods = billing_periods(site, meter, edges_s[:-1])
            for (_, inside), paid_kw in zip(periods, outlook.paid(charge.name), strict=False):
                if (inside & counted).any():
                    power_kw = np.where(inside & counted, energy_kwh * HOUR_S / length_s, -np.inf)
                    time = datetime.fromtimestamp(edges_s[power_kw.argmax()], UTC)
                    peak = Peak(max(float(power_kw.max()), 0.0), time)
                    billed_kw = max(peak.kw, paid_kw)
                    cost = meter.with_tax * (charge.cost(billed_kw) - charge.cost(paid_kw))
                    lines.append(DemandLine(meter.name, charge.name, peak, billed_kw, cost))
    return lines


def period_charges(registers: Iterable[Register]) -> tuple[dict[str, float], float]:
    """With tax: every period's demand charges in full, and its tiers by the share counted."""
    demand, tiers = dict[str, float](), 0.0
    for register in registers:
        periods, with_tax = register.use.periods, register.meter.with_tax
        demand |= demand_costs((line for p in periods for line in register.lines(p)), with_tax)
        tiers += with_tax * sum(register.tier_cost(p, prorated=True) for p in periods)
    return demand, tiers


def demand_costs(lines: Iterable[DemandLine], factor: float = 1.0) -> dict[str, float]:
    """By label."""
    costs: dict[str, float] = {}
    for line in lines:
        costs[line.label] = costs.get(line.label, 0.0) + factor * line.cost
    return costs
