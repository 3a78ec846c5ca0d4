"""Which times have been decided, and when to plan again without waiting for the next step."""

import math
from collections.abc import Hashable
from dataclasses import dataclass
from datetime import datetime, timedelta

import numpy as np

from milops_rt.arrays import Floats
from milops_rt.control.decision import Decision, Trigger
from milops_rt.control.level_rules import LevelRules
from milops_rt.control.plant_state import PlantState
from milops_rt.limits.breaches import Breach
from milops_rt.limits.margins import MOST_PRESSURE_M
from milops_rt.planning.plan import Plan
from milops_rt.site.model import Site

_ORDER_INTERVAL_S = 1.0
_NEAR_EDGE = 0.1  # of the usual deviation, for a level that is heading out of its band
_GUARD = 0.5  # of a tank's margin: with less than this left, it is heading out of its band
_NEAR_FLOOR_M = 1.0
_ROOM_LEFT = 0.7  # of the least that the plan left a pressure
_MOST_DRIFT = 3.0  # a deviation is expected to grow until the step ends, by up to this factor
_SHORTEST_STEP = timedelta(seconds=60)
_BEFORE_A_SWITCH = timedelta(seconds=6)
"""A plan begun later would overrule a switch that had been made while it was being solved."""


@dataclass(frozen=True)
class Assumptions:
    """What a decision took as given."""

    moment: datetime
    orders: Hashable
    pumps: Hashable
    handed_back: frozenset[str]
    interlocks: frozenset[tuple[str, float]]

    @classmethod
    def at(cls, plant: PlantState, moment: datetime) -> "Assumptions":
        orders = plant.overrides.standing(moment)
        return cls(
            moment,
            (frozenset((order, order.start <= moment) for order in orders), plant.guard.released),
            tuple(
                (
                    plant.telemetry.available(pump.id),
                    plant.faults.fault(pump.id, moment),
                    plant.faults.needs_speed(pump.id, moment),
                )
                for pump in plant.site.pumps
            ),
            frozenset(plant.handed_back(plant.memory.time or moment)),
            frozenset(plant.guard.tanks.holds.items()),
        )


@dataclass(frozen=True, eq=False)
class ActiveDecision:
    """A decision that has been made, and what it rests on."""

    decision: Decision
    start: datetime
    until: datetime
    assumptions: Assumptions
    notes: tuple[str, ...] = ()
    breach: Breach | None = None
    """The worst that the commands will lead to, unless that is only a missed target."""
    rule_limits: Floats | None = None
    """Under the level rules, what they were not free to switch."""
    rule_call: tuple[bool, ...] = ()
    """And what the levels called for."""


def find_trigger(
    plant: PlantState,
    rules: LevelRules,
    standing: ActiveDecision,
    now: datetime,
    since_last_s: float,
    amended: bool,
) -> Trigger | None:
    """`since_last_s` is the time since the last plan that was made between steps, and `amended`
    says that the guard has changed the setpoints since the last plan.
    """
    decision, moment = standing.decision, max(now, standing.assumptions.moment)
    assumptions, sighted = Assumptions.at(plant, moment), not plant.blind_to(now)
    if assumptions.orders != standing.assumptions.orders and since_last_s >= _ORDER_INTERVAL_S:
        return "operator"
    if decision.state in ("starting", "blind"):
        return "levels" if sighted else None
    if decision.state == "paused":
        return None
    rested = since_last_s >= plant.site.config.control.replan_interval_s
    urgent = rested or plant.guard.must_amend(now) or amended
    if assumptions.pumps != standing.assumptions.pumps and urgent:
        return "pump"
    if assumptions.interlocks != standing.assumptions.interlocks and urgent:
        return "interlock"
    if not (rested and sighted) or now < standing.assumptions.moment:
        return None
    if standing.assumptions.handed_back - assumptions.handed_back:
        return "levels"
    if decision.plan and (
        _pressure_sags(plant, decision.plan)
        or (decision.trigger != "pressure" and _pressure_nears_floor(plant, decision.plan, now))
    ):
        return "pressure"
    if decision.plan and plant.rules.running_over(decision.plan):
        return "volume"
    if decision.plan:
        return "level_deviation" if _off_path(plant, decision.plan, now) else None
    assert standing.rule_limits is not None
    call = rule_call(rules, plant.levels.best_m(), standing.rule_call, standing.rule_limits)
    return "level_rules" if call != standing.rule_call else None


def rule_call(
    rules: LevelRules, levels_m: Floats, was_on: tuple[bool, ...], limits: Floats
) -> tuple[bool, ...]:
    """What the level rules would switch on, and then which pumps' tanks are in danger."""
    on = rules.called_for(levels_m, np.array(was_on[: len(limits)]), limits)
    return (*on.tolist(), *(rules.in_danger(levels_m) & ~np.isnan(limits)).tolist())


def _off_path(plant: PlantState, plan: Plan, now: datetime) -> bool:
    """Between switches a level may swing off the straight line, as far as the simulation did."""
    step, outcome, site = plan.problem.steps[0], plan.outcome, plant.site
    inside_s = [switch.into_s for switch in plan.switches if switch.row == 0]
    times_s, turns_m = [0, *inside_s, step.duration_s], outcome.switch_levels_m[: len(inside_s)]
    path_m = np.vstack([plan.problem.state.levels_m, turns_m, outcome.levels_m[0]])
    elapsed_s = ((plant.memory.time or step.start) - step.start).total_seconds()
    expected_m = np.array([np.interp(elapsed_s, times_s, levels_m) for levels_m in path_m.T])
    turn = min(max(int(np.searchsorted(times_s, elapsed_s, "right")), 1), len(times_s) - 1)
    last_m, share = path_m[turn], min(max(elapsed_s / times_s[turn], 0.0), 1.0)
    dip_m = np.maximum(path_m.min(axis=0) - outcome.lowest_levels_m[0], 0)
    rise_m = np.maximum(outcome.highest_levels_m[0] - path_m.max(axis=0), 0)
    off_m = plant.levels.best_m() - expected_m
    off_m -= np.clip(off_m, -dip_m, rise_m)
    heading_m = last_m + off_m / max(share, 1 / _MOST_DRIFT)
    heights_m = np.array([tank.height_m for tank in site.network.tanks])
    allowed_m = heights_m * site.config.control.deviation_percent / 100
    margins_m = 0.0 if plan.problem.margins_m is None else plan.problem.margins_m[0]
    room_m, planned_room_m = _room_m(site, heading_m), _room_m(site, last_m)
    leaving = (room_m < _GUARD * margins_m) & (room_m < planned_room_m)
    guard_m = _GUARD * np.minimum(margins_m, share * planned_room_m.clip(0, heights_m))
    near_m = np.clip(guard_m, _NEAR_EDGE * allowed_m, allowed_m)
    missing = plant.levels.missing(now)
    measured = np.array([tank.id not in missing for tank in site.tanks], dtype=bool)
    return bool(((np.abs(off_m) > np.where(leaving, near_m, allowed_m)) & measured).any())


def _room_m(site: Site, levels_m: Floats) -> Floats:
    """How far inside its band each level is."""
    lowest_m = np.array([tank.min_level_m for tank in site.tanks])
    highest_m = np.array([np.inf if tank.may_fill else tank.max_level_m for tank in site.tanks])
    return np.asarray(np.minimum(levels_m - lowest_m, highest_m - levels_m))


def _pressure_nears_floor(plant: PlantState, plan: Plan, now: datetime) -> bool:
    """A logger near its floor has lost much of the room that the plan left it in this step."""
    site, watched = plant.site, plant.site.setup.watched_nodes
    for node in plant.telemetry.all_last("pressure").keys() & site.pressure_floors_m.keys():
        sample, floor_m = plant.telemetry.fresh("pressure", node, now), site.pressure_floors_m[node]
        if sample and sample.time > plan.problem.steps[0].start and node in watched:
            planned_m = plan.outcome.lowest_pressures_m[0, watched.index(node)] - floor_m
            if sample.value - floor_m < min(_ROOM_LEFT * planned_m, _NEAR_FLOOR_M):
                return True
    return False


def _pressure_sags(plant: PlantState, plan: Plan) -> bool:
    """A logger near its floor reads lower against the model than the plan allowed for."""
    site, problem = plant.site, plan.problem
    allowed_m = problem.uncertainty.pressure_margins_m if problem.uncertainty else {}
    for node, residual in plant.memory.residuals.get("pressure", {}).items():
        sample, floor_m = plant.telemetry.last("pressure", node), site.pressure_floors_m.get(node)
        if (
            sample
            and floor_m is not None
            and node in allowed_m
            and residual.time > problem.steps[0].start
        ):
            beyond_m = min(-residual.latest, MOST_PRESSURE_M) - allowed_m[node]
            if beyond_m > 0 and sample.value - floor_m < max(-residual.latest, _NEAR_FLOOR_M):
                return True
    return False


class ActiveDecisions:
    """Holds the decision for the present, and one made ahead for the next step."""

    def __init__(self) -> None:
        self._standing: list[ActiveDecision] = []
        self._last_event: datetime | None = None
        self.reconfigured = False
        self.has_planned = False
        self.amended = False
        """The guard has changed the setpoints since the last decision was begun."""

    @property
    def latest(self) -> ActiveDecision | None:
        return self._standing[-1] if self._standing else None

    def covering(self, moment: datetime) -> ActiveDecision | None:
        return next((s for s in reversed(self._standing) if s.start <= moment < s.until), None)

    def add(self, standing: ActiveDecision, now: datetime) -> None:
        earlier = [s for s in self._standing if s.until > now and s.start < standing.start]
        self._standing = [*earlier[-1:], standing]

    def keep_only(self, standing: ActiveDecision | None) -> None:
        self._standing, self._last_event = [standing] if standing else [], None

    def due(self, plant: PlantState, rules: LevelRules, now: datetime) -> Trigger | None:
        now = now.replace(microsecond=0)  # as a decision made now would see things
        if not (self._standing or self.has_planned or plant.overrides.pause(now)):
            return None if plant.blind_to(now) else "levels"
        if plant.setpoints.next_switch(
            now, min(now + _BEFORE_A_SWITCH, boundary_after(plant.site, now))
        ):
            return None
        if self.reconfigured:
            return "reconfigured"
        standing = self.covering(boundary_after(plant.site, now)) or self.covering(now)
        if standing is None:
            return "step"
        since_s = abs((now - self._last_event).total_seconds()) if self._last_event else math.inf
        return find_trigger(plant, rules, standing, now, since_s, self.amended)

    def begin(self, trigger: Trigger, now: datetime) -> None:
        self.reconfigured = self.amended = False
        if trigger not in ("step", "levels"):
            self._last_event = now

    def note_overruled(self, now: datetime) -> None:
        """The guard overruled a plan as it was issued, so the next one waits its turn."""
        self._last_event = now

    def soonest_start(self, site: Site, now: datetime) -> datetime:
        """Now, unless the step is all but over or the next one has been decided already."""
        boundary = boundary_after(site, now)
        return boundary if self.covering(boundary) or boundary - now < _SHORTEST_STEP else now


def boundary_after(site: Site, moment: datetime) -> datetime:
    return site.step_start(moment) + timedelta(seconds=site.step_s)
