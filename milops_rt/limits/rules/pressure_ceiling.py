"""A ceiling on pressure, against bursts and leakage."""

from collections.abc import Iterator
from dataclasses import replace
from typing import ClassVar, Self

import numpy as np

from milops_rt.limits.breaches import Finding, Rank
from milops_rt.limits.margins import CEILING_MARGIN_M
from milops_rt.limits.rules.horizon import Horizon
from milops_rt.limits.rules.rule import Rule, Wording
from milops_rt.limits.terms.bound import Bound
from milops_rt.limits.terms.gauges import Gauge
from milops_rt.limits.terms.term import Term
from milops_rt.limits.weights import INSIDE, OTHER_MARGIN, PRESSURE_TOLERANCE
from milops_rt.network.outcome import Outcome
from milops_rt.site.model import Site

_PER_M = 100.0
_MOST_NAMED = 5


class PressureCeiling(Rule):
    wordings: ClassVar = {
        "max_pressure": Wording(
            "Pressure ceiling",
            "pressure.max",
            "node {subject} rises to {value}, above its ceiling of {limit}{detail}",
            "pressure",
            1,
        )
    }

    @classmethod
    def of(cls, site: Site) -> Iterator[Self]:
        if site.pressure_ceilings_m:
            yield cls(site, "")

    def terms(self, horizon: Horizon) -> Iterator[Term]:
        yield Bound(
            name="max_pressure",
            gauges=(Gauge("overpressure"),),
            rank=Rank.LIMIT,
            sign=1,
            limits=np.full(len(horizon), INSIDE * self._slack_m),
            prices=_PER_M,
            size=5.0,
        )
        yield Bound(
            name="max_pressure_margin",
            gauges=(Gauge("overpressure"),),
            rank=Rank.MARGIN,
            sign=1,
            limits=np.full(len(horizon), -CEILING_MARGIN_M if horizon.live else np.inf),
            prices=OTHER_MARGIN / CEILING_MARGIN_M,
        )

    def findings(self, horizon: Horizon, outcome: Outcome) -> Iterator[Finding]:
        """For the worst few nodes, of which the last counts the rest; else for the nearest."""
        assert outcome.detail is not None
        pressures_m, ceilings_m = outcome.detail.highest_pressures_m, self.site.ceilings_m
        over_m = pressures_m.max(axis=0) - ceilings_m
        broken = int((over_m > self._slack_m).sum())
        named = np.argsort(-over_m)[: min(max(broken, 1), _MOST_NAMED)].tolist()
        for n in named:
            more = broken - len(named) if n == named[-1] else 0
            for finding in self.nearest(
                "max_pressure", horizon.times, pressures_m[:, n], ceilings_m[n], self._slack_m
            ):
                detail = f"; so do {more} more nodes" if more > 0 else ""
                yield replace(finding, subject=self.site.setup.capped_nodes[n], detail=detail)

    @property
    def _slack_m(self) -> float:
        return PRESSURE_TOLERANCE * self.site.network.units.pressure_m
