"""The controller and the plant, joined as MQTT would join them."""

import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from datetime import datetime, timedelta
from typing import Any

import numpy as np
from structlog.contextvars import bound_contextvars

from milops_rt.arrays import Floats
from milops_rt.control.controller import Controller
from milops_rt.errors import SolverError
from milops_rt.files.json_state import from_json, to_json
from milops_rt.forecasting.forecaster import Forecaster, Outlook
from milops_rt.limits.wording import local_time
from milops_rt.planning.planner import Planner, PlanSource
from milops_rt.reporting.replay_result import ReplayCycle
from milops_rt.simulation.study import Study
from milops_rt.site.model import Site
from milops_rt.site.timeline import Span
from milops_rt.tariffs.prices import Prices


class ClosedLoop:
    """The plant stands still while the controller decides, as the daemon plans ahead of time."""

    def __init__(self, study: Study, planner: PlanSource | None = None) -> None:
        self.plant = study.new_plant()
        self.cycles: list[ReplayCycle] = []
        site = _commanding(study.site, self.plant.tick_s)
        prices = Prices(site, replay=True)
        if study.perfect_forecasts:
            forecaster: Forecaster = PerfectForecaster(site, self.plant.demand_factors, prices)
        else:
            forecaster = Forecaster(site, prices)
            if study.demand:
                forecaster.learn_history(study.demand, before=study.start)
        self._controller = Controller(site, planner or Planner(site), forecaster)
        self._report()

    def run_step(self, until: datetime) -> None:
        """To the end of the current step, deciding whenever the controller asks to."""
        plant, site = self.plant, self.plant.site
        end = min(site.step_start(plant.time) + timedelta(seconds=site.step_s), until)
        while plant.time < end:
            with bound_contextvars(replay_time=local_time(site, plant.time)):
                if self._controller.replan_reason(plant.time):
                    self._decide()
            plant.advance_to(min(plant.next_event(), end))
            self._report()

    def export_state(self) -> dict[str, Any]:
        return {
            "plant": self.plant.export_state(),
            "controller": self._controller.export_state(),
            "cycles": to_json(list[ReplayCycle], self.cycles),
        }

    def restore_state(self, state: Mapping[str, Any]) -> None:
        self.plant.restore_state(state["plant"])
        self._controller.restore_state(state["controller"])
        self.cycles = from_json(list[ReplayCycle], state["cycles"])

    def _report(self) -> None:
        for reading in self.plant.readings():
            self._controller.observe(reading, self.plant.time)

    def _decide(self) -> None:
        began = time.perf_counter()
        decision = self._controller.decide(self.plant.time)
        seconds = time.perf_counter() - began
        if decision.solver_failure and not self.cycles:  # it would fail in every cycle
            raise SolverError(decision.solver_failure)
        solver = decision.plan.stats.solver if decision.plan else "none"
        timed_out = bool(decision.plan and decision.plan.stats.timed_out)
        self.cycles.append(
            ReplayCycle(
                self.plant.time, decision.trigger, decision.state, seconds, solver, timed_out
            )
        )
        self.plant.withdraw()
        self.plant.apply(decision.setpoints)


def _commanding(site: Site, tick_s: int) -> Site:
    """Never advisory, and content with a reading every tick, which is slower than real SCADA."""
    control = site.config.control
    changes = {"mode": "control", "max_age_s": max(control.max_age_s, 2 * tick_s)}
    config = site.config.model_copy(update={"control": control.model_copy(update=changes)})
    return replace(site, config=config)


class PerfectForecaster(Forecaster):
    """`factors(start, seconds)` is the true demand. Margins come from the model's error alone."""

    def __init__(
        self, site: Site, factors: Callable[[datetime, int], Floats], prices: Prices | None = None
    ) -> None:
        super().__init__(site, prices)
        self._true_factors = factors

    def outlook(self, now: datetime, spans: Sequence[Span]) -> Outlook:
        return replace(
            super().outlook(now, spans),
            prices_per_kwh=self.prices.actual(spans),
            prices_filled=self.prices.gaps(spans),
            notes=(),
        )

    def _expected_demand(self, now: datetime, spans: Sequence[Span]) -> tuple[Floats, float]:
        return np.array([self._true_factors(*span) for span in spans]), 0.0
