"""Making a past decision again, from its record alone."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from milops_rt.control.fallback import Choice, choose
from milops_rt.control.level_rules import LevelRules
from milops_rt.errors import SolverError
from milops_rt.guard.verification import Verifier
from milops_rt.planning.plan import Plan
from milops_rt.planning.plan_json import plan_json
from milops_rt.planning.planner import Planner
from milops_rt.site.model import Site
from milops_rt.site.problem import Problem
from milops_rt.site.schedule import Schedule
from milops_rt.store.history import RecordedDecision

_SAME_SPEED = 1e-3


@dataclass(frozen=True, eq=False)
class Rerun:
    recorded: RecordedDecision
    choice: Choice | None
    """None where the controller was starting, blind or paused: nothing was planned."""

    @property
    def then(self) -> dict[str, float]:
        """The first step's commands as they were published, or as they were advised."""
        if self.recorded.commands or not self.recorded.plan:
            return self.recorded.commands
        step = self.recorded.plan["steps"][0]
        speeds = {pump: float(state["speed"]) for pump, state in step["pumps"].items()}
        return speeds | {
            link: float(state.get("setting", state["open"]))
            for link, state in step["links"].items()
        }

    @property
    def now(self) -> dict[str, float]:
        commands = self.choice.commands.tolist() if self.choice else []
        return dict(zip(self.recorded.site.commanded, commands, strict=False))

    @property
    def same(self) -> bool:
        if self.choice and self.choice.source != self.recorded.summary.state:
            return False
        plan, recorded = self.choice.plan if self.choice else None, self.recorded
        if (
            plan
            and recorded.plan
            and _switches(recorded.plan) != _switches(plan_json(recorded.site, plan))
        ):
            return False
        then, now = self.then, self.now
        return bool(np.allclose([*then.values()], [now[link] for link in then], atol=_SAME_SPEED))


def _switches(plan: dict[str, Any]) -> list[tuple[str, float]]:
    """Which links change inside the first step, and when."""
    step = plan["steps"][0]
    commands = (step["pumps"] | step["links"]).items()
    return sorted((link, c["minute"]) for link, each in commands for c in each.get("changes", ()))


def rerun(recorded: RecordedDecision, *, solve: bool = False) -> Rerun:
    """A solver that failed then fails again, unless `solve` asks what it would have found."""
    site, inputs, failure = recorded.site, recorded.inputs, recorded.solver_failure
    if inputs is None or recorded.summary.state == "paused":
        return Rerun(recorded, None)
    planner = _FailingPlanner(site, failure) if failure and not solve else Planner(site)
    if failure and not solve and recorded.summary.state == "fallback":
        inputs = replace(inputs, previous=None)  # it did not hold, or could not be checked
    return Rerun(recorded, choose(Verifier(site), planner, LevelRules(site), inputs))


class _FailingPlanner:
    def __init__(self, site: Site, failure: str) -> None:
        self._planner, self._failure = Planner(site), failure

    def plan(
        self, problem: Problem, previous: Schedule | None = None, time_limit_s: float | None = None
    ) -> Plan:
        raise SolverError(self._failure)

    def use(self, site: Site) -> None:
        self._planner.use(site)
