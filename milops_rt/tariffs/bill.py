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
from milops_rt.tariffs.metering import joined_period, joined_use, recorded_use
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
    period: str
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
    carbon_kg: float | None

    @property
    def total(self) -> float:
        demand = sum(line.cost for line in self.demand)
        return self.energy + demand + self.fixed + self.tax + self.export


@dataclass(frozen=True)
class MeterTotals:
    """What a meter counted in some part of one billing period. Parts add up to the period's."""

    use: PeriodUse
    energy_kwh: float
    energy: float
    """With fees, and before tiers and tax."""
    export_kwh: float
    carbon_kg: float | None = None
    """Of what was bought; None if the intensity is not known."""

    def __add__(self, other: "MeterTotals") -> "MeterTotals":
        ours, theirs = self.carbon_kg, other.carbon_kg
        return MeterTotals(
            joined_period(self.use, other.use),
            self.energy_kwh + other.energy_kwh,
            self.energy + other.energy,
            self.export_kwh + other.export_kwh,
            None if ours is None or theirs is None else ours + theirs,
        )


Totals = dict[str, dict[str, MeterTotals]]
"""By meter and billing period."""


def itemise(site: Site, recorded: RecordedPower) -> tuple[list[MeterBill], list[str]]:
    """In order of time, with what a reader should know about them."""
    billing = Billing(site)
    totals, notes = billing.count(recorded)
    return billing.bills(totals), notes


class Billing:
    def __init__(self, site: Site) -> None:
        self._site, self.prices, self._other = site, Prices(site), OtherPower(site)
        self._filed = {
            meter.name: recorded_use(site, meter, PowerFile(site, meter, "history", path).series)
            for meter in site.meters
            if (path := meter.config.history)
        }

    def count(self, recorded: RecordedPower) -> tuple[Totals, list[str]]:
        site, prices, lengths_s = self._site, self.prices, np.diff(recorded.edges_s)
        starts = [datetime.fromtimestamp(time_s, UTC) for time_s in recorded.edges_s[:-1].tolist()]
        spans = list(zip(starts, lengths_s.tolist(), strict=True))
        paid, (others, notes) = prices.paid(spans), self._other.expected(spans)
        energy_kwh = np.nan_to_num(recorded.pumps_kw) * lengths_s[:, None] / HOUR_S
        ledger = Ledger([Step(*span, 0) for span in spans], energy_kwh, paid.per_kwh)
        carbon, totals = np.full(len(spans), np.nan), Totals()
        if prices.carbon:
            carbon, filled = prices.carbon.means(spans, None)
            if filled_s := lengths_s @ (filled & np.isfinite(carbon)):
                notes.append(f"The carbon intensity of {filled_s / HOUR_S:.3g} h was filled.")
        for meter in site.meters:
            net_kw = _net_kw(meter, recorded, others.get(meter.name, MeterOutlook()))
            has_charges = meter.priced or meter.config.fixed_per_month or not meter.is_plain
            is_billed = has_charges or (not meter.is_submeter and net_kw.any())
            if np.isfinite(net_kw).any() and is_billed:
                pumps, net_kwh = list(meter.priced or meter.pumps), net_kw * lengths_s / HOUR_S
                own = (
                    paid.per_kwh[:, pumps].mean(1) if pumps else prices.without_pumps(meter, spans)
                )
                totals[meter.name] = dict(
                    self._totals(meter, ledger, recorded.edges_s, net_kwh, own, carbon)
                )
        return totals, [*recorded.notes, *paid.notes, *notes]

    def bills(self, totals: Totals) -> list[MeterBill]:
        """In order of time."""
        meters = (meter for meter in self._site.meters if meter.name in totals)
        bills = (bill for meter in meters for bill in self._bills(meter, totals[meter.name]))
        return sorted(bills, key=lambda bill: bill.start)

    def _totals(
        self,
        meter: Meter,
        ledger: Ledger,
        edges_s: Ints,
        net_kwh: Floats,
        prices: Floats,
        carbon_g_per_kwh: Floats,
    ) -> Iterator[tuple[str, MeterTotals]]:
        """Pumps pay the ledger's prices, and whatever else is bought pays the meter's."""
        register, counted = Register(self._site, meter), np.isfinite(net_kwh)
        register.observe(edges_s, net_kwh)
        pumps_kwh = ledger.energy_kwh[:, list(meter.pumps)].sum(axis=1)
        rest_kwh = np.where(counted, net_kwh.clip(0) - pumps_kwh, 0.0)
        costs = ledger.costs[:, list(meter.priced)].sum(axis=1) + rest_kwh * prices
        bought_kwh = ledger.energy_kwh[:, list(meter.priced)].sum(axis=1) + rest_kwh
        for period, inside in billing_periods(self._site, meter, edges_s[:-1]):
            if (inside & counted).any():
                carbon_kg = float(bought_kwh[inside] @ carbon_g_per_kwh[inside]) / 1000
                totals = MeterTotals(
                    register.use.periods[period],
                    energy_kwh=float(bought_kwh[inside].sum()),
                    energy=float(costs[inside].sum()) / meter.with_tax,
                    export_kwh=float((-net_kwh[inside & counted]).clip(0).sum()),
                    carbon_kg=carbon_kg if np.isfinite(carbon_kg) else None,
                )
                yield period, totals

    def _bills(self, meter: Meter, periods: Mapping[str, MeterTotals]) -> Iterator[MeterBill]:
        site, config, filed = self._site, meter.config, self._filed.get(meter.name, MeterUse())
        peaks = {period: PeriodUse(peaks=use.peaks) for period, use in filed.periods.items()}
        own = MeterUse({period: totals.use for period, totals in periods.items()})
        register = Register(site, meter, joined_use(own, MeterUse(peaks)))
        for period, totals in periods.items():
            (start, end), lines = period_interval(site, meter, period), register.lines(period)
            energy = totals.energy + register.tier_cost(period)
            taxed = energy + sum(line.cost for line in lines) + config.fixed_per_month
            yield MeterBill(
                meter=meter.name,
                period=period,
                start=start,
                end=end,
                recorded_share=totals.use.counted_s / (end - start).total_seconds(),
                energy_kwh=totals.energy_kwh,
                energy=energy,
                demand=tuple(lines),
                fixed=config.fixed_per_month,
                tax=taxed * config.tax_percent / 100,
                export_kwh=totals.export_kwh,
                export=0.0 - totals.export_kwh * config.export_price,
                carbon_kg=totals.carbon_kg,
            )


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
