"""A day of warm cycles in a replay, against searches that start cold, on HiGHS.

    python -m benchmarks.cycles CASE.toml [CASE.toml ...] [--hours 24] [--cold SECONDS [--cold-day]]

At the end, the last cycle is planned again with its busiest pump out of service, as after a trip.
A day's cost is corrected for the water left in the tanks.
"""

import argparse
import logging
from dataclasses import replace
from pathlib import Path
from statistics import median

import numpy as np

from benchmarks.measuring import in_fresh_processes, print_header, print_row
from milops_rt.logs import configure_logging
from milops_rt.planning.plan import Plan
from milops_rt.planning.planner import Planner
from milops_rt.planning.search import Search
from milops_rt.simulation.replay import replay
from milops_rt.site.binding import load_site
from milops_rt.site.model import Site
from milops_rt.site.problem import Problem


class Recording(Planner):
    def __init__(self, site: Site) -> None:
        super().__init__(site)
        self.warm: list[Plan] = []
        self.objectives: list[tuple[Problem, Plan, float]] = []
        """Of each search that had a last plan, with its problem and that plan."""

    def _run(self, search: Search, previous: Plan | None) -> Plan:
        plan = super()._run(search, previous)
        if previous is not None and search.best is not None:
            self.warm.append(plan)
            self.objectives.append((search.problem, previous, search.best.objective))
        return plan

    def after_a_trip(self) -> Plan:
        last = self.warm[-1]
        forced = np.full(last.commands.shape, np.nan)
        forced[:, last.outcome.pumped_m3[:, self.site.pump_columns].sum(axis=0).argmax()] = 0
        return super().plan(replace(last.problem, forced=forced), last)


class AlwaysCold(Recording):
    """It has the same margins and value of water as a warm search, but not the last schedule."""

    def _improve(self, search: Search, previous: Plan | None) -> None:
        super()._improve(search, None)


def day_cost(site: Site, planner: Planner, hours: float) -> float:
    saving = replay(site, hours / 24, planner=planner).saving
    return saving.cost - saving.storage_credit


def over_cold(site: Site, warm: list[tuple[Problem, Plan, float]]) -> float:
    """The objectives of about eight of the warm searches, over cold ones of the same problems."""
    cold, some = AlwaysCold(site), warm[:: max(len(warm) // 8, 1)]
    for problem, previous, _ in some:
        cold.plan(problem, previous)
    return sum(each[2] for each in some) / sum(each[2] for each in cold.objectives) - 1


def run_case(path: Path, options: argparse.Namespace) -> list[str]:
    configure_logging(logging.ERROR)
    settings = ["solver.name=highs", *options.set]
    site = load_site(path, settings)
    planner = Recording(site)
    cost = day_cost(site, planner, options.hours)
    plans, objectives, tripped = [*planner.warm], [*planner.objectives], planner.after_a_trip()
    times_s = [plan.stats.seconds for plan in plans]
    cells = [path.stem, f"{median(times_s):.2f}", f"{max(times_s):.2f}"]
    cells.append(f"{sum(not plan.breaches for plan in plans)} of {len(times_s)}")
    cells.append(f"{tripped.stats.seconds:.1f}" + " (limits broken)" * bool(tripped.breaches))
    cells.append(f"{cost:,.2f}")
    if not options.cold:
        return [*cells, "", ""]
    site = load_site(path, [*settings, f"solver.time_limit_s={options.cold}"])
    cells.append(f"{100 * over_cold(site, objectives):+.2f}")
    if not options.cold_day:
        return [*cells, ""]
    return [*cells, f"{100 * (cost / day_cost(site, AlwaysCold(site), options.hours) - 1):+.2f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="+", type=Path)
    parser.add_argument("--hours", type=float, default=24)
    parser.add_argument("--cold", type=float, metavar="SECONDS", help="each cold search's limit")
    parser.add_argument("--cold-day", action="store_true", help="replay with cold searches too")
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    parser.add_argument("--processes", type=int, default=1)
    options = parser.parse_args()
    times = ("Median, s", "Worst, s", "Verified", "After a trip, s")
    print_header("Case", *times, "Cost", "Objective over cold, %", "Cost over cold day, %")
    runs = [(path, options) for path in options.cases]
    for cells in in_fresh_processes(run_case, runs, options.processes):
        print_row(cells)


if __name__ == "__main__":
    main()
