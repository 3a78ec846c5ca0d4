"""A charge on the billing period's highest import at a group's own meter."""

from collections.abc import Iterator

from milops_rt.limits.breaches import Rank
from milops_rt.limits.rules.horizon import Horizon
from milops_rt.limits.rules.rule import GroupRule
from milops_rt.limits.terms.gauges import Gauge
from milops_rt.limits.terms.sums import Sums
from milops_rt.limits.terms.term import Term
from milops_rt.site.groups import Group


class DemandCharge(GroupRule):
    """Import is the mean over a whole step, less generation. Only a rise in the peak costs more."""

    @staticmethod
    def applies(group: Group) -> bool:
        return bool(group.config.peak_price_per_kw)

    def terms(self, horizon: Horizon) -> Iterator[Term]:
        steps, use = horizon.steps, horizon.circumstances.use(self.subject)
        shares = steps.seconds / self.site.step_s
        known_kw = steps.first(use.step_kwh * 3600 / self.site.step_s)
        yield Sums(
            name=f"peak_{self.subject}",
            gauges=(Gauge("power", self.group.pumps),),
            rank=Rank.MONEY,
            weights=shares,
            limits=use.peak_kw - known_kw + shares @ horizon.generation_kw(self.subject),
            price=self.config.peak_price_per_kw,
            worst_only=True,
        )
