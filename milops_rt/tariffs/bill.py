"""The itemised bill for recorded power: one for each meter and billing period."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from datetime import UTC, datetime

import numpy as np

from milops_rt.arrays import Floats, Ints
from milops_rt.site.calendar import period_interval
from milops_rt.site.ledger import DemandLine, Ledger, MeterUse, PeriodUse, Register, billing_periods
from milops_rt.site.meters import Meter
from milops_rt.site.model import Site
from milops_rt.site.problem import MeterOutlook, Step
from milops_rt.site.timeline import HOUR_S
from milops_rt.tariffs.metering import joined_use, recorded_use
from milops_rt.tariffs.other_power import OtherPower, PowerFile
from milops_rt.tariffs.prices import Prices


@dataclass(frozen=True, eq=False)
class RecordedPower:
    """Means between each two edges, and NaN where nothing was recorded."""

    edges_s: Ints
    pumps_kw: Floats
    """By interval, and for each of the network's pumps."""
    meters_kw: Mapping[tuple[str, str], Floats]
    """By signal and meter."""
    notes: tuple[str, ...] = ()


@dataclass(frozen=True)
class MeterBill:
    """Each line is before tax."""

    meter: str
    start: datetime
    end: datetime
    recorded_share: float
    """Of the period."""
    energy_kwh: float
    """What was bought at this meter's prices."""
    energy: float
    """With fees and tiers."""
    demand: tuple[DemandLine, ...]
    fixed: float
    tax: float
    export_kwh: float
    export: float
    """What the export earned, as a negative cost."""

    @property
    def total(self) -> float:
        demand = sum(line.cost for line in self.demand)
        return self.energy + demand + self.fixed + self.tax + self.export


def itemise(site: Site, recorded: RecordedPower) -> tuple[list[MeterBill], list[str]]:
    """In order of time, with what a reader should know about them."""
    lengths_s = np.diff(recorded.edges_s)
    starts = [datetime.fromtimestamp(time_s, UTC) for time_s in recorded.edges_s[:-1].tolist()]
    spans, prices = list(zip(starts, lengths_s.tolist(), strict=True)), Prices(site)
    paid, (others, notes) = prices.paid(spans), OtherPower(site).expected(spans)
    energy_kwh = recorded.pumps_kw * lengths_s[:, None] / HOUR_S
    ledger = Ledger([Step(*span, 0) for span in spans], np.nan_to_num(energy_kwh), paid.per_kwh)
    bills: list[MeterBill] = []
    for meter in site.meters:
        net_kw = _net_kw(meter, recorded, others.get(meter.name, MeterOutlook()))
        has_charges = meter.priced or meter.config.fixed_per_month or not meter.is_plain
        if np.isfinite(net_kw).any() and (has_charges or (not meter.is_submeter and net_kw.any())):
            pumps = list(meter.priced or meter.pumps)
            own = paid.per_kwh[:, pumps].mean(1) if pumps else prices.without_pumps(meter, spans)
            bills += _bills(site, meter, ledger, recorded.edges_s, net_kw * lengths_s / HOUR_S, own)
    return sorted(bills, key=lambda bill: bill.start), [*recorded.notes, *paid.notes, *notes]


def _net_kw(meter: Meter, recorded: RecordedPower, other: MeterOutlook) -> Floats:
    """The meter's own record where there is one, and else the sum of what is behind it."""
    unknown = np.full(len(recorded.pumps_kw), np.nan)
    read_kw, load_kw = (
        recorded.meters_kw.get((signal, meter.name), unknown)
        for signal in ("meter_power", "meter_load")
    )
    summed_kw = np.where(np.isnan(load_kw), other.load_kw or 0.0, load_kw)
    summed_kw += recorded.pumps_kw[:, list(meter.pumps)].sum(axis=1) - (other.generation_kw or 0.0)
    if not meter.pumps and np.isfinite(read_kw).any():
        return read_kw
    return np.where(np.isnan(read_kw), summed_kw, read_kw)


def _bills(
    site: Site, meter: Meter, ledger: Ledger, edges_s: Ints, net_kwh: Floats, prices: Floats
) -> Iterator[MeterBill]:
    """Pumps pay the ledger's prices, and whatever else is bought pays the meter's."""
    config, register = meter.config, Register(site, meter)
    register.observe(edges_s, net_kwh)
    own = register.use
    if config.history:
        filed = recorded_use(site, meter, PowerFile(site, meter, "history", config.history).series)
        peaks = {period: PeriodUse(peaks=use.peaks) for period, use in filed.periods.items()}
        register.use = joined_use(own, MeterUse(peaks))
    counted = np.isfinite(net_kwh)
    pumps_kwh = ledger.energy_kwh[:, list(meter.pumps)].sum(axis=1)
    rest_kwh = np.where(counted, net_kwh.clip(0) - pumps_kwh, 0.0)
    costs = ledger.costs[:, list(meter.priced)].sum(axis=1) + rest_kwh * prices
    bought_kwh = ledger.energy_kwh[:, list(meter.priced)].sum(axis=1) + rest_kwh
    for period, inside in billing_periods(site, meter, edges_s[:-1]):
        if (inside & counted).any():
            (start, end), lines = period_interval(site, meter, period), register.lines(period)
            energy = float(costs[inside].sum()) / meter.with_tax + register.tier_cost(period)
            taxed = energy + sum(line.cost for line in lines) + config.fixed_per_month
            export_kwh = float((-net_kwh[inside & counted]).clip(0).sum())
            yield MeterBill(
                meter=meter.name,
                start=start,
                end=end,
                recorded_share=own.periods[period].counted_s / (end - start).total_seconds(),
                energy_kwh=float(bought_kwh[inside].sum()),
                energy=energy,
                demand=tuple(lines),
                fixed=config.fixed_per_month,
                tax=taxed * config.tax_percent / 100,
                export_kwh=export_kwh,
                export=0.0 - export_kwh * config.export_price,
            )
