"""Quick stand-ins and small networks for tests of the plant, replay and reports."""

from datetime import timedelta

import numpy as np

from milops_rt.guard.setpoints import Setpoint
from milops_rt.planning.planner import Planner
from milops_rt.site.problem import Problem, horizon_steps
from milops_rt.tariffs.prices import Prices

HOUR = timedelta(hours=1)


class QuickPlanner:
    """Runs the first pump when the first tank is low or power is cheap, and keeps each problem."""

    def __init__(self, site):
        self.problems = []
        self.use(site)

    def use(self, site):
        self.site, self.verify = site, Planner(site).verify

    def plan(self, problem, previous=None, time_limit_s=None):
        self.problems.append(problem)
        prices, level_m = problem.prices_per_kwh[:, 0], problem.state.levels_m[0]
        commands = np.zeros((len(prices), len(self.site.commanded)))
        commands[:, 0] = np.where(prices < prices.mean(), 0.88, 0.85) + 0.1 * (2 - level_m)
        return self.verify(problem, commands)


def plan_of(site, commands, start=None, **changes):
    """The given schedule as EPANET runs it."""
    steps = horizon_steps(site, start or site.clock.time_zero)
    prices = Prices(site).actual([(step.start, step.duration_s) for step in steps])
    problem = Problem(steps, site.initial_state, prices, **changes)
    return Planner(site).verify(problem, np.array(commands, dtype=float))


def setpoint(subject, speed, start, hours=1.0, kind="pump"):
    return Setpoint(kind, subject, speed > 0, speed, start, start + hours * HOUR, "id", "optimised")


def town(pumps, tanks, source="source", coordinates=True):
    """The text of a network in which each pump fills one of the tanks, in turn."""
    lines = ["[RESERVOIRS]", f"{source} 0", "[JUNCTIONS]"]
    lines += [f"j{n} 0 {8 + n} daily" for n in range(len(tanks))]
    lines += ["[TANKS]", *(f"{tank} 25 3 0 6 16 0" for tank in tanks), "[PIPES]"]
    lines += [f"m{n} j{n} {tank} 200 300 120" for n, tank in enumerate(tanks)]
    lines += ["[PUMPS]"]
    lines += [f"{pump} {source} j{n % len(tanks)} HEAD curve" for n, pump in enumerate(pumps)]
    lines += ["[CURVES]", "curve 25 30", "[PATTERNS]", "daily 0.6 0.8 1.4 1.1 1.2 0.9"]
    lines += ["[TIMES]", "Pattern Timestep 4:00", "[OPTIONS]", "Units LPS"]
    lines += ["[ENERGY]", "Global Price 0.1"]
    if coordinates:
        lines += ["[COORDINATES]", f"{source} 0 0"]
        lines += [f"j{n} 10 {n}\n{tank} 20 {n}" for n, tank in enumerate(tanks)]
    return "\n".join(lines) + "\n"
