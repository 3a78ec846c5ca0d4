"""A plan: a schedule, and what EPANET says it does."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

from milops_rt.arrays import Floats
from milops_rt.limits.breaches import (
    Breach,
    Finding,
)
from milops_rt.limits.judging import Verdict
from milops_rt.network.outcome import Outcome, Switches
from milops_rt.site.pieces import Pieces
from milops_rt.site.problem import Problem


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
    first_verified_s: float | None = None
    best_s: float = 0.0
    stage_seconds: Mapping[str, float] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Plan:
    """Only a planner makes one, and only after EPANET has simulated it."""

    problem: Problem
    commands: Floats
    """A row for each step, a column for each of `Site.commanded`: speed, 1 for open, 0 for off.

    These hold from the step's start, until `switches` says otherwise.
    """
    predicted_levels_m: Floats
    """What the optimiser expected at each step's end; `outcome` has EPANET's."""
    outcome: Outcome
    cost: float
    """Energy and water, and any rise in peak charges, less what generation saves and earns."""
    breaches: tuple[Breach, ...]
    """The most harmful first."""
    stats: PlanStats = PlanStats()
    switches: Switches = ()
    findings: tuple[Finding, ...] = ()

    @classmethod
    def of(
        cls,
        problem: Problem,
        commands: Floats,
        switches: Switches,
        verdict: Verdict,
        predicted_levels_m: Floats | None = None,
    ) -> "Plan":
        if verdict.breaches or predicted_levels_m is None:
            predicted_levels_m = verdict.outcome.levels_m
        return cls(problem, commands, predicted_levels_m, switches=switches, **vars(verdict))

    @property
    def pieces(self) -> Pieces:
        return Pieces.of(self.problem, self.commands, self.switches)

    @property
    def status(self) -> Literal["verified", "breaches_limits"]:
        return "breaches_limits" if self.breaches else "verified"
