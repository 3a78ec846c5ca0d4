"""The sets of a group's pumps that may run together."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import ClassVar

import numpy as np

from milops_rt.limits.breaches import Finding, Rank
from milops_rt.limits.rules.horizon import Horizon
from milops_rt.limits.rules.rule import PER_LIMIT, GroupRule, Wording
from milops_rt.limits.terms.bound import Bound
from milops_rt.limits.terms.gauges import Gauge
from milops_rt.limits.terms.one_of import OneOf
from milops_rt.limits.terms.term import Term
from milops_rt.network.outcome import Outcome
from milops_rt.site.groups import Group


class Combinations(GroupRule):
    wordings: ClassVar = {
        "allowed": Wording(
            "Steps with a forbidden set of pumps",
            "groups.{}.allowed",
            "group {subject} runs {detail}, which is not an allowed set",
            "count",
            1,
        )
    }

    @staticmethod
    def applies(group: Group) -> bool:
        return group.config.allowed is not None

    def terms(self, horizon: Horizon) -> Iterator[Term]:
        """Searches know only how many of some equal pumps run, so the sets are counts of those."""
        site, pumps = self.site, set(self.group.pumps)
        equal = [tuple(site.pump_columns[list(columns)].tolist()) for columns in site.equal_pumps]
        alone = [(pump,) for pump in sorted(pumps - set(site.pump_columns.tolist()))]
        kinds = [kind for kind in equal + alone if kind[0] in pumps]
        sets = (*self._forbidden.sets, frozenset[int]())
        yield OneOf(
            name=f"allowed_{self.subject}",
            gauges=tuple(Gauge("running", kind) for kind in kinds),
            rank=Rank.LIMIT,
            points=np.unique([[float(len(s & set(kind))) for kind in kinds] for s in sets], axis=0),
            price=PER_LIMIT,
        )
        # Counts at the periods' ends miss a set that runs for only part of one.
        yield Bound(
            name=f"forbidden_{self.subject}",
            gauges=(self._forbidden,),
            rank=Rank.LIMIT,
            steers=False,
            sign=1,
            limits=np.zeros(len(horizon)),
            prices=PER_LIMIT / 10,
        )

    def findings(self, horizon: Horizon, outcome: Outcome) -> Iterator[Finding]:
        assert outcome.detail is not None
        steps = np.cumsum(self.read(self._forbidden, horizon, outcome))
        running = outcome.detail.running
        first = running[self._forbidden.forbidden(running).argmax()]
        names = [self.site.network.pumps[n].id for n in self.group.pumps if first[n]]
        detail = " with ".join(names) + " alone" * (len(names) == 1)
        for finding in self.nearest("allowed", horizon.times, steps, 0.0, 0.0):
            yield replace(finding, detail=detail * finding.broken)

    @cached_property
    def _forbidden(self) -> Gauge:
        places = {pump.id: n for n, pump in enumerate(self.site.network.pumps)}
        allowed = (frozenset(places[pump] for pump in s) for s in self.config.allowed or ())
        return Gauge("forbidden", self.group.pumps, frozenset(allowed))
