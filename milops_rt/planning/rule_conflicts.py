"""Searching again where a site rule and another limit cannot both hold.

A search descends on a weighted sum of violations, but pumps come in whole units. It may therefore break
a cap slightly to gain a whole pump for the final levels, and never see the best schedule.
"""

from collections.abc import Callable
from dataclasses import replace

from milops_rt.limits.breaches import Rank
from milops_rt.planning.plan import Plan
from milops_rt.planning.search import OutOfTime, Search
from milops_rt.site.schedule import Schedule

_STRICT = 100.0
_LENIENT = 0.1
_KEPT_BACK = 0.3  # of the time limit


class RuledSearch(Search):
    """Ends early for as long as its best schedule breaks a rule, to leave time for `settle`."""

    settling = False

    @property
    def left_s(self) -> float:
        best = self.best
        in_doubt = not self.settling and best and best.totals[Rank.LIMIT] and _breaks_a_rule(self)
        return super().left_s - (_KEPT_BACK * self.time_limit_s if in_doubt else 0.0)


def settle(search: Search, improve: Callable[[Search, Plan], None]) -> None:
    """Go on with the rules cheaper if supply suffers, and then dearer if one is broken."""
    if isinstance(search, RuledSearch):
        search.settling = True
    assert search.best is not None
    if search.best.totals[Rank.SUPPLY] and any(
        p.term.rank is Rank.LIMIT for p in search.rules.terms
    ):
        _again(search, _LENIENT, improve)
    if _breaks_a_rule(search):
        _again(search, _STRICT, improve)


def _breaks_a_rule(search: Search) -> bool:
    assert search.best is not None
    return bool(search.rules.penalties(search.best.outcome)[Rank.LIMIT])


def _again(search: Search, weight: float, improve: Callable[[Search, Plan], None]) -> None:
    search.check_time()
    problem = replace(search.problem, rule_weight=weight)
    other = Search(search.site, search.simulators, problem, search.left_s)
    other.weigh(search.objective.live)
    try:
        improve(other, search.result())
    except OutOfTime:
        search.stats = replace(search.stats, timed_out=True)
    if found := other.best:
        search.evaluate(
            Schedule(search.problem, found.commands, found.switches), found.predicted_levels_m
        )
