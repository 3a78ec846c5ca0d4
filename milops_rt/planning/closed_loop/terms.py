"""The closed loop's part of a search's objective, in units of `Search.cost_scale`."""

from dataclasses import dataclass

import numpy as np

from milops_rt.arrays import Bools, Floats
from milops_rt.limits.judging import values_final_water
from milops_rt.planning.closed_loop.start_prices import start_prices
from milops_rt.planning.closed_loop.stress_test import StepMargins, StressTest
from milops_rt.planning.closed_loop.water_value import WaterValue, water_value
from milops_rt.planning.simulators import Simulators
from milops_rt.site.model import Site
from milops_rt.site.problem import Problem

_PROMISED_S = 2 * 3600


@dataclass(frozen=True, eq=False)
class ClosedLoopTerms:
    margins: StepMargins
    start_prices: Floats
    """By scheduled pump."""
    water: WaterValue | None
    """None where final levels are required."""
    promised: Bools
    """What the last plan had on in the coming steps; no rows without one."""
    change_price: float

    def change_cost(self, commands: Floats) -> float:
        """For each pump or link that would soon do otherwise than the last plan said."""
        changed = (commands[: len(self.promised)] > 0) != self.promised
        return self.change_price * int(changed.any(axis=0).sum())


def closed_loop_terms(
    site: Site, simulators: Simulators, problem: Problem, last: Floats | None, scale: float
) -> ClosedLoopTerms:
    """`last` is the last plan's schedule at this problem's times."""
    effects, control = simulators.link_effects, site.config.control
    states = simulators.roomy.resolve(problem.periods[0], problem.state)
    promised = np.zeros((0, len(site.commanded)), dtype=bool)
    duties = np.full(len(site.network.pumps), 0.5)
    if last is None:  # with every pump on there is none to spare, and margins are at their widest
        last = np.tile(site.command_ranges[1], (len(problem.steps), 1))
    else:
        duties[site.pump_columns] = (last[:, : len(site.pumps)] > 0).mean(axis=0)
        promised = last[problem.offsets_s < _PROMISED_S] > 0
    valued = values_final_water(site, problem)
    return ClosedLoopTerms(
        StressTest(site, simulators.roomy, problem, last, states).margins(effects),
        start_prices(site, problem, effects, simulators.typical_power_kw) / scale,
        water_value(site, effects, problem.prices_per_kwh, duties, scale) if valued else None,
        promised,
        control.change_cost_percent / 100,
    )
