"""A limit on the change in mean flow from step to step, as a treatment works needs."""

from collections.abc import Iterator
from typing import ClassVar

import numpy as np

from milops_rt.arrays import Bools, Floats
from milops_rt.limits.breaches import Finding, Rank
from milops_rt.limits.margins import FLOW_CHANGE_MARGIN
from milops_rt.limits.rules.horizon import Horizon
from milops_rt.limits.rules.rule import GroupRule, Wording, tolerance
from milops_rt.limits.terms.gauges import Gauge
from milops_rt.limits.terms.sums import Sums
from milops_rt.limits.terms.term import Term
from milops_rt.limits.weights import INSIDE, OTHER_MARGIN
from milops_rt.network.outcome import Outcome
from milops_rt.site.groups import Group


class FlowChange(GroupRule):
    wordings: ClassVar = {
        "max_flow_change": Wording(
            "Change in flow",
            "groups.{}.max_flow_change",
            "group {subject} changes its flow by {value} from one step to the next; "
            "its limit is {limit}",
            "flow",
            1,
        )
    }

    @staticmethod
    def applies(group: Group) -> bool:
        return group.config.max_flow_change is not None

    def terms(self, horizon: Horizon) -> Iterator[Term]:
        limit_m3s, slack_m3s = self._limit()
        weights, known_m3s, judged = self._changes(horizon)
        margin_m3s = max(FLOW_CHANGE_MARGIN * limit_m3s, slack_m3s)
        price = self.site.step_s * self.price_per_m3(limit_m3s * self.site.step_s)
        for name, rank, most_m3s, each in (
            ("flow_change", Rank.LIMIT, limit_m3s + INSIDE * slack_m3s, price),
            ("flow_change_margin", Rank.MARGIN, limit_m3s - margin_m3s, OTHER_MARGIN / margin_m3s),
        ):
            holds = np.tile(judged, 2) & (horizon.live or rank is Rank.LIMIT)
            yield Sums(
                name=f"{name}_{self.subject}",
                gauges=(Gauge("flow", self.group.links),),
                rank=rank,
                weights=np.vstack([weights, -weights]),
                limits=np.where(holds, most_m3s - np.append(known_m3s, -known_m3s), np.inf),
                price=each,
                size=5 * limit_m3s * (rank is Rank.LIMIT),
            )

    def findings(self, horizon: Horizon, outcome: Outcome) -> Iterator[Finding]:
        limit_m3s, slack_m3s = self._limit()
        weights, known_m3s, judged = self._changes(horizon)
        flows_m3s = self.read(Gauge("flow", self.group.links), horizon, outcome)
        changes_m3s = np.abs(weights @ flows_m3s + known_m3s)
        limits_m3s = np.where(judged, limit_m3s, np.inf)
        return self.nearest(
            "max_flow_change", horizon.steps.starts, changes_m3s, limits_m3s, slack_m3s
        )

    def _limit(self) -> tuple[float, float]:
        limit, unit = self.config.max_flow_change or 0.0, self.site.network.units.flow_m3s
        return limit * unit, tolerance(limit) * unit

    def _changes(self, horizon: Horizon) -> tuple[Floats, Floats, Bools]:
        """The change into each step as `weights · flows + known`, and whether there is one."""
        steps, use = horizon.steps, horizon.circumstances.use(self.subject)
        counted_s = (steps.seconds.sum(axis=1) + steps.first(use.step_counted_s)).clip(1)
        means, known_m3s = steps.seconds / counted_s[:, None], steps.first(use.step_m3) / counted_s
        judged = steps.ended
        judged[0] &= use.last_step_m3s is not None
        known_m3s = np.diff(known_m3s, prepend=use.last_step_m3s or 0.0)
        return np.diff(means, axis=0, prepend=0.0), known_m3s, judged
