"""The controller: readings and the time go in, decisions come out."""

import threading
from collections.abc import Mapping
from dataclasses import replace
from datetime import UTC, datetime
from typing import Any

import structlog

from milops_rt.control.agenda import Agenda, boundary_after
from milops_rt.control.alarms import find_alarms, log_alarm_changes
from milops_rt.control.clock_steps import Caller, ClockWatch, after_step_back
from milops_rt.control.cycle import Cycle
from milops_rt.control.journal import Entry, Journal, ReadingBuffer
from milops_rt.control.ladder import Choice, Inputs, Schedule, choose
from milops_rt.control.level_rules import LevelRules
from milops_rt.control.memory import Memory
from milops_rt.control.messages import (
    Alarm,
    Decision,
    Override,
    Overview,
    Reading,
    Rejection,
    Trigger,
)
from milops_rt.control.overview import idle, make_overview
from milops_rt.control.records import Saved, layout, read_state, state_json
from milops_rt.control.situation import Situation
from milops_rt.control.triggers import Premises, Standing
from milops_rt.forecasts.forecaster import Forecaster
from milops_rt.planning.plan import Plan
from milops_rt.planning.planner import PlanSource
from milops_rt.site.model import Site

log = structlog.get_logger()


class Controller:
    """Knows no clock, broker or metrics. Any thread may call it; only `decide` and `reconfigure`
    wait for a solve, and only `decide`, `order` and `flush` wait for the journal.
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
        self._agenda, self._clock, self._readings = Agenda(), ClockWatch(), ReadingBuffer()
        self._previous: Plan | Schedule | None = None
        self._logged_alarms: tuple[Alarm, ...] = ()
        self._stopped_at: datetime | None = None
        self._prices_wait = False
        if journal and (state := journal.last_state()):
            self.restore_state(state)
            self._situation.telemetry.believe_next_readings()
            self._stopped_at = self._situation.memory.time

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
        count = self.forecaster.receive_prices(payload, now)
        self._prices_wait = True
        return count

    def order(self, override: Override, now: datetime) -> None:
        """Take an operator's order and store it. Raises `InputError` if it is refused."""
        with self._lock:
            now = self._read_clock("order", now)
            self._situation.order(override, now)
        self._write(now, order=override)

    def replan_reason(self, now: datetime) -> Trigger | None:
        """Why `decide` should be called now, if it should. Call this often."""
        with self._lock:
            now = self._read_clock("poll", now)
            self._situation.update(now)
            self._log_alarms(now)
            return self._agenda.due(self._situation, self._rules, now)

    def decided(self, start: datetime) -> bool:
        """Whether a decision covers the moment."""
        with self._lock:
            return self._agenda.covering(start) is not None

    def decide(
        self, now: datetime, start: datetime | None = None, time_limit_s: float | None = None
    ) -> Decision:
        """Decide the rest of this step, or the step from `start`, and store the decision."""
        with self._lock:
            now = self._read_clock("decide", now)
        with self._deciding:
            with self._lock:
                cycle, choice = self._begin(now, start, time_limit_s), None
            if cycle.inputs:
                choice = choose(self.site, self._planner, self._rules, cycle.inputs)
            with self._lock:
                decision = self._conclude(cycle, choice)
            self._write(now, decision=decision, inputs=cycle.inputs)
            return decision

    def overview(self, now: datetime) -> Overview:
        with self._lock:
            now = now.astimezone(UTC)
            return make_overview(self._situation, self._agenda, self._find_alarms(now), now)

    def flush(self) -> None:
        """Store the readings that wait, and the state. With none waiting the disk is spared."""
        with self._lock:
            due = self._readings or self._prices_wait or (self._journal and self._journal.fault)
            now = self._clock.latest if due else None
        if now:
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
                self._agenda.keep_only(None)
            self._situation, self._previous = situation, saved.previous
            self._planner, self._rules = planner, LevelRules(site)
            self._agenda.reconfigured = True

    def export_state(self) -> dict[str, Any]:
        with self._lock:
            saved = Saved(self._situation.memory, self._previous, self.forecaster.export_state())
            return state_json(self.site, saved)

    def restore_state(self, state: Mapping[str, Any]) -> None:
        with self._lock:
            saved = read_state(self.site, state)
            self.forecaster.restore_state(saved.forecasts)
            self._situation = Situation(self.site, self.forecaster, saved.memory)
            self._previous, self._clock = saved.previous, ClockWatch(saved.memory.time)
            self._agenda.keep_only(None)

    def _read_clock(self, caller: Caller, now: datetime) -> datetime:
        now, stopped_at, self._stopped_at = now.astimezone(UTC), self._stopped_at, None
        if was := self._clock.set_back_from(caller, now):
            log.warning("clock_stepped_back", seconds=(was - now).total_seconds())
            self._situation.update(was, to_the_second=True)
            memory = after_step_back(self._situation.memory, was, now)
            self._situation = Situation(self.site, self.forecaster, memory)
            self._agenda.keep_only(self._agenda.covering(now))
        if (
            stopped_at
            and abs(now - stopped_at).total_seconds() > self.site.config.control.max_age_s
        ):
            self._situation.forget_readings()  # the pumps have run unseen meanwhile
        return now

    def _begin(self, now: datetime, start: datetime | None, time_limit_s: float | None) -> Cycle:
        site, situation, agenda = self.site, self._situation, self._agenda
        situation.update(now, to_the_second=True)
        ahead = start is not None and start > now
        trigger = (None if ahead else agenda.due(situation, self._rules, now)) or "step"
        now = now.replace(microsecond=0)
        agenda.begin(trigger, now)
        start = start.astimezone(UTC) if start and ahead else agenda.soonest_start(site, now)
        until, inputs, notes = boundary_after(site, start), None, tuple[str, ...]()
        if not (situation.overrides.pause(start) or situation.levels.missing(now)):
            problem, notes = situation.problem(now, start)
            # The plan must be ready while most of its first step is still to come.
            limit_s = min(site.config.solver.time_limit_s, (until - now).total_seconds() / 2)
            lasts = self._previous and start < self._previous.problem.steps[-1].end
            inputs = Inputs(problem, self._previous if lasts else None, time_limit_s or limit_s)
        situation.memory.decisions += 1
        plan_id = f"{start:%Y%m%dT%H%M%SZ}-{situation.memory.decisions}"
        premises = Premises.at(situation, start)
        return Cycle(plan_id, now, start, until, trigger, ahead, premises, inputs, notes)

    def _conclude(self, cycle: Cycle, choice: Choice | None) -> Decision:
        situation, agenda = self._situation, self._agenda
        if choice and not situation.overrides.pause(cycle.start):  # one may have come meanwhile
            standing, agenda.has_planned = cycle.with_choice(situation, self._rules, choice), True
            if choice.plan and choice.source != "previous_plan":
                self._previous = choice.plan
        else:
            standing = cycle.without_plan(*idle(situation, agenda, cycle.start))
        situation.command(standing.decision.setpoints, cycle.now)
        _log_change_of_state(agenda.latest, standing.decision)
        agenda.add(standing, cycle.now)
        decision = replace(standing.decision, alarms=self._log_alarms(cycle.now))
        agenda.add(replace(standing, decision=decision), cycle.now)
        return decision

    def _find_alarms(self, now: datetime) -> tuple[Alarm, ...]:
        fault = self._journal.fault if self._journal else None
        return find_alarms(self._situation, self._agenda.latest, fault, now)

    def _log_alarms(self, now: datetime) -> tuple[Alarm, ...]:
        before, self._logged_alarms = self._logged_alarms, self._find_alarms(now)
        log_alarm_changes(before, self._logged_alarms)
        return self._logged_alarms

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
                self._prices_wait = False
            orders = [order] if order else []
            self._journal.write(Entry(now, site, state, readings, orders, decision, inputs))


def _log_change_of_state(before: Standing | None, decision: Decision) -> None:
    if before is None or before.decision.state != decision.state:
        report = log.info if decision.state in ("optimised", "starting") else log.warning
        report("state_changed", state=decision.state, reason=decision.reason)
