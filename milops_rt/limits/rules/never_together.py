"""Links that may never be on or open at once, such as a pump and its bypass."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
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


class NeverTogether(GroupRule):
    wordings: ClassVar = {
        "never_together": Wording(
            "Steps with links on together",
            "groups.{}.never_together",
            "group {subject} has {detail} on or open together",
            "count",
            1,
        )
    }

    @staticmethod
    def applies(group: Group) -> bool:
        return bool(group.config.never_together)

    def terms(self, horizon: Horizon) -> Iterator[Term]:
        """Searches know only how many of some equal pumps run, so their sets are read as one."""
        site, metered = self.site, self.site.setup.metered_links
        lead = {
            site.pumps[n].id: site.pumps[equal[0]].id for equal in site.equal_pumps for n in equal
        }
        alike = defaultdict(list)
        for links in self._sets():
            alike[tuple(sorted(lead.get(metered[n], metered[n]) for n in links))].append(links)
        for number, sets in enumerate(alike.values()):
            for n, links in enumerate(sets):
                yield Bound(
                    name=f"never_together_{self.subject}_{number}_{n}",
                    gauges=(Gauge("most_open", links, frozenset(map(frozenset, sets))),),
                    rank=Rank.LIMIT,
                    sign=1,
                    limits=np.full(len(horizon), len(links) - 1 + 1e-6),
                    prices=PER_LIMIT,
                )

    def findings(self, horizon: Horizon, outcome: Outcome) -> Iterator[Finding]:
        assert outcome.detail is not None
        sets, is_open = self._sets(), outcome.detail.open
        together = np.column_stack([is_open[:, links].all(axis=1) for links in sets])
        steps = np.logical_or.reduceat(together.any(axis=1), outcome.detail.first_steps).cumsum()
        first = sets[int(together.argmax()) % len(sets)]
        detail = " and ".join(self.site.setup.metered_links[n] for n in first)
        for finding in self.nearest("never_together", horizon.times, steps, 0.0, 0.0):
            yield replace(finding, detail=detail * finding.broken)

    def _sets(self) -> list[tuple[int, ...]]:
        """As places among the metered links."""
        place = self.site.setup.metered_links.index
        return sorted({tuple(sorted({*map(place, links)})) for links in self.config.never_together})
