"""Replay studies on recorded demand and prices, with HiGHS.

    python -m benchmarks.studies CASES DATA [STUDY ...] [--time-limit SECONDS] [--reports FOLDER]

CASES holds net3.toml, two-pumps.toml, richmond-skeleton.toml and c-town.toml. DATA holds
district-inflows.csv, day-ahead-fr-2022.csv and day-ahead-de-2024.csv. Exits 1 on a miss.
"""

import argparse
import json
import logging
import multiprocessing
import sys
import time
from concurrent.futures import ProcessPoolExecutor, as_completed
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from pathlib import Path

from milops_rt.forecasting.demand.recorded import load_demand
from milops_rt.logs import configure_logging
from milops_rt.reporting.replay_result import ReplayResult
from milops_rt.reporting.report import write_replay_report
from milops_rt.simulation.imperfections import Imperfections
from milops_rt.simulation.replay import replay
from milops_rt.site.binding import load_site

MOST_ABOVE_PERFECT = 0.03
MONTH_LIMIT_S = 300


@dataclass(frozen=True)
class Run:
    study: str
    case: str
    days: float
    time_limit_s: float | None
    """For each cycle; None keeps the default."""
    start: datetime | None = None
    timezone: str = "UTC"
    prices: str | None = None
    real_demand: bool = False
    demand_error: float = 0.0
    perfect: bool = False

    @property
    def name(self) -> str:
        return f"{self.study}-{self.case}{'-perfect' * self.perfect}"


def _runs() -> list[Run]:
    """The longest first, so that the processes finish together."""
    autumn = Run("clock-change", "", 14, 1.0, datetime(2022, 10, 24), "Europe/Paris")
    autumn = replace(autumn, prices="day-ahead-fr-2022.csv", real_demand=True)
    spring = Run("negative-prices", "", 7, 1.0, datetime(2024, 5, 9), "Europe/Berlin")
    spring = replace(spring, prices="day-ahead-de-2024.csv")
    small = ("net3", "two-pumps")
    return [
        Run("demand-error", "c-town", 7, 5.0, demand_error=0.1),
        Run("demand-error", "richmond-skeleton", 7, 3.0, demand_error=0.1),
        Run("month", "two-pumps", 30, None),
        *(replace(autumn, case=case, perfect=flag) for case in small for flag in (False, True)),
        *(replace(spring, case=case) for case in small),
    ]


def execute(run: Run, options: argparse.Namespace) -> tuple[ReplayResult, float]:
    configure_logging(logging.ERROR)
    began = time.perf_counter()
    settings = ["solver.name=highs", f"site.timezone={run.timezone}"]
    if limit_s := options.time_limit or run.time_limit_s:
        settings.append(f"solver.time_limit_s={limit_s}")
    if run.prices:
        settings.append(f"tariff.file={json.dumps(str((options.data / run.prices).absolute()))}")
    site = load_site(options.cases / f"{run.case}.toml", settings)
    inflows = options.data / "district-inflows.csv"
    result = replay(
        site,
        options.days or run.days,
        start=run.start and run.start + timedelta(seconds=site.clock.start_clock_s),
        imperfections=Imperfections(demand_error=run.demand_error, seed=options.seed),
        demand=load_demand(site, inflows, options.district, True) if run.real_demand else None,
        perfect_forecasts=run.perfect,
    )
    seconds = time.perf_counter() - began
    if options.reports:
        write_replay_report(site, result, options.reports / f"{run.name}.html")
    return result, seconds


def above_perfect(result: ReplayResult, perfect: ReplayResult) -> float:
    """Both costs are corrected for the water left in the tanks."""
    own, best = (r.saving.cost - r.saving.storage_credit for r in (result, perfect))
    return (own - best) / abs(best)


def verdict(run: Run, done: dict[Run, tuple[ReplayResult, float]]) -> tuple[str, bool]:
    result, seconds = done[run]
    kinds, cheaper = {breach.kind for breach in result.record.breaches}, result.saving.saving > 0
    if run.perfect:
        return "reference", True
    if run.study == "clock-change":
        excess = above_perfect(result, done[replace(run, perfect=True)][0])
        target = f"no breach, cheaper, within {MOST_ABOVE_PERFECT:.0%} of perfect ({excess:+.1%})"
        return target, not kinds and cheaper and excess <= MOST_ABOVE_PERFECT
    if run.study == "demand-error":
        return "no empty tank, cheaper", "empty" not in kinds and cheaper
    if run.study == "month":
        return f"under {MONTH_LIMIT_S} s", seconds < MONTH_LIMIT_S
    return "no breach", not kinds


def print_table(runs: list[Run], done: dict[Run, tuple[ReplayResult, float]]) -> bool:
    headings = ["Run", "Cost", "Baseline", "Saving", "Breaches", "Decisions", "Median cycle"]
    headings += ["Time", "Target", "Met"]
    rows, all_met = [headings, ["---"] * len(headings)], True
    for run in sorted(runs, key=lambda run: run.name):
        (result, seconds), (target, met) = done[run], verdict(run, done)
        saving, all_met = result.saving, all_met and met
        breaches = [f"{breach.kind} {breach.subject}" for breach in result.record.breaches]
        rows.append(
            [
                run.name,
                f"{saving.cost:,.2f}",
                f"{saving.baseline_cost:,.2f}",
                f"{saving.saving:,.2f}" if saving.fraction is None else f"{saving.fraction:.1%}",
                ", ".join(breaches[:4] + ["…"] * (len(breaches) > 4)) or "none",
                str(len(result.cycles)),
                f"{result.latency_s['median']:.2f} s",
                f"{seconds:.0f} s",
                target,
                "" if run.perfect else "yes" if met else "NO",
            ]
        )
    print("\n".join(f"| {' | '.join(row)} |" for row in rows))
    return all_met


def main() -> None:
    names = sorted({run.study for run in _runs()})
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("cases", type=Path)
    parser.add_argument("data", type=Path)
    parser.add_argument("studies", nargs="*", help=f"of {', '.join(names)}; all by default")
    parser.add_argument("--case", action="append", help="only this network; repeatable")
    parser.add_argument("--time-limit", type=float, help="seconds for each cycle of every run")
    parser.add_argument("--days", type=float, help="shorten every run, for a trial")
    parser.add_argument("--district", default="DMA 5 (L/s)", help="column of the demand's shape")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--processes", type=int, default=2)
    parser.add_argument("--reports", type=Path, help="folder for each run's HTML report")
    options = parser.parse_args()
    if unknown := set(options.studies) - set(names):
        parser.error(f"no study {', '.join(sorted(unknown))}; choose from {', '.join(names)}")
    if options.reports:
        options.reports.mkdir(parents=True, exist_ok=True)
    runs = [
        run
        for run in _runs()
        if run.study in (options.studies or names) and run.case in (options.case or [run.case])
    ]
    done = {}
    with ProcessPoolExecutor(options.processes, multiprocessing.get_context("spawn")) as pool:
        futures = {pool.submit(execute, run, options): run for run in runs}
        for future in as_completed(futures):
            run = futures[future]
            done[run] = future.result()
            print(f"{run.name}: {done[run][1]:.0f} s", file=sys.stderr)
    sys.exit(not print_table(runs, done))


if __name__ == "__main__":
    main()
