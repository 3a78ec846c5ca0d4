"""A price on a source's water, so that the plan chooses between sources."""

from collections.abc import Iterator

from milops_rt.limits.breaches import Rank
from milops_rt.limits.rules.horizon import Horizon
from milops_rt.limits.rules.rule import GroupRule
from milops_rt.limits.terms.charge import Charge
from milops_rt.limits.terms.gauges import Gauge
from milops_rt.limits.terms.term import Term
from milops_rt.site.groups import Group


class WaterPrice(GroupRule):
    @staticmethod
    def applies(group: Group) -> bool:
        return bool(group.config.water_price_per_m3)

    def terms(self, horizon: Horizon) -> Iterator[Term]:
        yield Charge(
            name=f"water_{self.subject}",
            gauges=(Gauge("flow", self.group.links),),
            rank=Rank.MONEY,
            prices=self.config.water_price_per_m3 * horizon.problem.durations_s,
        )
