"""One decision in the making: what it is to cover, and from a choice to its setpoints."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from itertools import pairwise

from milops_rt.control.decision import ControlState, Decision, Setpoint, Trigger
from milops_rt.control.fallback.level_rules import LevelRules
from milops_rt.control.fallback.sequence import Choice, Inputs, rule_limits
from milops_rt.control.plant_state import PlantState
from milops_rt.control.replanning import ActiveDecision, Assumptions, rule_call


@dataclass(frozen=True, eq=False)
class Cycle:
    plan_id: str
    now: datetime
    start: datetime
    until: datetime
    trigger: Trigger
    ahead: bool
    """It was asked for the coming step, and not for as soon as possible."""
    assumptions: Assumptions
    inputs: Inputs | None
    """None when paused, or without a level."""
    notes: tuple[str, ...]

    def without_plan(self, state: ControlState, reason: str) -> ActiveDecision:
        decision = Decision(
            self.now, state, reason, self.plan_id, None, (), (), self.trigger, self.until
        )
        return ActiveDecision(decision, self.start, self.until, self.assumptions, self.notes)

    def with_choice(self, plant: PlantState, rules: LevelRules, choice: Choice) -> ActiveDecision:
        assert self.inputs
        site, problem = plant.site, self.inputs.problem
        begins = self.now if self._may_begin_now(plant, choice) else self.start
        advises = site.config.control.mode == "advisory"
        standing = self.without_plan(choice.source, choice.reason)
        local = problem.local_links(0)
        setpoints = (s for s in self._setpoints(plant, choice, begins) if s.subject not in local)
        decision = replace(
            standing.decision,
            plan=choice.plan,
            setpoints=() if advises else tuple(setpoints),
            solver_failure=choice.solver_failure,
        )
        if choice.plan is None:
            limits, on = rule_limits(site, rules, problem), tuple(choice.commands > 0)
            call = rule_call(rules, problem.state.levels_m, on, limits)
            standing = replace(standing, rule_limits=limits, rule_call=call)
        return replace(standing, decision=decision, start=begins)

    def _setpoints(self, plant: PlantState, choice: Choice, begins: datetime) -> Iterator[Setpoint]:
        """One for each link, and one more at each switch. Each lasts until the next.

        A pump that is barred is told to stop, also if it became so while the plan was made.
        """
        site = plant.site
        switches = [s for s in choice.plan.switches if s.row == 0] if choice.plan else []
        for column, link in enumerate(site.commanded):
            commands = {begins: float(choice.commands[column])} | {
                self.start + timedelta(seconds=switch.into_s): switch.command
                for switch in switches
                if switch.column == column
            }
            if column < len(site.pumps) and plant.barred(link, begins, self.until):
                commands = {begins: 0.0}
            for span, command in zip(
                pairwise([*commands, self.until]), commands.values(), strict=True
            ):
                terms = (*span, self.plan_id, choice.source)
                if column < len(site.pumps):
                    yield Setpoint("pump", link, command > 0, command, *terms)
                else:
                    setting = command * (link in site.valve_settings)
                    yield Setpoint("link", link, command > 0, setting, *terms)

    def _may_begin_now(self, plant: PlantState, choice: Choice) -> bool:
        """Whether the next step's commands may take effect in the last moments of this one."""
        if self.ahead:
            return False
        for pump, speed in zip(plant.site.pumps, choice.commands.tolist(), strict=False):
            on, past = speed > 0, plant.memory.pasts.get(pump.id)
            if plant.barred(pump.id, self.now, self.start):
                allowed = not on or plant.barred(pump.id, self.start, self.until)
            elif plant.overrides.ordered(pump.id, self.now, self.start):
                allowed = on
            else:
                allowed = not pump.restricts_switching or past is None or past.on == on
            if not allowed:
                return False
        return True
