"""A group's least and greatest flow."""

from collections.abc import Iterator
from typing import ClassVar

import numpy as np

from milops_rt.limits.breaches import BreachKind, Finding, Rank
from milops_rt.limits.margins import RULE_MARGIN
from milops_rt.limits.rules.horizon import Horizon
from milops_rt.limits.rules.rule import GroupRule, Wording, tolerance
from milops_rt.limits.terms.bound import Bound
from milops_rt.limits.terms.gauges import Gauge
from milops_rt.limits.terms.term import Term
from milops_rt.limits.weights import INSIDE, OTHER_MARGIN
from milops_rt.network.outcome import Outcome
from milops_rt.site.groups import Group


class FlowBounds(GroupRule):
    wordings: ClassVar = {
        "min_flow": Wording(
            "Least flow",
            "groups.{}.min_flow",
            "group {subject} falls to {value}, below its least flow of {limit}",
            "flow",
            -1,
        ),
        "max_flow": Wording(
            "Greatest flow",
            "groups.{}.max_flow",
            "group {subject} carries {value}, above its greatest flow of {limit}",
            "flow",
            1,
        ),
    }

    @staticmethod
    def applies(group: Group) -> bool:
        return group.config.min_flow is not None or group.config.max_flow is not None

    def terms(self, horizon: Horizon) -> Iterator[Term]:
        for kind, gauge, limit_m3s, slack_m3s in self._limits():
            sign, size = self.wordings[kind].sign, abs(limit_m3s)
            yield Bound(
                name=f"{kind}_{self.subject}",
                gauges=(gauge,),
                rank=Rank.LIMIT,
                sign=sign,
                limits=np.full(len(horizon), limit_m3s + sign * INSIDE * slack_m3s),
                prices=self.site.step_s * self.price_per_m3(size * self.site.step_s),
                size=size,
            )
            if size:
                yield Bound(
                    name=f"{kind}_margin_{self.subject}",
                    gauges=(gauge,),
                    rank=Rank.MARGIN,
                    sign=sign,
                    limits=np.full(len(horizon), limit_m3s - sign * RULE_MARGIN * size),
                    prices=horizon.live * OTHER_MARGIN / (RULE_MARGIN * size),
                )

    def findings(self, horizon: Horizon, outcome: Outcome) -> Iterator[Finding]:
        for kind, gauge, limit_m3s, slack_m3s in self._limits():
            flows_m3s = self.read(gauge, horizon, outcome)
            yield from self.nearest(kind, horizon.times, flows_m3s, limit_m3s, slack_m3s)

    def _limits(self) -> Iterator[tuple[BreachKind, Gauge, float, float]]:
        unit, links = self.site.network.units.flow_m3s, self.group.links
        if (least := self.config.min_flow) is not None:
            yield "min_flow", Gauge("least_flow", links), least * unit, tolerance(least) * unit
        if (most := self.config.max_flow) is not None:
            yield "max_flow", Gauge("most_flow", links), most * unit, tolerance(most) * unit
