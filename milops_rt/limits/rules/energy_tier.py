"""The tier of energy prices in which a meter's billing period is expected to end."""

from collections.abc import Iterator

from milops_rt.limits.breaches import Rank
from milops_rt.limits.rules.horizon import Horizon
from milops_rt.limits.rules.rule import MeterRule
from milops_rt.limits.terms.charge import Charge
from milops_rt.limits.terms.gauges import Gauge
from milops_rt.limits.terms.term import Term
from milops_rt.site.meters import Meter


class EnergyTier(MeterRule):
    @staticmethod
    def applies(meter: Meter) -> bool:
        return bool(meter.config.energy_tiers)

    def terms(self, horizon: Horizon) -> Iterator[Term]:
        extras = horizon.circumstances.meter(self.subject).tier_per_kwh or 0.0
        yield Charge(
            name=f"energy_tier_{self.subject}",
            gauges=(Gauge("power", self.meter.pumps),),
            rank=Rank.MONEY,
            prices=horizon.problem.durations_s / 3600 * extras,
        )
