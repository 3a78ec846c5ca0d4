"""Warm cycles against cold ones, over a replay, on HiGHS.

    python -m benchmarks.cycles CASE.toml [CASE.toml ...] [--hours 48] [--cold-every N]

In each cycle the controller's problem is solved twice: by the planner that it keeps, from its last
plan, and by a new planner from nothing. The warm plan is the one that runs.
"""

import argparse
import logging
import time
from pathlib import Path
from statistics import median

from benchmarks.measuring import in_fresh_processes, print_header, print_row
from milops_rt.logs import configure_logging
from milops_rt.planning.plan import Plan
from milops_rt.planning.planner import Planner
from milops_rt.planning.problem import Problem
from milops_rt.simulation.replay import replay
from milops_rt.site.binding import load_site
from milops_rt.site.model import Site


class BothWays(Planner):
    def __init__(self, site: Site, cold_every: int) -> None:
        super().__init__(site)
        self._cold_every = cold_every
        self.warm_s: list[float] = []
        self.cold_s: list[float] = []
        self.pairs: list[tuple[Plan, Plan]] = []

    def plan(
        self, problem: Problem, previous: Plan | None = None, time_limit_s: float | None = None
    ) -> Plan:
        began = time.perf_counter()
        warm = super().plan(problem, previous, time_limit_s)
        if previous is None:
            return warm
        self.warm_s.append(time.perf_counter() - began)
        if self._cold_every and len(self.warm_s) % self._cold_every == 0:
            began = time.perf_counter()
            self.pairs.append((warm, Planner(self.site).plan(problem, None, time_limit_s)))
            self.cold_s.append(time.perf_counter() - began)
        return warm


def run_case(path: Path, options: argparse.Namespace) -> list[str]:
    configure_logging(logging.ERROR)
    site = load_site(path, ["solver.name=highs", *options.set])
    planner = BothWays(site, options.cold_every)
    replay(site, options.hours / 24, planner=planner)
    cells = [path.stem, f"{median(planner.warm_s):.2f}"]
    if not planner.pairs:
        return [*cells, "", "", "", ""]
    sound = [pair for pair in planner.pairs if not any(plan.breaches for plan in pair)]
    warm_cost, cold_cost = (sum(pair[n].cost for pair in sound) for n in (0, 1))
    verified = (sum(not pair[n].breaches for pair in planner.pairs) for n in (0, 1))
    return [
        *cells,
        f"{median(planner.cold_s):.2f}",
        f"{median(planner.cold_s) / median(planner.warm_s):.1f}",
        f"{100 * (warm_cost / cold_cost - 1):+.2f}" if cold_cost else "",
        "{} / {} of {}".format(*verified, len(planner.pairs)),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="+", type=Path)
    parser.add_argument("--hours", type=int, default=48)
    parser.add_argument("--cold-every", type=int, default=1, metavar="N", help="0 for never")
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    parser.add_argument("--processes", type=int, default=1)
    options = parser.parse_args()
    comparison = ("Times faster", "Warm cost over cold, %", "Verified, warm / cold")
    print_header("Case", "Median warm, s", "Median cold, s", *comparison)
    runs = [(path, options) for path in options.cases]
    for cells in in_fresh_processes(run_case, runs, options.processes):
        print_row(cells)


if __name__ == "__main__":
    main()
