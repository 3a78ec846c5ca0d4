"""A cap on a group's power: its own, and that of a demand-response order."""

from collections.abc import Iterator
from typing import ClassVar

import numpy as np

from milops_rt.arrays import Floats
from milops_rt.limits.breaches import Finding, Rank
from milops_rt.limits.margins import RULE_MARGIN
from milops_rt.limits.rules.horizon import Horizon
from milops_rt.limits.rules.rule import (
    PER_LIMIT,
    GroupRule,
    Wording,
    tolerance,
)
from milops_rt.limits.terms.bound import Bound
from milops_rt.limits.terms.gauges import Gauge
from milops_rt.limits.terms.term import Term
from milops_rt.limits.weights import INSIDE, OTHER_MARGIN
from milops_rt.network.outcome import Outcome
from milops_rt.site.groups import Group


class PowerCaps(GroupRule):
    wordings: ClassVar = {
        "max_power": Wording(
            "Greatest power",
            "groups.{}.max_power_kw",
            "group {subject} draws {value}, above its cap of {limit}",
            "power",
            1,
        ),
        "demand_response": Wording(
            "Power under a demand-response order",
            "the order on groups.{}",
            "group {subject} draws {value}, above the {limit} of a demand-response order",
            "power",
            1,
        ),
    }

    @staticmethod
    def applies(group: Group) -> bool:
        """An order may come for any group that has a pump."""
        return bool(group.pumps)

    def terms(self, horizon: Horizon) -> Iterator[Term]:
        caps_kw = np.minimum(self._own_kw, self._ordered_kw(horizon))
        finite_kw = np.where(np.isfinite(caps_kw), caps_kw, 0.0)
        sizes_kw, gauge = finite_kw.clip(self.group.pump_kw), Gauge("most_power", self.group.pumps)
        yield Bound(
            name=f"max_power_{self.subject}",
            gauges=(gauge,),
            rank=Rank.LIMIT,
            sign=1,
            limits=caps_kw + INSIDE * _slacks_kw(caps_kw),
            prices=PER_LIMIT / sizes_kw,
            size=float(finite_kw.max()),
        )
        yield Bound(
            name=f"max_power_margin_{self.subject}",
            gauges=(gauge,),
            rank=Rank.MARGIN,
            sign=1,
            limits=caps_kw * (1 - RULE_MARGIN) if horizon.live else caps_kw + np.inf,
            prices=OTHER_MARGIN / (RULE_MARGIN * sizes_kw),
        )

    def findings(self, horizon: Horizon, outcome: Outcome) -> Iterator[Finding]:
        times, own_kw, ordered_kw = horizon.times, self._own_kw, self._ordered_kw(horizon)
        power_kw = self.read(Gauge("most_power", self.group.pumps), horizon, outcome)
        yield from self.nearest("max_power", times, power_kw, own_kw, tolerance(own_kw))
        slacks_kw = _slacks_kw(ordered_kw)
        yield from self.nearest("demand_response", times, power_kw, ordered_kw, slacks_kw)

    @property
    def _own_kw(self) -> float:
        return np.inf if self.config.max_power_kw is None else self.config.max_power_kw

    def _ordered_kw(self, horizon: Horizon) -> Floats:
        """An order takes every period that it touches."""
        caps_kw = np.full(len(horizon), np.inf)
        for cap in horizon.circumstances.power_caps:
            if cap.group == self.subject:
                inside = [s.start < cap.until and cap.start < s.end for s in horizon.problem.steps]
                caps_kw[inside] = np.minimum(caps_kw[inside], cap.max_power_kw)
        return caps_kw


def _slacks_kw(caps_kw: Floats) -> Floats:
    return np.array([tolerance(cap_kw) for cap_kw in caps_kw.tolist()])
