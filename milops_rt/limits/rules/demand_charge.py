"""A meter's demand charges, weighed for the billing period and not for the day."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from milops_rt.arrays import Bools, Floats
from milops_rt.config.tariffs import DemandChargeConfig
from milops_rt.limits.breaches import Rank
from milops_rt.limits.rules.horizon import Horizon
from milops_rt.limits.rules.rule import MeterRule
from milops_rt.limits.terms.gauges import Gauge
from milops_rt.limits.terms.peaks import PERIODS, Peaks
from milops_rt.site.calendar import billing_period, in_windows, period_after, period_interval
from milops_rt.site.ledger import billing_periods, planned_edges_s
from milops_rt.site.meters import DemandCharge, Meter
from milops_rt.site.model import Site
from milops_rt.site.problem import Problem
from milops_rt.site.service import tank_service
from milops_rt.site.timeline import HOUR_S


class DemandCharges(MeterRule):
    """Only a rise in a peak costs more. These terms steer; the ledger says what a plan adds.

    Where the metering interval is shorter than a step, any moment of the step could set the
    peak, so the step counts with its highest power.
    """

    @staticmethod
    def applies(meter: Meter) -> bool:
        return bool(meter.charges) or _has_tiers_per_kw(meter)

    def terms(self, horizon: Horizon) -> Iterator[Peaks]:
        charges = _charges(self.meter, horizon.problem)
        for length_s in dict.fromkeys(each.charge.demand.interval_s for each in charges):
            own = [each for each in charges if each.charge.demand.interval_s == length_s]
            yield self._term(horizon.problem, length_s, own)

    def _term(self, problem: Problem, length_s: int, charges: "list[_Posed]") -> Peaks:
        site, meter, outlook = self.site, self.meter, problem.circumstances.meter(self.subject)
        edges_s = planned_edges_s(site, problem, length_s)
        starts_s = problem.steps[0].start.timestamp() + problem.offsets_s
        overlaps_s = np.minimum(edges_s[1:], (starts_s + problem.durations_s)[:, None])
        overlaps_s = (overlaps_s - np.maximum(edges_s[:-1], starts_s[:, None])).clip(0)
        touches, within_step = overlaps_s > 0, length_s < site.step_s
        other_kw = outlook.other_kw(len(starts_s))
        if within_step:
            shares, closes = np.eye(len(starts_s)), touches
        else:
            shares = np.tril(touches @ overlaps_s.T) / length_s
            closes = touches & ~np.vstack([touches[1:], np.zeros(touches.shape[1], dtype=bool)])
            so_far_kw = outlook.interval_kwh.get(length_s, 0.0) * HOUR_S / length_s
            other_kw = shares @ other_kw + so_far_kw * touches[:, 0]
        tiers = max(len(each.charge.tiers[0]) for each in charges)
        counted = np.zeros((len(charges), PERIODS, len(starts_s)), dtype=bool)
        knees_kw, prices = np.zeros((2, len(charges), PERIODS, tiers))
        periods = [inside for _, inside in billing_periods(site, meter, edges_s[:-1])]
        weights = _weights(site, meter, problem)
        for c, each in enumerate(charges):
            windowed = in_windows(site, each.charge.demand.windows, edges_s[:-1])
            counted[c, : len(periods)] = (np.array(periods) & windowed) @ closes.T
            counted[c, 1] &= ~counted[c, 0]
            own_kw, own = (np.pad(a, (0, tiers - len(a)), "edge") for a in each.charge.tiers)
            knees_kw[c], prices[c] = own_kw, each.worth * np.outer(weights, own)
        return Peaks(
            name=f"peak_{self.subject}_{length_s // 60}",
            gauges=(Gauge("most_power" if within_step else "power", meter.pumps),),
            rank=Rank.MONEY,
            billed=False,
            shares=shares,
            reach=max(length_s // site.step_s, 1),
            other_kw=other_kw,
            counted=counted,
            paid_kw=np.array([outlook.paid(each.charge.name) for each in charges]),
            knees_kw=knees_kw,
            prices=prices,
        )


@dataclass(frozen=True)
class _Posed:
    charge: DemandCharge
    worth: float


def _has_tiers_per_kw(meter: Meter) -> bool:
    return any(tier.above_kwh_per_kw for tier in meter.config.energy_tiers)


def _charges(meter: Meter, problem: Problem) -> list[_Posed]:
    """A higher peak also puts off a cheaper tier of energy, where tiers go by kWh per kW."""
    charges = [_Posed(charge, meter.with_tax) for charge in meter.charges]
    if _has_tiers_per_kw(meter):
        per_kw = max(problem.circumstances.meter(meter.name).tier_per_kw, 0.0)
        config = DemandChargeConfig.model_construct(name="", price_per_kw=1.0)
        charges.append(_Posed(DemandCharge(config, meter.highest), per_kw))
    return charges


def _weights(site: Site, meter: Meter, problem: Problem) -> tuple[float, float]:
    """For this billing period and the next: the chance that a new peak stays the period's highest.

    If days were alike, it would be the share of the period that has been seen when the horizon
    ends. But later days try harder, so an early peak stands more often than that, and the root of
    the share is taken. A single plan knows of no other days, and pays in full.
    """
    if problem.histories is None:
        return 1.0, 1.0
    start, horizon_s = problem.steps[0].start, float(problem.durations_s.sum())
    period = billing_period(site, start, meter)
    began, end = period_interval(site, meter, period_after(period))
    seen_s, left_s = problem.circumstances.meter(meter.name).seen_s, (began - start).total_seconds()
    share = min((seen_s + horizon_s) / (seen_s + left_s), 1.0)
    return share**0.5, (max(horizon_s - left_s, 0.0) / (end - began).total_seconds()) ** 0.5


def price_per_kw(site: Site, problem: Problem) -> float:
    """About what a search pays for a kW more on every peak of its dearest meter."""
    return max(
        (
            _weights(site, meter, problem)[0]
            * sum(each.worth * each.charge.tiers[1].max() for each in _charges(meter, problem))
            for meter in site.meters
            if DemandCharges.applies(meter)
        ),
        default=0.0,
    )


def startable(site: Site, problem: Problem, power_kw: Floats) -> Bools:
    """By step and scheduled pump: starting it would raise no peak that is charged.

    `power_kw` is what each of the network's pumps draws in each step.
    """
    free = np.ones((len(power_kw), len(site.pumps)), dtype=bool)
    for rule in DemandCharges.of(site):
        added_kw = tank_service(site).added_kw[..., list(rule.meter.pumps)].sum(axis=2)
        own_kw = added_kw[:, : len(site.pumps)].max(axis=0)
        behind = np.isin(site.pump_columns, rule.meter.pumps)
        for term in rule.terms(Horizon(site, problem)):
            room_kw = term.room_kw(power_kw[:, list(rule.meter.pumps)].sum(axis=1))
            free &= ~behind | (own_kw <= room_kw[:, None])
    return free
