"""A copy of the controller's state, in which orders can be tried."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from typing import Any

from milops_rt.control.plant_state import PlantState
from milops_rt.control.state import read_state
from milops_rt.errors import InputError
from milops_rt.forecasting.forecaster import Forecaster
from milops_rt.site.model import Site
from milops_rt.site.problem import Problem
from milops_rt.site.schedule import Schedule
from milops_rt.telemetry.orders import Override

LONGEST = timedelta(hours=168)
"""Of any horizon."""


@dataclass(frozen=True, eq=False)
class Situation:
    site: Site
    """With the file's own network."""
    state: Mapping[str, Any]
    """As the controller exports it."""
    now: datetime

    @property
    def orders(self) -> list[Override]:
        return read_state(self.site, self.state).memory.overrides

    def sandbox(self, start: datetime, end: datetime) -> "Sandbox":
        """With a horizon from `start` to `end`, or as far as a horizon can reach."""
        site, saved = self.site, read_state(self.site, self.state)
        hours = math.ceil(min(end - site.step_start(start), LONGEST) / timedelta(hours=1))
        horizon = site.config.horizon.model_copy(update={"hours": max(hours, 2)})
        if horizon != site.config.horizon:
            site = replace(site, config=site.config.model_copy(update={"horizon": horizon}))
        forecaster = Forecaster(site)
        plant = PlantState(site, forecaster, saved.memory)
        forecaster.restore_state(saved.forecasts)
        plant.update(self.now, to_the_second=True)
        if missing := plant.blind_to(self.now):
            raise InputError(f"Tank {missing[0]} has no usable level. Ask again when it has.")
        plant.memory.time = start  # a later start finds the tanks as they are now
        return Sandbox(plant, self.now, start, saved.previous)


@dataclass(frozen=True, eq=False)
class Sandbox:
    plant: PlantState
    now: datetime
    start: datetime
    last_plan: Schedule | None

    def problem(self) -> Problem:
        """Under the orders that it has now. During a pause, the file's controls run the pumps."""
        plant, problem = self.plant, self.plant.problem(self.now, self.start)[0]
        assert problem.forced is not None and problem.held is not None
        forced, held = problem.forced.copy(), list(problem.held)
        for k, step in enumerate(problem.steps):
            if plant.overrides.pause(step.start):
                forced[k] = [problem.history(link).on for link in plant.site.commanded]
                local = dict.fromkeys(plant.site.commanded, math.nan) | dict(held[k])
                held[k] = tuple(sorted(local.items()))
        return replace(problem, forced=forced, held=tuple(held))
