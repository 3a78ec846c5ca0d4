"""A plan: a schedule, and what EPANET says it does."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

from milops_rt.arrays import Floats
from milops_rt.limits.breaches import (
    Breach,
    Finding,
)
from milops_rt.limits.cover import cover_hours
from milops_rt.limits.judging import Verdict
from milops_rt.network.outcome import Outcome
from milops_rt.site.model import Site
from milops_rt.site.schedule import Schedule


@dataclass(frozen=True)
class PlanStats:
    solver: str = "none"
    outcome: str = "none"
    """The status of the last MILP."""
    gap: float | None = None
    """Of the last MILP. It says nothing about the network, only the linear model."""
    warm_started: bool = False
    """The search began from the previous plan."""
    start_accepted: bool = False
    model_builds: int = 0
    """Since the planner was made."""
    solves: int = 0
    linearisations: int = 0
    timed_out: bool = False
    seconds: float = 0.0
    processor_s: float = 0.0
    """Of its own process: well below `seconds` on a busy machine."""
    first_verified_s: float | None = None
    best_s: float = 0.0
    stage_seconds: Mapping[str, float] = field(default_factory=dict)


@dataclass(frozen=True, eq=False, kw_only=True)
class Plan(Schedule):
    """Made only after EPANET has simulated it."""

    predicted_levels_m: Floats
    """What the optimiser expected at each step's end; `outcome` has EPANET's."""
    outcome: Outcome
    cost: float
    """Energy and water, and any rise in demand charges, less what generation saves and earns."""
    breaches: tuple[Breach, ...]
    """The most harmful first."""
    stats: PlanStats = PlanStats()
    findings: tuple[Finding, ...] = ()

    @classmethod
    def of(
        cls, schedule: Schedule, verdict: Verdict, predicted_levels_m: Floats | None = None
    ) -> "Plan":
        if verdict.breaches or predicted_levels_m is None:
            predicted_levels_m = verdict.outcome.levels_m
        given = schedule.problem, schedule.commands, schedule.switches
        return cls(*given, predicted_levels_m=predicted_levels_m, **vars(verdict))

    def cover_hours(self, site: Site) -> float:
        """The least over its steps. It takes a simulation, and so is worked out only once."""
        if "_cover_hours" not in vars(self):
            ends_m = self.outcome.levels_m
            vars(self)["_cover_hours"] = cover_hours(site, self.problem, self.commands, ends_m)
        return float(vars(self)["_cover_hours"])

    @property
    def status(self) -> Literal["verified", "breaches_limits"]:
        return "breaches_limits" if self.breaches else "verified"
