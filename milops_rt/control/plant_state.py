"""What is known of the plant, and the planning problem that follows from it."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import UTC, datetime, timedelta

import numpy as np

from milops_rt.arrays import Floats
from milops_rt.control.age_watch import AgeWatch
from milops_rt.control.hand_back import LOCAL, HandBack
from milops_rt.control.rule_watch import RuleWatch
from milops_rt.control.state import ControllerState
from milops_rt.estimation.calibration.result import Calibration
from milops_rt.estimation.diagnosis.jumps import JumpWatch
from milops_rt.estimation.diagnosis.weighing import Diagnosis
from milops_rt.estimation.learning.learner import FitJob, Learner
from milops_rt.estimation.level_filter import CrossCheck
from milops_rt.estimation.levels import Levels
from milops_rt.estimation.model_error import ModelError
from milops_rt.estimation.online_model import OnlineModel, Stretch
from milops_rt.estimation.residuals import Residuals
from milops_rt.estimation.state import PumpPast
from milops_rt.forecasting.forecaster import Forecaster
from milops_rt.guard.guard import Guard
from milops_rt.guard.setpoints import Setpoint
from milops_rt.limits.cover import with_cover_floors
from milops_rt.limits.margins import reserves_m, suspicion_m
from milops_rt.network.outcome import Draws, Held
from milops_rt.site.model import Site
from milops_rt.site.problem import Problem, PumpHistory, Step, Uncertainty, horizon_steps
from milops_rt.telemetry.checks import Telemetry
from milops_rt.telemetry.orders import Override, Overrides, replaces
from milops_rt.telemetry.readings import Reading, Rejection

_MODEL_TICK = timedelta(seconds=30)


class PlantState:
    """Keeps nothing of its own: all that it learns goes into `memory`. Not thread-safe."""

    def __init__(self, site: Site, forecaster: Forecaster, memory: ControllerState) -> None:
        """`site` holds the file's own network, and `self.site` the learned one."""
        self.learner = Learner(site, memory.learned)
        forecaster.use_model(site := self.learner.site)
        self.site, self.forecaster, self.memory = site, forecaster, memory
        self.telemetry = Telemetry(site, memory.samples)
        self.overrides = Overrides(site, memory.overrides)
        self.guard = Guard(site, memory, self.telemetry, self.overrides)
        self.setpoints, self.faults = self.guard.setpoints, self.guard.pumps
        self.levels = Levels(site, memory, self.telemetry, self.overrides)
        self._jumps = JumpWatch(site, memory, self.levels)
        self._distrust()
        self._model = OnlineModel(site, memory, self.levels, forecaster)
        self.residuals = Residuals(site, memory, self.telemetry)
        self._cross_check = CrossCheck(site, self._model, self.levels, self.residuals, forecaster)
        self._hand_back, self._age = HandBack(site), AgeWatch(site, memory)
        self.rules = RuleWatch(site, memory, self.telemetry, self.overrides)
        self._model_error = ModelError(site, memory, self.telemetry, self.levels, forecaster)

    def observe(self, reading: Reading, now: datetime) -> Rejection | None:
        is_level = reading.signal == "level" and self.telemetry.is_current(reading, now)
        time = min(reading.time or now, now).astimezone(UTC)
        jumps = is_level and self._jumps.is_unconfirmed(reading.subject, reading.value, time)
        rejection = self.telemetry.accept(reading, now, jumps=jumps)
        if is_level and not jumps:
            self._review_jumps(now)
        if rejection:
            return rejection
        if (
            reading.signal == "demand"
            and ("demand", reading.subject) not in self.learner.distrusted
        ):
            usual_m3s = max(reading.value - self.overrides.drawn_m3s(reading.subject, now), 0.0)
            self.forecaster.observe_demand(reading.subject, usual_m3s, reading.time or now)
        elif reading.signal in ("pump_status", "pump_available"):
            self.faults.update(now)
        return None

    def order(self, override: Override, now: datetime) -> list[Override]:
        """Returns those that it replaces. Cancelling one order by its ID clears no fault."""
        replaced = self.overrides.take(override, now)
        for leap in self.memory.leaps:
            leap.orders = [old for old in leap.orders if not replaces(override, old)]
        if override.action == "level" or (override.action == "auto" and override.id):
            return replaced
        if override.pump and override.action in ("on", "auto"):
            self.faults.clear(override.pump)
        if override.tank:
            self.learner.clear_level(override.tank, now)
        return replaced

    def forget_readings(self) -> None:
        """All but which pumps are out of service."""
        self.memory.tracks.clear()
        self.memory.ledger = None
        for signal in self.memory.samples.keys() - {"pump_available"}:
            del self.memory.samples[signal]

    def update(self, now: datetime, *, to_the_second: bool = False) -> None:
        """Run the model up to the present, and correct it with the readings."""
        time, second = self.memory.time, now.replace(microsecond=0)
        stretches = []
        self.guard.watch(now)
        if to_the_second or time is None or now - time >= _MODEL_TICK:
            stretches = self._model.advance(second, self)
            for stretch in stretches:
                self._model_error.book(stretch, pumps_known=self._pumps_known(stretch.start))
                self.rules.book(stretch)
            if stretches:
                self._teach(stretches, now)
            self.setpoints.forget_before(second)
        self._review_jumps(now)
        self.levels.absorb(now, self.forecaster.level_errors_m())
        self._distrust()
        if stretches:
            self._cross_check.update(stretches[-1], now)
            is_known = self.levels.all_tracked
            self._age.follow(stretches, self.levels.modelled_m() if is_known else None)
        if to_the_second:
            self._model_error.report(second)

    def job_due(self, now: datetime) -> FitJob | None:
        """No fit is made while a level is estimated: that rests on the old model's known errors."""
        surprised, may_fit = self._model_error.is_surprising(), not self.levels.unmeasured(now)
        return self.learner.job_due(now, surprised=surprised, may_fit=may_fit)

    def take_fit(self, job: FitJob, fit: Calibration | Diagnosis, now: datetime) -> bool:
        """Whether the model has changed, so that a new `PlantState` must take this one's place."""
        changed = False
        if isinstance(fit, Diagnosis):
            for pump in self.learner.take_diagnosis(job, fit, now):
                self.faults.note_no_flow(pump, now)
        elif not self.levels.unmeasured(now) and (changed := self.learner.take(job, fit, now)):
            self.update(now, to_the_second=True)  # the old model answers for its own errors
            self.memory.residuals.clear()
        self._review_jumps(now)
        return changed

    def blind_to(self, now: datetime) -> list[str]:
        """The tanks whose lack of a level leaves nothing to plan."""
        missing = self.levels.missing(now)
        partly = missing and self.levels.all_tracked and self._hand_back.possible(missing)
        return [] if partly else missing

    def handed_back(self, now: datetime) -> dict[str, float]:
        """The links that serve tanks without a level, while the rest are planned."""
        missing = self.levels.missing(now)
        return self._hand_back.links(missing) if missing and self.levels.all_tracked else {}

    def problem(self, now: datetime, start: datetime) -> tuple[Problem, tuple[str, ...]]:
        """The horizon from `start`, and the forecaster's notes. Call only when not blind."""
        steps = horizon_steps(self.site, start)
        outlook = self.forecaster.outlook(now, [(step.start, step.duration_s) for step in steps])
        state, histories, until_then = self._model.foresee(start, self)
        doubts_m = self._doubts_m(now)
        margins_m = outlook.margins_m + doubts_m
        forced, held = self._taken_over(steps, histories, now)
        problem = Problem(
            steps=steps,
            state=state,
            prices_per_kwh=outlook.prices_per_kwh,
            demand_factors=outlook.demand_factors,
            margins_m=margins_m,
            reserves_m=reserves_m(self.site, margins_m),
            forced=forced,
            held=held,
            uncertainty=Uncertainty(
                tuple(doubts_m.tolist()), self.residuals.pressure_margins_m(now)
            ),
            histories=histories,
            circumstances=replace(
                self.rules.circumstances(start, until_then, outlook),
                level_floors=self.overrides.level_floors(start),
                draws=self.overrides.draws(start),
                carbon_g_per_kwh=outlook.carbon_g_per_kwh,
            ),
        )
        return with_cover_floors(self.site, problem), outlook.notes

    def note_commanded(self, setpoints: Sequence[Setpoint], now: datetime) -> None:
        """A pump that has never reported is taken to be off, so that its first start counts."""
        for pump in (setpoint.subject for setpoint in setpoints if setpoint.kind == "pump"):
            self.memory.pasts.setdefault(pump, PumpPast(bool(self.telemetry.running(pump, now))))

    def changes(self) -> set[datetime]:
        return self.setpoints.changes() | self.overrides.changes()

    def held_at(self, time: datetime) -> Held:
        return tuple(self.overrides.held(time, time).items())

    def draws_at(self, time: datetime) -> Draws:
        return tuple((d.node, d.flow_m3s) for d in self.overrides.draws(time) if d.start <= time)

    def commands_at(self, time: datetime) -> Floats:
        """What the plant is doing, as far as is known; else NaN."""
        in_force = self.setpoints.in_force(time)
        commands = [
            setpoint.command if (setpoint := in_force.get(link)) else np.nan
            for link in self.site.commanded
        ]
        for n, pump in enumerate(self.site.pumps):
            running = self.faults.stuck(pump.id, time)
            if self.faults.fault(pump.id, time) == "no_flow":
                running = False  # even while it is run as a last resort
            if running is None and not self.telemetry.available(pump.id):
                running = bool(self.telemetry.running(pump.id, time))
            if running is None and pump.id not in in_force:
                running = self._reported(pump.id, time)
            if running is not None and not (running and commands[n] > 0):
                speed = self.telemetry.fresh("pump_speed", pump.id, time)
                usual = speed.value if speed and speed.value > 0 else 1.0
                commands[n] = running * min(max(usual, pump.min_speed), pump.max_speed)
        return np.array(commands)

    def _review_jumps(self, now: datetime) -> None:
        learner = self.learner
        jumped, back = self._jumps.review(learner.suspects, now)
        for suspect in jumped:
            learner.suspect(suspect)
        for tank in back:
            learner.clear_level(tank, now)
        self.levels.doubt(learner.level_errors_m, [suspect.subject for suspect in jumped], now)
        self._distrust()

    def _distrust(self) -> None:
        frozen = {("level", tank) for tank in self.levels.frozen()}
        self.telemetry.distrusted = self.learner.distrusted | frozen

    def _doubts_m(self, now: datetime) -> Floats:
        """Further margins, for a level that is estimated or may be wrong, or a faulty plant."""
        learner, tanks = self.learner, self.site.network.tanks
        is_faulty = not all(suspect.of_a_meter for suspect in learner.suspects)
        hints_m = (learner.level_doubts_m.get(tank.id, 0.0) for tank in tanks)
        further_m = [suspicion_m(*each, is_faulty) for each in zip(tanks, hints_m, strict=True)]
        return np.maximum(self.levels.doubts_m(now), further_m)

    def _taken_over(
        self, steps: Sequence[Step], histories: Mapping[str, PumpHistory], now: datetime
    ) -> tuple[Floats, tuple[Held, ...]]:
        """What is forced and held. A link under local control stays, in the plan, as it is now."""
        forced = np.array([self.guard.forced(s.start, s.end, first=s is steps[0]) for s in steps])
        handed_back, held = self.handed_back(now), []
        if self.guard.released != set(self.site.commanded):  # else the plan is advice for all
            handed_back = handed_back | dict.fromkeys(self.guard.released, LOCAL)
        for row, step in zip(forced, steps, strict=True):
            links = self.overrides.held(step.start, step.end)
            for link, state in handed_back.items():
                if np.isnan(row[n := self.site.commanded.index(link)]):
                    row[n] = np.isnan(state) and link in histories and histories[link].on
                    links[link] = state
            held.append(tuple(sorted(links.items())))
        return forced, tuple(held)

    def _teach(self, stretches: Sequence[Stretch], now: datetime) -> None:
        """While an order holds a link or takes a tank out, the plant is not as its model is."""
        for stretch in stretches:
            self.learner.note_costs(self._model_error.drawn(stretch).costs[0], stretch.seconds)
        last = stretches[-1]
        in_force = self.setpoints.in_force(last.start)
        commands = dict(zip(self.site.commanded, last.commands.tolist(), strict=True))
        commands = {link: commands[link] for link in in_force if link in commands}
        as_modelled = not (
            self.held_at(last.start) or self.overrides.tanks_out(last.start) or last.period.draws
        )
        self.learner.record(
            now, self.telemetry, commands if as_modelled else None, self.memory.tracks
        )

    def _reported(self, pump: str, time: datetime) -> bool | None:
        """The pump's status, unless that is older than its last switch."""
        status, past = self.telemetry.fresh("pump_status", pump, time), self.memory.pasts.get(pump)
        if status is None or (past and past.switched_at and status.time < past.switched_at):
            return None
        return bool(status.value)

    def _pumps_known(self, time: datetime) -> bool:
        """A status tells nothing of speed, so a variable-speed pump needs a setpoint or a meter."""
        in_force = self.setpoints.in_force(time)
        for pump in self.site.pumps:
            commanded = pump.id in in_force and not self.memory.following[pump.id].differs_since
            running = self._reported(pump.id, time)
            lacks_speed = pump.variable_speed and not self.telemetry.fresh(
                "pump_speed", pump.id, time
            )
            reported = running is not None and not (running and lacks_speed)
            if not (commanded or reported or self.telemetry.fresh("pump_flow", pump.id, time)):
                return False
        return True
