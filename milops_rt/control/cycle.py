"""One decision in the making: what it is to cover, and from a choice to its setpoints."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import datetime, timedelta

from milops_rt.control.decision import ControlState, Decision, Trigger
from milops_rt.control.fallback import Choice, Inputs, rule_limits
from milops_rt.control.level_rules import LevelRules
from milops_rt.control.plant_state import PlantState
from milops_rt.control.replanning import ActiveDecision, Assumptions, rule_call
from milops_rt.site.model import Site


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
        commands = dict(self._commands(site, choice, begins))
        setpoints = plant.guard.issue(commands, self.until, self.plan_id, choice.source, self.now)
        standing = replace(self.without_plan(choice.source, choice.reason), breach=choice.breach)
        decision = replace(
            standing.decision,
            plan=choice.plan,
            setpoints=setpoints,
            solver_failure=choice.solver_failure,
        )
        if choice.plan is None:
            limits, on = rule_limits(site, rules, problem), tuple(choice.commands > 0)
            call = rule_call(rules, problem.state.levels_m, on, limits)
            standing = replace(standing, rule_limits=limits, rule_call=call)
        return replace(standing, decision=decision, start=begins)

    def _commands(
        self, site: Site, choice: Choice, begins: datetime
    ) -> Iterator[tuple[str, dict[datetime, float]]]:
        """For each link that is not left to local control: from the start, and from each switch."""
        assert self.inputs
        switches = [s for s in choice.plan.switches if s.row == 0] if choice.plan else []
        for column, link in enumerate(site.commanded):
            if link not in self.inputs.problem.local_links(0):
                own = (s for s in switches if s.column == column)
                later = {self.start + timedelta(seconds=s.into_s): s.command for s in own}
                yield link, {begins: float(choice.commands[column])} | later

    def _may_begin_now(self, plant: PlantState, choice: Choice) -> bool:
        """Whether the next step's commands may take effect in the last moments of this one."""
        if self.ahead:
            return False
        for pump, speed in zip(plant.site.pumps, choice.commands.tolist(), strict=False):
            on, past = speed > 0, plant.memory.pasts.get(pump.id)
            if plant.guard.barred(pump.id, self.now, self.start):
                allowed = not on or plant.guard.barred(pump.id, self.start, self.until)
            elif plant.overrides.ordered(pump.id, self.now, self.start):
                allowed = on
            else:
                allowed = not pump.restricts_switching or past is None or past.on == on
            if not allowed:
                return False
        return True
