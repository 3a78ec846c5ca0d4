"""The controller at one moment, as operators see it."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import datetime

from milops_rt.control.alarms import Alarm
from milops_rt.control.decision import ControlState, Decision
from milops_rt.control.plant_state import PlantState
from milops_rt.control.replanning import ActiveDecisions
from milops_rt.estimation.learning.summary import ModelSummary
from milops_rt.estimation.levels import Level
from milops_rt.guard.authority import Authority
from milops_rt.guard.setpoints import Setpoint
from milops_rt.limits.breaches import Finding
from milops_rt.limits.wording import local_time
from milops_rt.network.water_age import AgeState
from milops_rt.site.problem import Usage
from milops_rt.telemetry.orders import Override
from milops_rt.telemetry.readings import Signal

_PLANNED: tuple[ControlState, ...] = ("optimised", "previous_plan", "fallback")


@dataclass(frozen=True, eq=False)
class Overview:
    """The controller at one moment, for status, metrics and the operator page."""

    time: datetime
    state: ControlState
    reason: str
    decision: Decision | None = None
    alarms: tuple[Alarm, ...] = ()
    overrides: tuple[Override, ...] = ()
    levels: Mapping[str, Level] = field(default_factory=dict)
    """The tanks whose level is known or estimated."""
    level_history: Mapping[str, tuple[tuple[datetime, float], ...]] = field(default_factory=dict)
    """Measured over the last 24 hours, thinned."""
    pumps_running: Mapping[str, bool] = field(default_factory=dict)
    """As reported, for the pumps that report."""
    telemetry_age_s: Mapping[tuple[Signal, str], float] = field(default_factory=dict)
    cost_today: float = 0.0
    """What has run since local midnight: by power meters where there are any, else modelled."""
    setpoints: tuple[Setpoint, ...] = ()
    """Those in force."""
    ready: bool = False
    """A plan, or the level rules, cover this moment."""
    running_hours: Mapping[str, float] = field(default_factory=dict)
    model: ModelSummary = field(default_factory=ModelSummary)
    usage: Usage = field(default_factory=Usage)
    peaks_kw: Mapping[tuple[str, str], float] = field(default_factory=dict)
    """In this billing period, by meter and demand charge; under "", the highest step."""
    rule_findings: tuple[Finding, ...] = ()
    """How near the plant is to each site rule, now."""
    authority: Authority = field(default_factory=Authority)
    water_ages_h: Mapping[str, float] = field(default_factory=dict)
    """By tank, as means over three days. Empty until the first plan."""
    water_age_doubts: tuple[str, ...] = ()


def make_overview(
    plant: PlantState, active: ActiveDecisions, alarms: tuple[Alarm, ...], now: datetime
) -> Overview:
    site, memory, covering = plant.site, plant.memory, active.covering(now)
    decision = active.latest.decision if active.latest else None
    state, reason = (decision.state, decision.reason) if decision else idle(plant, active, now)
    running = {pump.id: plant.telemetry.running(pump.id, now) for pump in site.network.pumps}
    today, age = now.astimezone(site.clock.zone).date(), memory.age or AgeState()
    return Overview(
        time=now,
        model=plant.learner.summary,
        state=state,
        reason=reason,
        decision=decision,
        alarms=alarms,
        overrides=plant.overrides.standing(now),
        levels=_shown_levels(plant, now),
        authority=copy.copy(memory.authority),
        level_history={tank: tuple(points) for tank, points in memory.level_history.items()},
        pumps_running={pump: on for pump, on in running.items() if on is not None},
        telemetry_age_s=plant.telemetry.ages_s(now),
        cost_today=memory.cost_today if memory.day == today else 0.0,
        setpoints=tuple(plant.setpoints.in_force(now).values()),
        ready=covering is not None and covering.decision.state in _PLANNED,
        running_hours={pump: past.running_s / 3600 for pump, past in memory.pasts.items()},
        usage=copy.deepcopy(memory.usage),
        peaks_kw=plant.forecaster.peaks_kw(now),
        rule_findings=plant.rules.findings,
        water_ages_h={tank: age.mean_h(tank) for tank in age.past_h},
        water_age_doubts=age.doubts(),
    )


def _shown_levels(plant: PlantState, now: datetime) -> dict[str, Level]:
    """A tank out of service has what its sensor reads, and not what the model keeps for it."""
    levels = plant.levels.known(now)
    for tank in plant.overrides.tanks_out(now):
        del levels[tank]
        if sample := plant.telemetry.current("level", tank, now):
            levels[tank] = Level(sample.value, sample.time, estimated=False)
    return levels


def idle(plant: PlantState, active: ActiveDecisions, moment: datetime) -> tuple[ControlState, str]:
    """Why there is no plan."""
    if pause := plant.overrides.pause(moment):
        return "paused", f"paused by an operator until {local_time(plant.site, pause.until)}"
    missing = ", ".join(plant.blind_to(moment))
    if not missing:
        return "starting", "making a plan"
    if active.has_planned:
        return "blind", f"no usable level for tank {missing}; the PLCs' local control takes over"
    return "starting", f"waiting for the level of tank {missing}"
