"""On-site power, such as solar. The group's pumps use it first, and the rest is exported."""

from collections.abc import Iterator

from milops_rt.limits.breaches import Rank
from milops_rt.limits.rules.horizon import Horizon
from milops_rt.limits.rules.rule import GroupRule
from milops_rt.limits.terms.bound import Bound
from milops_rt.limits.terms.charge import Charge
from milops_rt.limits.terms.gauges import Gauge
from milops_rt.limits.terms.term import Term
from milops_rt.site.groups import Group


class Generation(GroupRule):
    """All of it is credited at the import price, less the difference on what is exported."""

    @staticmethod
    def applies(group: Group) -> bool:
        return group.config.generation is not None

    def terms(self, horizon: Horizon) -> Iterator[Term]:
        problem, gauge = horizon.problem, Gauge("power", self.group.pumps)
        hours, generation_kw = problem.durations_s / 3600, horizon.generation_kw(self.subject)
        prices = problem.prices_per_kwh[:, list(self.group.pumps)].mean(axis=1)
        yield Charge(
            name=f"generation_{self.subject}",
            gauges=(gauge,),
            rank=Rank.MONEY,
            prices=0 * hours,
            constant=-float((prices * hours) @ generation_kw),
        )
        yield Bound(
            name=f"export_{self.subject}",
            gauges=(gauge,),
            rank=Rank.MONEY,
            sign=-1,
            limits=generation_kw,
            prices=(prices - self.config.export_price) * hours * (generation_kw > 0),
        )
