"""The controller: readings and the time go in, decisions come out."""

import math
import threading
from collections.abc import Mapping
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta
from typing import Any

import structlog

from milops_rt.control.alarms import find_alarms
from milops_rt.control.issuing import may_begin_early, setpoints_for
from milops_rt.control.journal import Entry, Journal, ReadingBuffer
from milops_rt.control.ladder import Choice, Inputs, Schedule, choose, rule_limits
from milops_rt.control.level_rules import LevelRules
from milops_rt.control.memory import Memory, moved_in_time
from milops_rt.control.messages import (
    Alarm,
    ControlState,
    Decision,
    Override,
    Overview,
    Reading,
    Rejection,
    Trigger,
)
from milops_rt.control.records import Saved, layout, read_state, state_json
from milops_rt.control.situation import Situation
from milops_rt.control.triggers import Premises, Standing, find_trigger, rule_call
from milops_rt.forecasts.forecaster import Forecaster
from milops_rt.planning.plan import Plan
from milops_rt.planning.plan_json import local_time
from milops_rt.planning.planner import PlanSource
from milops_rt.site.model import Site

_SHORTEST_STEP = timedelta(seconds=60)
_CLOCK_STEP = timedelta(seconds=30)
_PLANNED: tuple[ControlState, ...] = ("optimised", "previous_plan", "fallback")

log = structlog.get_logger()


@dataclass(frozen=True, eq=False)
class _Cycle:
    """A decision in the making."""

    now: datetime
    start: datetime
    until: datetime
    trigger: Trigger
    at_once: bool
    premises: Premises
    inputs: Inputs | None
    notes: tuple[str, ...]


class Controller:
    """Knows no clock, broker or metrics. Any thread may call it; only `decide` and `reconfigure`
    wait for a solve, and only they, `order` and `flush` wait for the journal.
    """

    def __init__(
        self,
        site: Site,
        planner: PlanSource,
        forecaster: Forecaster | None = None,
        journal: Journal | None = None,
    ) -> None:
        self._deciding, self._writing = threading.Lock(), threading.Lock()
        self._lock = threading.RLock()  # always taken last, and never held for long
        self._planner, self._journal, self._rules = planner, journal, LevelRules(site)
        self._situation = Situation(site, forecaster or Forecaster(site), Memory())
        self._standing: list[Standing] = []
        self._previous: Plan | Schedule | None = None
        self._readings = ReadingBuffer()
        self._clock_marks: dict[str, datetime] = {}
        self._last_event: datetime | None = None
        self._due: Trigger | None = None
        self._alarms: tuple[Alarm, ...] = ()
        self._has_seen = self._restarted = False
        if journal and (state := journal.last_state()):
            self.restore_state(state)
            self._situation.telemetry.believe_next_readings()
            self._restarted = True

    @property
    def site(self) -> Site:
        return self._situation.site

    @property
    def forecaster(self) -> Forecaster:
        return self._situation.forecaster

    def observe(self, reading: Reading, now: datetime) -> Rejection | None:
        """Take a reading, or say why it is rejected. The tag's last good value then stands."""
        with self._lock:
            now = self._read_clock("observe", now)
            rejection = self._situation.observe(reading, now)
            if self._journal and not rejection:
                self._readings.add(reading, now)
            return rejection

    def receive_prices(self, payload: bytes | str, now: datetime) -> int:
        return self.forecaster.receive_prices(payload, now)

    def order(self, override: Override, now: datetime) -> None:
        """Take an operator's order and store it. Raises `InputError` if it is refused."""
        with self._lock:
            now = self._read_clock("order", now)
            self._situation.order(override, now)
        self._write(now, order=override)

    def replan_reason(self, now: datetime) -> Trigger | None:
        """Why `decide` should be called now, if it should. Call this often."""
        with self._lock:
            now = _whole(self._read_clock("poll", now))
            self._situation.update(now)
            self._log_alarms(now)
            return self._trigger(now)

    def decided(self, start: datetime) -> bool:
        """Whether a decision covers the moment."""
        with self._lock:
            return self._covering(start) is not None

    def decide(
        self, now: datetime, start: datetime | None = None, time_limit_s: float | None = None
    ) -> Decision:
        """Decide the rest of this step, or the step from `start`, and store the decision."""
        with self._lock:
            now = _whole(self._read_clock("decide", now))
        with self._deciding:
            with self._lock:
                cycle = self._begin(now, start, time_limit_s)
            choice = None
            if cycle.inputs:
                choice = choose(self.site, self._planner, self._rules, cycle.inputs)
            with self._lock:
                decision = self._conclude(cycle, choice)
            self._write(now, decision=decision, inputs=cycle.inputs)
            return decision

    def overview(self, now: datetime) -> Overview:
        with self._lock:
            situation, memory = self._situation, self._situation.memory
            now, zone = now.astimezone(UTC), self.site.clock.zone
            if memory.time:
                situation.levels.absorb(_whole(now))
            decision = self._standing[-1].decision if self._standing else None
            state, reason = (decision.state, decision.reason) if decision else self._idle(now)
            covering = self._covering(now)
            running = {
                p.id: situation.telemetry.running(p.id, now) for p in self.site.network.pumps
            }
            return Overview(
                time=now,
                state=state,
                reason=reason,
                decision=decision,
                alarms=self._find_alarms(now),
                overrides=situation.overrides.standing(now),
                levels=situation.levels.known(now),
                level_history={tank: tuple(past) for tank, past in memory.level_history.items()},
                pumps_running={pump: on for pump, on in running.items() if on is not None},
                telemetry_age_s=situation.telemetry.ages_s(now),
                cost_today=memory.cost_today if memory.day == now.astimezone(zone).date() else 0.0,
                setpoints=tuple(situation.setpoints.in_force(now).values()),
                ready=covering is not None and covering.decision.state in _PLANNED,
                running_hours={pump: past.running_s / 3600 for pump, past in memory.pasts.items()},
            )

    def flush(self) -> None:
        """Store the readings and the state that have not been stored yet."""
        with self._lock:
            now = max(self._clock_marks.values(), default=None)
        if now and not self._restarted:
            self._write(now)

    def reconfigure(
        self, site: Site, planner: PlanSource, forecaster: Forecaster | None = None
    ) -> None:
        """Go on with another site, keeping what still applies. If this raises, nothing changes."""
        forecaster = forecaster or Forecaster(site)
        with self._deciding, self._lock:
            saved = read_state(site, self.export_state())
            situation = Situation(site, forecaster, saved.memory)
            forecaster.restore_state(saved.forecasts)
            if layout(site) != layout(self.site):
                self._standing.clear()
            self._situation, self._previous = situation, saved.previous
            self._planner, self._rules, self._due = planner, LevelRules(site), "reconfigured"

    def export_state(self) -> dict[str, Any]:
        with self._lock:
            saved = Saved(self._situation.memory, self._previous, self.forecaster.export_state())
            return state_json(self.site, saved)

    def restore_state(self, state: Mapping[str, Any]) -> None:
        with self._lock:
            saved = read_state(self.site, state)
            self.forecaster.restore_state(saved.forecasts)
            self._situation = Situation(self.site, self.forecaster, saved.memory)
            self._previous, self._standing = saved.previous, []
            time = saved.memory.time
            self._clock_marks = dict.fromkeys(("observe", "poll", "decide"), time) if time else {}

    def _read_clock(self, caller: str, now: datetime) -> datetime:
        """Threads overtake one another, so each kind of call is compared with its own last."""
        now, memory = now.astimezone(UTC), self._situation.memory
        last = self._clock_marks.get(caller)
        if last and last - now > _CLOCK_STEP:
            self._step_back(now, max(self._clock_marks.values()))
        down_s = (now - memory.time).total_seconds() if self._restarted and memory.time else 0
        if abs(down_s) > self.site.config.control.max_age_s:
            self._situation.forget_readings()  # the pumps have run unseen meanwhile
        self._clock_marks[caller], self._restarted = now, False
        return now

    def _step_back(self, now: datetime, was: datetime) -> None:
        """Ages stay as they were. Orders keep their ends, and what was decided is void."""
        log.warning("clock_stepped_back", seconds=(was - now).total_seconds())
        old = self._situation.memory
        memory = moved_in_time(old, _whole(now) - _whole(was))
        memory.overrides = [replace(o, start=now) if o.start <= was else o for o in old.overrides]
        memory.overrides = [order for order in memory.overrides if order.until > was]
        memory.ledger = None
        self._situation = Situation(self.site, self.forecaster, memory)
        self._situation.setpoints.withdraw_after(now)
        self._standing, self._clock_marks, self._last_event = [], {}, None

    def _covering(self, moment: datetime) -> Standing | None:
        return next((s for s in reversed(self._standing) if s.start <= moment < s.until), None)

    def _next(self, now: datetime) -> Standing | None:
        """The decision for the next step, if it has been made."""
        return self._covering(self._boundary_after(now))

    def _boundary_after(self, moment: datetime) -> datetime:
        return self.site.step_start(moment) + timedelta(seconds=self.site.step_s)

    def _trigger(self, now: datetime) -> Trigger | None:
        standing = self._next(now) or self._covering(now)
        if not (self._standing or self._has_seen or self._situation.overrides.pause(now)):
            return None if self._situation.levels.missing(now) else "levels"
        if standing is None or self._due:
            return self._due or "step"
        since_s = abs((now - self._last_event).total_seconds()) if self._last_event else math.inf
        return find_trigger(self._situation, self._rules, standing, now, since_s)

    def _begin(self, now: datetime, start: datetime | None, time_limit_s: float | None) -> _Cycle:
        situation, boundary = self._situation, self._boundary_after(now)
        situation.update(now, to_the_second=True)
        at_once = start is None or start <= now
        trigger = (self._trigger(now) if at_once else None) or "step"
        if start is not None and not at_once:
            start = _whole(start.astimezone(UTC))
        else:
            start = boundary if self._next(now) or boundary - now < _SHORTEST_STEP else now
        until, inputs, notes = self._boundary_after(start), None, tuple[str, ...]()
        if not (situation.overrides.pause(start) or situation.levels.missing(now)):
            problem, notes = situation.problem(now, start)
            # The plan must be ready while most of its first step is still to come.
            limit_s = min(self.site.config.solver.time_limit_s, (until - now).total_seconds() / 2)
            inputs = Inputs(problem, self._previous_at(start), time_limit_s or limit_s)
        self._due = None
        if trigger not in ("step", "levels"):
            self._last_event = now
        premises = Premises.at(situation, start)
        return _Cycle(now, start, until, trigger, at_once, premises, inputs, notes)

    def _previous_at(self, start: datetime) -> Plan | Schedule | None:
        steps = self._previous.problem.steps if self._previous else ()
        return self._previous if steps and start < steps[-1].end else None

    def _conclude(self, cycle: _Cycle, choice: Choice | None) -> Decision:
        situation, now = self._situation, cycle.now
        situation.memory.decisions += 1
        plan_id = f"{cycle.start:%Y%m%dT%H%M%SZ}-{situation.memory.decisions}"
        if situation.overrides.pause(cycle.start):  # it may have come during the solve
            choice = None
        self._has_seen |= choice is not None
        state, reason = (choice.source, choice.reason) if choice else self._idle(cycle.start)
        decision = Decision(now, state, reason, plan_id, None, (), (), cycle.trigger, cycle.until)
        standing = Standing(decision, cycle.start, cycle.until, cycle.premises, cycle.notes)
        if choice:
            standing = self._adopt(cycle, choice, standing)
        if not self._standing or self._standing[-1].decision.state != state:
            report = log.info if state in ("optimised", "starting") else log.warning
            report("state_changed", state=state, reason=reason)
        earlier = [s for s in self._standing if s.until > now and s.start < standing.start]
        self._standing = [*earlier[-1:], standing]
        decision = replace(standing.decision, alarms=self._log_alarms(now))
        self._standing[-1] = replace(standing, decision=decision)
        return decision

    def _adopt(self, cycle: _Cycle, choice: Choice, standing: Standing) -> Standing:
        assert cycle.inputs
        situation, problem = self._situation, cycle.inputs.problem
        decision = replace(
            standing.decision, plan=choice.plan, solver_failure=choice.solver_failure
        )
        early = cycle.at_once and may_begin_early(situation, choice, cycle.now, cycle.start)
        begins = cycle.now if early else cycle.start
        if self.site.config.control.mode == "control":
            setpoints = setpoints_for(situation, choice, decision.plan_id, begins, cycle.until)
            decision = replace(decision, setpoints=tuple(setpoints))
            situation.setpoints.issue(decision.setpoints)
            situation.faults.update(cycle.now)
        if choice.plan is None:
            limits, on = rule_limits(self.site, self._rules, problem), tuple(choice.commands > 0)
            call = rule_call(self._rules, problem.state.levels_m, on, limits)
            standing = replace(standing, rule_limits=limits, rule_call=call)
        elif choice.source != "previous_plan":
            self._previous = choice.plan
        return replace(standing, decision=decision, start=begins)

    def _idle(self, moment: datetime) -> tuple[ControlState, str]:
        """Why there is no plan."""
        if pause := self._situation.overrides.pause(moment):
            return "paused", f"paused by an operator until {local_time(self.site, pause.until)}"
        missing = ", ".join(self._situation.levels.missing(moment))
        if not missing:
            return "starting", "making a plan"
        if self._has_seen:
            return (
                "blind",
                f"no usable level for tank {missing}; the PLCs' local control takes over",
            )
        return "starting", f"waiting for the level of tank {missing}"

    def _find_alarms(self, now: datetime) -> tuple[Alarm, ...]:
        standing = self._standing[-1] if self._standing else None
        fault = self._journal.fault if self._journal else None
        return find_alarms(self._situation, standing, fault, now)

    def _log_alarms(self, now: datetime) -> tuple[Alarm, ...]:
        before, self._alarms = self._alarms, self._find_alarms(now)
        was, are = ({(a.name, a.subject): a for a in alarms} for alarms in (before, self._alarms))
        for name, subject in sorted(are.keys() - was.keys()):
            log.warning("alarm_raised", alarm=name, id=subject, message=are[name, subject].message)
        for name, subject in sorted(was.keys() - are.keys()):
            log.info("alarm_cleared", alarm=name, id=subject)
        return self._alarms

    def _write(
        self,
        now: datetime,
        order: Override | None = None,
        decision: Decision | None = None,
        inputs: Inputs | None = None,
    ) -> None:
        if self._journal is None:
            return
        with self._writing:
            with self._lock:
                site, state, readings = self.site, self.export_state(), self._readings.take()
            orders = [order] if order else []
            self._journal.write(Entry(now, site, state, readings, orders, decision, inputs))


def _whole(moment: datetime) -> datetime:
    return moment.replace(microsecond=0)
