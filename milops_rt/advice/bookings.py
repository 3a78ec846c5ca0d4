"""Checking an order that reaches beyond the plan's horizon, when it is booked. No solver runs."""

from dataclasses import replace
from datetime import datetime, timedelta

import numpy as np

from milops_rt.advice.situation import Sandbox, Situation
from milops_rt.control.level_rules import LevelRules
from milops_rt.guard.verification import Verifier
from milops_rt.limits.breaches import Breach, Rank, rank_of
from milops_rt.limits.wording import breach_json
from milops_rt.network.outcome import State
from milops_rt.site.schedule import Schedule
from milops_rt.telemetry.orders import Override, dated, in_words

_TIME_TO_FILL = timedelta(hours=6)
_FILLED = 0.9  # of a tank's band
_CHECKED = ("on", "off", "unavailable", "open", "closed", "cap", "draw")


def needs_check(order: Override, horizon_end: datetime) -> bool:
    """Within the horizon, the plan itself shows what an order leads to."""
    return order.action in _CHECKED and order.until > horizon_end


def check_booking(situation: Situation, order: Override) -> str | None:
    """A warning, if level rules cannot hold supply or a tank's band through the first week of it.

    The tanks start full if there is time to fill them. All other orders count too.
    """
    now = situation.now.replace(microsecond=0)
    sandbox = situation.sandbox(max(now, situation.site.step_start(order.start)), order.until)
    site, filled = sandbox.plant.site, order.start - now >= _TIME_TO_FILL and order.action != "on"
    if not (breaches := _under_level_rules(sandbox, filled)):
        return None
    sandbox.plant.memory.overrides.clear()
    anyway = {(breach.kind, breach.subject) for breach in _under_level_rules(sandbox, filled)}
    for breach in (b for b in breaches if (b.kind, b.subject) not in anyway):
        return (
            f"with {in_words(site, order)}, {breach_json(site, breach)['message']} "
            f"({dated(site, breach.time)}, on level rules{' from full tanks' * filled})"
        )
    return None


def _under_level_rules(sandbox: Sandbox, filled: bool) -> list[Breach]:
    site, problem = sandbox.plant.site, sandbox.problem()
    if filled:
        bands_m = np.array([(tank.min_level_m, tank.max_level_m) for tank in site.tanks])
        problem = replace(problem, state=State(bands_m.reshape(-1, 2) @ [1 - _FILLED, _FILLED]))
    assert problem.forced is not None
    rules, levels_m = LevelRules(site), problem.state.levels_m
    first = rules.commands(levels_m, period=problem.periods[0], forced=problem.forced[0])
    schedule = Schedule(problem, rules.schedule(problem, first)).permitted(site)
    return [
        breach
        for breach in Verifier(site).verify(schedule).breaches
        if rank_of(breach.kind) is Rank.SUPPLY or breach.kind in ("low", "full", "demand_response")
    ]
