"""The 81 variations of Janus, Ulanicki and Diao (2023), in both formulations, on HiGHS.

    python -m benchmarks.grid [--every N] [--formulation NAME] [--csv FILE]

Each optimum in `two-pumps-grid.csv` is from a dynamic programme on the exact hydraulics, with
1,201 levels, 126 speeds and equal speeds in the group, so a plan can come slightly under it.
"""

import argparse
import csv
import math
import multiprocessing
import statistics
import sys
from concurrent.futures import ProcessPoolExecutor
from dataclasses import asdict, dataclass
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
from rich.console import Console
from rich.progress import track

import milops_rt
from milops_rt.config.loading import load_config
from milops_rt.network.reading import parse_network
from milops_rt.planning.planner import Planner
from milops_rt.site.binding import bind
from milops_rt.site.model import Site
from milops_rt.site.problem import Problem, horizon_steps
from milops_rt.tariffs.prices import Prices

GRID = Path(__file__).with_name("two-pumps-grid.csv")
EXAMPLE = Path(milops_rt.__file__).parent / "examples" / "two-pumps.toml"
FORMULATIONS = ("modes", "piecewise")
AREA_FACTOR = 3.6  # the paper takes L/s × h for m³
INITIAL_LEVEL_M = 2.5
MIDNIGHT = datetime(2027, 1, 4, tzinfo=UTC)


@dataclass(frozen=True)
class Variation:
    tank_elevation_m: float
    published_diameter_m: float
    demand_multiplier: float
    final_level_change_m: float
    optimum_gbp: float


@dataclass(frozen=True)
class Result:
    formulation: str
    verified: bool
    cost: float
    excess_percent: float
    level_error_m: float
    """The mean distance between the optimiser's levels and EPANET's."""
    seconds: float


def read_grid() -> list[Variation]:
    with GRID.open(newline="") as file:
        return [Variation(**{k: float(v) for k, v in row.items()}) for row in csv.DictReader(file)]


def make_site(variation: Variation, formulation: str) -> Site:
    overrides = [
        "solver.name=highs",
        f"solver.formulation={formulation}",
        f"tanks.tank.final_level={INITIAL_LEVEL_M + variation.final_level_change_m}",
    ]
    config = load_config(EXAMPLE, overrides)
    diameter_m = variation.published_diameter_m * math.sqrt(AREA_FACTOR)
    text = config.network.inp.read_text()
    for old, new in (
        ("230  2.5  0  4  15.0000", f"{variation.tank_elevation_m} 2.5 0 4 {diameter_m}"),
        ("[OPTIONS]", f"[OPTIONS]\n Demand Multiplier {variation.demand_multiplier}"),
    ):
        assert text.count(old) == 1, f"{config.network.inp} no longer holds {old!r}"
        text = text.replace(old, new)
    return bind(config, parse_network(text, str(config.network.inp)), str(EXAMPLE))


def solve(variation: Variation, formulation: str) -> Result:
    site = make_site(variation, formulation)
    steps = horizon_steps(site, MIDNIGHT)
    prices = Prices(site).actual([(step.start, step.duration_s) for step in steps])
    plan = Planner(site).plan(Problem(steps, site.initial_state, prices))
    return Result(
        formulation,
        verified=not plan.breaches,
        cost=plan.cost,
        excess_percent=100 * (plan.cost / variation.optimum_gbp - 1),
        level_error_m=float(np.abs(plan.predicted_levels_m - plan.outcome.levels_m).mean()),
        seconds=plan.stats.seconds,
    )


def summary(formulation: str, results: list[Result]) -> str:
    """One row of the table. Costs and level errors are of the verified plans."""
    verified = [result for result in results if result.verified]

    def spread(values: list[float], style: str) -> str:
        return f"{statistics.median(values):{style}} / {max(values):{style}}" if values else "none"

    cells = (
        f"`{formulation}`",
        f"{len(verified)} of {len(results)}",
        spread([result.excess_percent for result in verified], ".2f"),
        spread([result.level_error_m for result in verified], ".4f"),
        spread([result.seconds for result in results], ".1f"),
    )
    return f"| {' | '.join(cells)} |"


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--every", type=int, default=1, metavar="N", help="every Nth variation")
    parser.add_argument("--formulation", choices=FORMULATIONS, help="only this one")
    parser.add_argument("--processes", type=int, default=2)
    parser.add_argument("--csv", type=Path, metavar="FILE", help="write a row for each run")
    options = parser.parse_args()
    if min(options.every, options.processes) < 1:
        parser.error("--every and --processes must be at least 1")
    formulations = [options.formulation] if options.formulation else FORMULATIONS
    runs = [(each, name) for name in formulations for each in read_grid()[:: options.every]]
    with ProcessPoolExecutor(options.processes, multiprocessing.get_context("spawn")) as pool:
        solved = pool.map(solve, *zip(*runs, strict=True))
        results = list(track(solved, "Planning", len(runs), console=Console(stderr=True)))

    print("Each pair is median / worst.\n")
    print("| Formulation | Verified | Above the optimum, % | Level error, m | Time, s |")
    print("| --- | --- | --- | --- | --- |")
    for name in formulations:
        print(summary(name, [result for result in results if result.formulation == name]))
    if options.csv:
        rows = [asdict(run[0]) | asdict(result) for run, result in zip(runs, results, strict=True)]
        with options.csv.open("w", newline="") as file:
            writer = csv.DictWriter(file, rows[0])
            writer.writeheader()
            writer.writerows(rows)
    return 0 if all(result.verified for result in results) else 1


if __name__ == "__main__":
    sys.exit(main())
