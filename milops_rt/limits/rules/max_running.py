"""The most pumps that a group may run at once."""

from collections.abc import Iterator
from typing import ClassVar

import numpy as np

from milops_rt.limits.breaches import Finding, Rank
from milops_rt.limits.rules.horizon import Horizon
from milops_rt.limits.rules.rule import PER_LIMIT, GroupRule, Wording
from milops_rt.limits.terms.bound import Bound
from milops_rt.limits.terms.gauges import Gauge
from milops_rt.limits.terms.term import Term
from milops_rt.network.outcome import Outcome
from milops_rt.site.groups import Group


class MaxRunning(GroupRule):
    wordings: ClassVar = {
        "max_running": Wording(
            "Pumps running",
            "groups.{}.max_running",
            "group {subject} runs {value} of its pumps at once; its limit is {limit}",
            "count",
            1,
        )
    }

    @staticmethod
    def applies(group: Group) -> bool:
        return group.config.max_running is not None

    def terms(self, horizon: Horizon) -> Iterator[Term]:
        yield Bound(
            name=f"max_running_{self.subject}",
            gauges=(Gauge("most_running", self.group.pumps),),
            rank=Rank.LIMIT,
            sign=1,
            limits=np.full(len(horizon), (self.config.max_running or 0) + 1e-6),
            prices=PER_LIMIT,
        )

    def findings(self, horizon: Horizon, outcome: Outcome) -> Iterator[Finding]:
        running = self.read(Gauge("most_running", self.group.pumps), horizon, outcome)
        return self.nearest("max_running", horizon.times, running, self.config.max_running or 0, 0)
