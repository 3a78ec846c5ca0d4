"""A site's rules, posed for one problem."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from milops_rt.arrays import Bools, Floats, Ints
from milops_rt.limits.breaches import Finding, Rank
from milops_rt.limits.rules.catalogue import rules_of
from milops_rt.limits.rules.horizon import Horizon
from milops_rt.limits.terms.bound import Bound
from milops_rt.limits.terms.gauges import Gauge, read_gauges
from milops_rt.limits.terms.term import Term
from milops_rt.network.outcome import Outcome
from milops_rt.site.model import Site
from milops_rt.site.problem import Problem


@dataclass(frozen=True, eq=False)
class Posed:
    term: Term
    columns: Ints
    """Its gauges' places in a row of readings."""
    worth: float
    """Turns its penalty into days' costs."""


class Rulebook:
    """False if the site has no rules."""

    def __init__(self, site: Site, problem: Problem, cost_scale: float = 1.0) -> None:
        self._site, self._rules, self._horizon = site, rules_of(site), Horizon(site, problem)
        terms = [term for rule in self._rules for term in rule.terms(self._horizon)]
        self.gauges: tuple[Gauge, ...] = tuple(dict.fromkeys(g for t in terms for g in t.gauges))
        self._weight = problem.rule_weight
        worths = {Rank.MONEY: 1 / cost_scale, Rank.LIMIT: self._weight}
        self.terms = [
            Posed(
                term,
                np.array([self.gauges.index(gauge) for gauge in term.gauges]),
                worths.get(term.rank, 1.0),
            )
            for term in terms
        ]
        self.steering = [posed for posed in self.terms if posed.term.steers]
        self.charged = any(term.rank is Rank.MONEY for term in terms)
        """The cost is more than that of the energy."""

    def __bool__(self) -> bool:
        return bool(self._rules)

    def readings(self, outcome: Outcome, starts_m: Floats | None = None) -> Floats:
        """By row and gauge. Without `starts_m`, the outcome is a run of the whole problem."""
        starts_m = self._horizon.starts_m(outcome) if starts_m is None else starts_m
        return read_gauges(self._site, self.gauges, outcome, starts_m)

    def penalties(self, outcome: Outcome) -> dict[Rank, float]:
        """Money is in currency, and the rest in days' costs."""
        totals = dict.fromkeys(Rank, 0.0)
        if self.terms:
            readings = self.readings(outcome)
            for posed in self.terms:
                totals[posed.term.rank] += posed.term.penalty(readings[:, posed.columns])
            totals[Rank.LIMIT] *= self._weight
        return totals

    def charges(self, outcome: Outcome) -> float:
        """What water, tiers of energy and generation add to the cost."""
        billed = [p for p in self.terms if p.term.rank is Rank.MONEY and p.term.billed]
        readings = self.readings(outcome) if billed else np.zeros((0, 0))
        return float(sum(posed.term.penalty(readings[:, posed.columns]) for posed in billed))

    def findings(self, outcome: Outcome) -> list[Finding]:
        return [found for rule in self._rules for found in rule.findings(self._horizon, outcome)]

    def strained(self, outcome: Outcome) -> Bools:
        """By gauge: whether a limit on it is broken."""
        strained, readings = np.zeros(len(self.gauges), dtype=bool), self.readings(outcome)
        for posed in self.terms:
            if posed.term.rank < Rank.MARGIN and posed.term.penalty(readings[:, posed.columns]):
                strained[posed.columns] = True
        return strained

    @cached_property
    def floors_m(self) -> Floats:
        """By period and tank: the least level at its end that any rule asks for."""
        floors_m = np.full((len(self._horizon), len(self._site.tanks)), -np.inf)
        for term in (posed.term for posed in self.terms):
            on_a_level = term.rank < Rank.MARGIN and term.gauges[0].of_tank
            if on_a_level and isinstance(term, Bound) and term.sign < 0:
                (tank,) = term.gauges[0].members
                floors_m[:, tank] = np.maximum(floors_m[:, tank], term.limits)
        return floors_m
