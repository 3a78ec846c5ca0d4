"""What a running controller knows of each meter: its peaks so far, and the load to come."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime
from typing import Any

import numpy as np

from milops_rt.arrays import Floats
from milops_rt.config.tariffs import LONGEST_RATCHET, PERIOD
from milops_rt.errors import InputError, suggest
from milops_rt.site.calendar import billing_period, in_windows, period_after, period_interval
from milops_rt.site.ledger import MeterUse, Peak, PeriodUse, Register, metering_edges_s
from milops_rt.site.meters import Meter
from milops_rt.site.model import Site
from milops_rt.site.problem import MeterOutlook
from milops_rt.site.timeline import DAY_S, HOUR_S, Minutes, Series, Span
from milops_rt.tariffs import price_fill
from milops_rt.tariffs.other_power import OtherPower, PowerFile

_LOAD_KEPT_S = (price_fill.LOOK_BACK_DAYS + 1) * DAY_S
_LOAD_INTERVAL_S = 900
_USUAL_DUTY = 0.5  # of the pumps' rated power, until a day has been counted
_MOST_KW = 1e6
_ENTRY = '{"charge": "peak", "kw": 310}'


@dataclass
class SavedMeters:
    uses: dict[str, MeterUse] = field(default_factory=dict)
    loads: dict[str, dict[int, tuple[float, float]]] = field(default_factory=dict)
    """By meter and quarter of an hour: the other load's energy, and for how long it was read."""


class Metering:
    """Not thread-safe."""

    def __init__(self, site: Site) -> None:
        self._site, self.saved, self.other = site, SavedMeters(), OtherPower(site)
        self._files = {
            meter.name: PowerFile(site, meter, "history", meter.config.history)
            for meter in site.meters
            if meter.config.history
        }
        self._filed: dict[str, MeterUse] = {}
        self.unseen: dict[str, str] = {}
        """By meter, in a sentence: over a day of this billing period is not accounted for."""

    def observe(
        self,
        start: datetime,
        end: datetime,
        pump_kwh: Floats,
        others: Mapping[str, MeterOutlook],
        readings_kw: Mapping[tuple[str, str], float],
    ) -> None:
        """A past stretch. `pump_kwh` is NaN where it is not known.

        `others` is what was expected, and `readings_kw` what the meters' own tags show.
        """
        edges_s = np.array([start.timestamp(), end.timestamp()])
        if (hours := (edges_s[1] - edges_s[0]) / HOUR_S) <= 0:
            return
        for meter in self._site.meters:
            expected = others.get(meter.name, MeterOutlook())
            generated_kw = sum(expected.generation_kw[:1])
            own_kw = float(pump_kwh[list(meter.pumps)].sum()) / hours - generated_kw
            net_kw = readings_kw.get(("meter_power", meter.name), np.nan)
            load_kw = readings_kw.get(("meter_load", meter.name), net_kw - own_kw)
            if np.isfinite(load_kw):
                self._note_load(meter, edges_s, max(load_kw, 0.0))
            if np.isnan(net_kw):
                net_kw = own_kw + (sum(expected.load_kw[:1]) if np.isnan(load_kw) else load_kw)
            use = self._use(meter)
            Register(self._site, meter, use).observe(edges_s, np.array([net_kw * hours]))
            for period in sorted(use.periods)[: -LONGEST_RATCHET - 1]:
                del use.periods[period]

    def enter(self, name: str, entry: Any, now: datetime) -> str:
        """Take an operator's figure for a peak, and say what was done. Raises InputError."""
        meter = next(meter for meter in self._site.meters if meter.name == name)
        entry = entry if isinstance(entry, dict) else {"kw": entry}
        charges, present = (
            {c.name: c for c in meter.charges},
            billing_period(self._site, now, meter),
        )
        charge = str(entry.get("charge", next(iter(charges)) if len(charges) == 1 else ""))[:80]
        kw, period = entry.get("kw"), str(entry.get("period", present))
        if entry.keys() - {"charge", "kw", "period"}:
            raise InputError(f'a peak takes "charge", "kw" and "period", as in {_ENTRY}')
        if charge not in charges:
            raise InputError(f'"charge" must name a demand charge. {suggest(charge, charges)}')
        if isinstance(kw, bool) or not isinstance(kw, int | float) or not 0 <= kw <= _MOST_KW:
            raise InputError(f'"kw" must be a power of 0 or more, as in {_ENTRY}')
        earliest = period_after(present, -LONGEST_RATCHET)
        if not (re.fullmatch(PERIOD, period) and earliest <= period <= present):
            raise InputError(f'"period" must be a month from "{earliest}" to "{present}"')
        Register(self._site, meter, self._use(meter)).enter(period, charges[charge], kw, now)
        self._seen_s(self._known(meter), present, now)
        return f"{charge} of {period} is {kw:g} kW"

    def refresh(self) -> None:
        """Read the history files that have changed. It may run beside any other call."""
        for meter in self._site.meters:
            file = self._files.get(meter.name)
            if file and (file.refresh() or meter.name not in self._filed):
                self._filed[meter.name] = recorded_use(self._site, meter, file.series)

    def outlook(self, spans: Sequence[Span]) -> tuple[dict[str, MeterOutlook], list[str]]:
        """For the meters that bear on a plan, and what an operator should know about them."""
        expected, notes = self.other.expected(spans)
        notes += [note for file in self._files.values() for note in file.notes]
        for meter in (meter for meter in self._site.meters if not meter.is_plain):
            outlook = self._with_read_load(meter, expected.get(meter.name, MeterOutlook()), spans)
            expected[meter.name] = self._with_period(meter, outlook, spans)
        return expected, notes

    def peaks_kw(self, now: datetime) -> dict[tuple[str, str], float]:
        """In this billing period, by meter and charge. The charge "" is the highest step."""
        found = {}
        for meter in self._site.meters:
            register, period = self._known(meter), billing_period(self._site, now, meter)
            found[meter.name, ""] = register.peak(period, meter.step_peak).kw
            found |= {(meter.name, line.name): line.peak.kw for line in register.lines(period)}
        return found

    def _use(self, meter: Meter) -> MeterUse:
        return self.saved.uses.setdefault(meter.name, MeterUse())

    def _known(self, meter: Meter) -> Register:
        """What was counted here, with what the history file adds."""
        use = self.saved.uses.get(meter.name, MeterUse())
        filed = self._filed.get(meter.name, MeterUse())
        return Register(self._site, meter, joined_use(use, filed))

    def _with_period(
        self, meter: Meter, outlook: MeterOutlook, spans: Sequence[Span]
    ) -> MeterOutlook:
        site, start, register = self._site, spans[0][0], self._known(meter)
        period, start_s = billing_period(site, start, meter), start.timestamp()
        seen_s = self._seen_s(register, period, start)
        periods = (period, period_after(period))
        paid_kw = {
            charge.name: tuple(register.line(each, charge).billed_kw for each in periods)
            for charge in meter.charges
        }
        if meter.config.energy_tiers:
            paid_kw[""] = tuple(register.tier_demand_kw(each) for each in periods)
        return replace(
            self._with_tiers(meter, register, period, outlook, spans),
            paid_kw=paid_kw,
            interval_kwh={
                length_s: energy_kwh
                for length_s, (began_s, energy_kwh) in register.use.latest.items()
                if began_s == metering_edges_s(site, length_s, start_s, start_s)[0]
            },
            seen_s=seen_s,
        )

    def _seen_s(self, register: Register, period: str, now: datetime) -> float:
        """For how much of the period all the peaks so far answer. Notes what is left unseen."""
        meter, use = register.meter, register.use.periods.get(period, PeriodUse())
        elapsed_s = (now - period_interval(self._site, meter, period)[0]).total_seconds()
        seen_s = {
            charge.name: use.watched_s.get(charge.demand.key, 0.0)
            for charge in register.in_season(period)
            if period not in charge.config.peaks_kw
        }
        self.unseen.pop(meter.name, None)
        if names := [repr(name) for name, s in seen_s.items() if elapsed_s - s > DAY_S]:
            self.unseen[meter.name] = (
                f"{meter.title} was not watched for part of this billing period, so its peak for "
                f"{', '.join(names)} may be higher than plans assume; send it to "
                f"meter/{meter.name}/peak"
            )
        return min([elapsed_s, *seen_s.values()])

    def _with_tiers(
        self,
        meter: Meter,
        register: Register,
        period: str,
        outlook: MeterOutlook,
        spans: Sequence[Span],
    ) -> MeterOutlook:
        """A kWh more costs the price of the tier in which the period is on course to end."""
        if not (tiers := meter.config.energy_tiers):
            return outlook
        site, uses = self._site, register.use.periods
        counted = [p for p in uses if p <= period and uses[p].counted_s >= DAY_S]
        if not counted:
            load_kw = float(outlook.other_kw(len(spans)).mean())
            rated_kw = sum(site.network.pumps[n].rated_kw for n in meter.pumps)
            usual = PeriodUse(HOUR_S, _USUAL_DUTY * rated_kw + load_kw)
            usual.peaks[meter.highest.key] = Peak(rated_kw + load_kw)
            register = Register(site, meter, MeterUse({period: usual}))
        beyond_kwh = register.beyond_tiers_kwh(max(counted, default=period), prorated=True)
        reached = [tier for tier, kwh in zip(tiers, beyond_kwh, strict=True) if kwh > 0]
        minutes = Minutes(spans, site.clock.zone)
        extras = np.zeros(len(minutes.times_s))
        per_kw = 0.0
        for tier in reached:
            inside = in_windows(site, [tier], minutes.times_s)
            extras += tier.extra_per_kwh * inside
            per_kw -= tier.extra_per_kwh * tier.above_kwh_per_kw * float(inside.mean())
        per_kwh = tuple((meter.with_tax * minutes.means(extras)).tolist())
        return replace(outlook, tier_per_kwh=per_kwh, tier_per_kw=meter.with_tax * per_kw)

    def _note_load(self, meter: Meter, edges_s: Floats, load_kw: float) -> None:
        loads = self.saved.loads.setdefault(meter.name, {})
        grid_s = metering_edges_s(self._site, _LOAD_INTERVAL_S, *edges_s)
        inside_s = np.diff(grid_s.clip(*edges_s))
        for start_s, seconds in zip(grid_s.tolist(), inside_s.tolist(), strict=False):
            energy_kwh, read_s = loads.get(start_s, (0.0, 0.0))
            loads[start_s] = energy_kwh + load_kw * seconds / HOUR_S, read_s + seconds
        for start_s in [s for s in loads if s < edges_s[0] - _LOAD_KEPT_S]:
            del loads[start_s]

    def _with_read_load(
        self, meter: Meter, outlook: MeterOutlook, spans: Sequence[Span]
    ) -> MeterOutlook:
        """As on the latest like day, else as lately. The first step takes the higher of the two."""
        loads, start_s = self.saved.loads.get(meter.name), spans[0][0].timestamp()
        if not loads or max(loads) < start_s - _LOAD_KEPT_S:
            return outlook
        rows = [(s, s + _LOAD_INTERVAL_S, e * HOUR_S / t) for s, (e, t) in sorted(loads.items())]
        series, minutes = Series.from_rows(rows), Minutes(spans, self._site.clock.zone)
        alike_kw = price_fill.from_recent_days(series.at, minutes.times_s, self._site)
        load_kw = minutes.means(np.where(np.isnan(alike_kw), series.values[-1], alike_kw))
        if series.ends_s[-1] > start_s - _LOAD_INTERVAL_S:
            load_kw[0] = max(load_kw[0], series.values[-1])
        return replace(outlook, load_kw=tuple(load_kw.tolist()))


def recorded_use(site: Site, meter: Meter, power_kw: Series) -> MeterUse:
    register, edges_s = Register(site, meter), np.union1d(power_kw.starts_s, power_kw.ends_s)
    register.observe(edges_s, power_kw.at(edges_s[:-1]) * np.diff(edges_s) / HOUR_S)
    return register.use


def joined_use(use: MeterUse, other: MeterUse) -> MeterUse:
    """With the higher of each two peaks. The times that they counted are taken not to overlap."""
    periods = other.periods | use.periods
    for period in use.periods.keys() & other.periods.keys():
        periods[period] = joined_period(use.periods[period], other.periods[period])
    return MeterUse(periods, use.latest)


def joined_period(a: PeriodUse, b: PeriodUse) -> PeriodUse:
    """Of two equal peaks, the first's stands."""
    peaks = sorted([*b.peaks.items(), *a.peaks.items()], key=lambda pair: pair[1].kw)
    totals = a.counted_s + b.counted_s, a.import_kwh + b.import_kwh
    tiers = {n: a.tier_kwh.get(n, 0.0) + b.tier_kwh.get(n, 0.0) for n in a.tier_kwh | b.tier_kwh}
    return PeriodUse(*totals, tiers, dict(peaks), dict(Counter(a.watched_s) + Counter(b.watched_s)))
