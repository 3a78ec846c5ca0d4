"""One planner's cold and warm figures, each case in a process of its own."""

import multiprocessing
import re
import resource
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from milops_rt.control.single_day import single_day_problem
from milops_rt.limits.judging import final_breaches, hydraulic_breaches
from milops_rt.network.simulator import Simulator
from milops_rt.planning.plan import Plan
from milops_rt.planning.plan_json import plan_json
from milops_rt.planning.planner import Planner
from milops_rt.site.ledger import Ledger
from milops_rt.site.model import Site
from milops_rt.site.problem import Problem, horizon_steps
from milops_rt.tariffs.prices import Prices

T = TypeVar("T")


@dataclass(frozen=True)
class Figures:
    plan: dict[str, Any]
    own_cost: float | None
    """None if the file's own controls break the limits, so that no saving is like for like."""
    first_verified_s: float | None
    best_s: float
    cold_s: float
    warm_s: float
    peak_mb: float
    """With the search's helpers."""


def measure(site: Site) -> Figures:
    planner, (problem, _) = Planner(site), single_day_problem(site)
    cold = planner.plan(problem)
    helpers_mb = _helpers_mb(planner)
    warm = planner.plan(_next_step(site, cold), cold)
    return Figures(
        plan_json(site, cold),
        _own_cost(site, problem),
        cold.stats.first_verified_s,
        cold.stats.best_s,
        cold.stats.seconds,
        warm.stats.seconds,
        resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024 + helpers_mb,
    )


def in_fresh_processes(job: Callable[..., T], runs: Sequence[Any], processes: int) -> Iterator[T]:
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(processes, context, max_tasks_per_child=1) as pool:
        yield from pool.map(job, *zip(*runs, strict=True))


def print_header(*cells: str) -> None:
    print_row(cells)
    print_row(["---"] * len(cells))


def print_row(cells: Iterable[str]) -> None:
    print(f"| {' | '.join(cells)} |", flush=True)


def _helpers_mb(planner: Planner) -> float:
    children = [helper.process.pid for helper in planner._pool.helpers]
    statuses = " ".join(Path(f"/proc/{pid}/status").read_text() for pid in children)
    return sum(int(kb) for kb in re.findall(r"VmHWM:\s+(\d+)", statuses)) / 1024


def _next_step(site: Site, plan: Plan) -> Problem:
    steps = horizon_steps(site, plan.problem.steps[1].start, aligned=False)
    prices = Prices(site).actual([(step.start, step.duration_s) for step in steps])
    return replace(
        plan.problem, steps=steps, state=plan.outcome.state_after(0), prices_per_kwh=prices
    )


def _own_cost(site: Site, problem: Problem) -> float | None:
    released = np.full((len(problem.steps), len(site.commanded)), np.nan)
    outcome = Simulator(site.network, site.setup).run(problem.periods, released, problem.state)
    broken = hydraulic_breaches(site, problem.steps, outcome)
    broken += final_breaches(site, problem.steps[-1], outcome.levels_m[-1])
    return None if broken else Ledger.planned(problem, outcome).energy_cost
