"""The controller: readings and the time go in, decisions come out."""

import itertools
import threading
from collections.abc import Iterable, Mapping
from dataclasses import replace
from datetime import UTC, datetime
from typing import Any

import structlog

from milops_rt.control.age_watch import AgeSettler
from milops_rt.control.alarm_checks import LEARNING_FAILED, find_alarms, interlock_alarms
from milops_rt.control.alarms import Alarm, log_alarm_changes
from milops_rt.control.clock_steps import Caller, ClockWatch, after_step
from milops_rt.control.cycle import Cycle
from milops_rt.control.decision import Decision, Trigger
from milops_rt.control.fallback import Choice, Inputs, choose
from milops_rt.control.level_rules import LevelRules
from milops_rt.control.overview import Overview, idle, make_overview
from milops_rt.control.plant_state import PlantState
from milops_rt.control.replanning import (
    ActiveDecision,
    ActiveDecisions,
    Assumptions,
    boundary_after,
)
from milops_rt.control.state import ControllerState, Saved, layout, read_state, state_json
from milops_rt.control.store_interface import ReadingBuffer, StateStore, StoreEntry
from milops_rt.control.timetable import RELEASE
from milops_rt.errors import InputError
from milops_rt.estimation.learning.learner import Fitter
from milops_rt.forecasting.forecaster import Forecaster
from milops_rt.guard.authority import Grant
from milops_rt.guard.setpoints import Setpoint
from milops_rt.guard.verification import Verifier
from milops_rt.planning.planner import PlanSource
from milops_rt.site.model import Site
from milops_rt.site.schedule import Schedule
from milops_rt.tariffs.feed import Feed
from milops_rt.tariffs.price_table import PublishedPrices
from milops_rt.telemetry.orders import Override
from milops_rt.telemetry.readings import Reading, Rejection

log = structlog.get_logger()


class Controller:
    """Knows no clock, broker or metrics. Any thread may call it; only `decide` and `reconfigure`
    wait for a solve, and only `decide`, `order` and `flush` wait for the store.
    """

    def __init__(
        self,
        site: Site,
        planner: PlanSource,
        forecaster: Forecaster | None = None,
        store: StateStore | None = None,
        *,
        fits_in_background: bool = False,
    ) -> None:
        """Unless the model is fitted in the background, `replan_reason` waits for each fit."""
        self._deciding, self._writing = threading.Lock(), threading.Lock()
        self._lock = threading.RLock()  # always taken last, and never held for long
        self._planner, self._planner_site, self._store = planner, site, store
        self._fitter = Fitter(in_background=fits_in_background)
        self._settler = AgeSettler(in_background=fits_in_background)
        self._use(PlantState(site, forecaster or Forecaster(site), ControllerState()))
        self._active, self._clock, self._readings = ActiveDecisions(), ClockWatch(), ReadingBuffer()
        self._previous: Schedule | None = None
        self._logged_alarms: tuple[Alarm, ...] = ()
        self._stopped_at: datetime | None = None
        self._prices_wait = False
        self._amendments: list[Decision] = []
        self._serials = itertools.count(1)
        if store and (state := store.last_state()):
            self._resume(state)

    @property
    def site(self) -> Site:
        """With the network as it has been learned."""
        return self._plant.site

    @property
    def forecaster(self) -> Forecaster:
        return self._plant.forecaster

    def observe(self, reading: Reading, now: datetime) -> Rejection | None:
        """Take a reading, or say why it is rejected. The tag's last good value then stands."""
        with self._lock:
            now = self._read_clock("observe", now)
            rejection = self._plant.observe(reading, now)
            if self._store and not rejection:
                self._readings.add(reading, now)
            return rejection

    def receive_prices(self, payload: bytes | str, now: datetime) -> int:
        count = self.forecaster.receive_prices(payload, now)
        self._prices_wait = True
        return count

    def take_fetched(
        self, feed: Feed, fetched: PublishedPrices | InputError, now: datetime
    ) -> None:
        if feed in (prices := self.forecaster.prices).feeds:  # else a reload has come between
            prices.take(feed, fetched, now)
            self._prices_wait = True

    def enter_peak(self, meter: str, entry: Any, now: datetime) -> str:
        """Take an operator's figure and store it. Raises `InputError` if it is refused."""
        done = self.forecaster.enter_peak(meter, entry, now)
        self._write(now)
        return done

    def order(self, override: Override, now: datetime) -> list[Override]:
        """Take an operator's order, store it, and return those that it replaces.

        Raises `InputError` if it is refused.
        """
        with self._lock:
            now = self._read_clock("order", now)
            replaced = self._plant.order(override, now)
        self._write(now, order=override)
        return replaced

    def grant(self, links: Iterable[str], grant: Grant) -> None:
        """Take or release control of these links. `protect` lets them go, and `flush` stores it."""
        with self._lock:
            self._read_clock("order", grant.time)
            self._plant.memory.authority.grant(links, grant)

    def note_delivered(self, setpoints: Iterable[Setpoint], now: datetime) -> None:
        with self._lock:
            self._plant.guard.note_delivered(setpoints, now)

    def replan_reason(self, now: datetime) -> Trigger | None:
        """Why `decide` should be called now, if it should. Call this often."""
        with self._lock:
            now = self._read_clock("poll", now)
            self._plant.update(now)
        self._learn(now)
        self._settle_age()
        with self._lock:
            self._log_alarms(now)
            return self._active.due(self._plant, self._rules, now)

    def protect(self, now: datetime) -> Decision | None:
        """Setpoints that the guard changes at once. Call this often: it waits for no solve or disk.

        A new plan is then due, and `flush` or the next decision stores this one.
        """
        with self._lock:
            now = self._read_clock("observe", now)
            plant = self._plant
            plant.guard.watch(now)
            if not plant.guard.must_amend(now):
                return None
            plan_id, self._active.amended = self._next_id(now), True
            reasons = ["control has been released"] * bool(plant.guard.to_let_go(now))
            setpoints = plant.guard.amend(plan_id, now)
            reasons += [alarm.message for alarm in interlock_alarms(plant)]
            reason = "; ".join(reasons) or "the guard has changed a pump's setpoint"
            until, alarms = max(s.valid_until for s in setpoints), self._log_alarms(now)
            decision = Decision(
                now, "fallback", reason, plan_id, None, setpoints, alarms, "interlock", until
            )
            self._amendments += [decision := replace(decision, serial=next(self._serials))]
            return decision

    def decided(self, start: datetime) -> bool:
        """Whether a decision covers the moment."""
        with self._lock:
            return self._active.covering(start) is not None

    def decide(
        self, now: datetime, start: datetime | None = None, time_limit_s: float | None = None
    ) -> Decision:
        """Decide the rest of this step, or the step from `start`, and store the decision."""
        with self._lock:
            now = self._read_clock("decide", now)
        with self._deciding:
            with self._lock:
                cycle, choice = self._begin(now, start, time_limit_s), None
            if self._planner_site is not self.site:
                self._planner.use(site := self.site)
                self._planner_site = site
            if cycle.inputs:
                choice = choose(self._verifier, self._planner, self._rules, cycle.inputs)
            with self._lock:
                decision = self._conclude(cycle, choice)
            self._write(now, decision=decision, inputs=cycle.inputs)
            return decision

    def overview(self, now: datetime) -> Overview:
        with self._lock:
            now = now.astimezone(UTC)
            return make_overview(self._plant, self._active, self._find_alarms(now), now)

    def flush(self, *, anyway: bool = False) -> None:
        """Store the readings that wait, and the state. With none waiting the disk is spared."""
        with self._lock:
            waiting = self._readings or self._prices_wait or self._amendments
            due = waiting or (self._store and self._store.fault)
            now = self._clock.latest if due or anyway else None
        if now:
            self._write(now)

    def reconfigure(
        self, site: Site, planner: PlanSource, forecaster: Forecaster | None = None
    ) -> None:
        """Go on with another site, keeping what still applies. If this raises, nothing changes."""
        forecaster = forecaster or Forecaster(site)
        with self._deciding, self._lock:
            saved = read_state(site, self.export_state())
            plant = PlantState(site, forecaster, saved.memory)
            forecaster.restore_state(saved.forecasts)
            if layout(site) != layout(self.site):
                self._active.keep_only(None)
            self._use(plant)
            self._planner, self._planner_site, self._previous = planner, site, saved.previous
            self._active.reconfigured = True

    def export_state(self) -> dict[str, Any]:
        with self._lock:
            saved = Saved(self._plant.memory, self._previous, self.forecaster.export_state())
            return state_json(self.site, saved)

    def restore_state(self, state: Mapping[str, Any]) -> None:
        with self._lock:
            saved = read_state(self.site, state)
            self.forecaster.restore_state(saved.forecasts)
            self._use_state(saved.memory)
            self._previous, self._clock = saved.previous, ClockWatch(saved.memory.time)
            self._active.keep_only(None)

    def take_over(self, state: Mapping[str, Any], now: datetime) -> None:
        """Go on from another controller's state, as after a restart, and store it."""
        self._resume(state)
        self._write(now)

    def _resume(self, state: Mapping[str, Any]) -> None:
        with self._lock:
            self.restore_state(state)
            self._plant.telemetry.believe_next_readings()
            self._stopped_at = self._plant.memory.time

    def _use(self, plant: PlantState) -> None:
        self._plant, self._rules = plant, LevelRules(plant.site)
        self._verifier = Verifier(plant.site)

    def _use_state(self, memory: ControllerState) -> None:
        self._use(PlantState(self._plant.learner.file_site, self.forecaster, memory))

    def _learn(self, now: datetime) -> None:
        """Fit the model when that is due. It changes only between decisions."""
        if not self._deciding.acquire(blocking=False):
            return
        try:
            with self._lock:
                job = self._plant.job_due(now) if self._fitter.idle else None
            if job:
                self._fitter.start(job)
            if fitted := self._fitter.collect():
                with self._lock:
                    if self._plant.take_fit(*fitted, now):
                        findings = self._plant.rules.findings  # so that their alarms stand
                        self._use_state(self._plant.memory)
                        self._plant.rules.findings = findings
        finally:
            self._deciding.release()

    def _settle_age(self) -> None:
        """Once for a network. It can take seconds, so the first setpoints do not wait for it."""
        plant = self._plant
        if plant.memory.age is None and self._active.has_planned:
            age = self._settler.result(plant.learner.file_site)
            with self._lock:
                plant.memory.age = plant.memory.age or age

    def _read_clock(self, caller: Caller, now: datetime) -> datetime:
        now, stopped_at, self._stopped_at = now.astimezone(UTC), self._stopped_at, None
        if was := self._clock.stepped_from(caller, now):
            if now < was:
                log.warning("clock_stepped_back", seconds=(was - now).total_seconds())
                self._plant.update(was, to_the_second=True)
            memory = after_step(self.site, self._plant.memory, was, now)
            if memory is not self._plant.memory:
                self._use_state(memory)
                self._active.keep_only(self._active.covering(now))
        if (
            stopped_at
            and abs(now - stopped_at).total_seconds() > self.site.config.control.max_age_s
        ):
            self._plant.forget_readings()  # the pumps have run unseen meanwhile
        return now

    def _begin(self, now: datetime, start: datetime | None, time_limit_s: float | None) -> Cycle:
        site, plant, active = self.site, self._plant, self._active
        plant.update(now, to_the_second=True)
        ahead = start is not None and start > now
        trigger = (None if ahead else active.due(plant, self._rules, now)) or "step"
        now = now.replace(microsecond=0)
        active.begin(trigger, now)
        start = start.astimezone(UTC) if start and ahead else active.soonest_start(site, now)
        until, inputs, notes = boundary_after(site, start), None, tuple[str, ...]()
        if not (plant.overrides.pause(start) or plant.blind_to(now)):
            problem, notes = plant.problem(now, start)
            # The plan must be ready while most of its first step is still to come.
            limit_s = min(site.config.solver.time_limit_s, (until - now).total_seconds() / 2)
            lasts = self._previous and start < self._previous.problem.steps[-1].end
            limit_s = time_limit_s or limit_s
            if not ahead and (switch := plant.setpoints.next_switch(now, until)):
                # It must be ready before the last plan's next switch is sent, too.
                limit_s = min(limit_s, max(0.7 * (switch - RELEASE - now).total_seconds(), 1.0))
            inputs = Inputs(problem, self._previous if lasts else None, limit_s)
        plan_id, assumptions = self._next_id(start), Assumptions.at(plant, start)
        return Cycle(plan_id, now, start, until, trigger, ahead, assumptions, inputs, notes)

    def _next_id(self, start: datetime) -> str:
        self._plant.memory.decisions += 1
        return f"{start:%Y%m%dT%H%M%SZ}-{self._plant.memory.decisions}"

    def _conclude(self, cycle: Cycle, choice: Choice | None) -> Decision:
        plant, active = self._plant, self._active
        if choice and not plant.overrides.pause(cycle.start):  # one may have come meanwhile
            standing, active.has_planned = cycle.with_choice(plant, self._rules, choice), True
            if choice.plan and choice.source != "previous_plan":
                self._previous = choice.plan
        else:
            standing = cycle.without_plan(*idle(plant, active, cycle.start))
            plant.guard.stand_down(cycle.now)
        plant.note_commanded(standing.decision.setpoints, cycle.now)
        if not active.amended and plant.guard.tanks.holds != dict(cycle.assumptions.interlocks):
            active.note_overruled(cycle.now)
        _log_change_of_state(active.latest, standing.decision)
        active.add(standing, cycle.now)
        alarms = self._log_alarms(cycle.now)
        decision = replace(standing.decision, alarms=alarms, serial=next(self._serials))
        active.add(replace(standing, decision=decision), cycle.now)
        return decision

    def _find_alarms(self, now: datetime) -> tuple[Alarm, ...]:
        fault = self._store.fault if self._store else None
        alarms = find_alarms(self._plant, self._active.latest, fault, now)
        has_failed = self._fitter.has_failed or self._plant.learner.has_failed
        return (*alarms, LEARNING_FAILED) if has_failed else alarms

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
        if self._store is None:
            self._amendments.clear()
            return
        with self._writing:
            with self._lock:
                site, state, readings = self.site, self.export_state(), self._readings.take()
                self._prices_wait, amendments, self._amendments = False, self._amendments, []
            for amendment in amendments:
                self._store.write(StoreEntry(amendment.time, site, state, decision=amendment))
            orders = [order] if order else []
            self._store.write(StoreEntry(now, site, state, readings, orders, decision, inputs))


def _log_change_of_state(before: ActiveDecision | None, decision: Decision) -> None:
    if before is None or before.decision.state != decision.state:
        report = log.info if decision.state in ("optimised", "starting") else log.warning
        report("state_changed", state=decision.state, reason=decision.reason)
