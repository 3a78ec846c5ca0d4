"""The README's figures, from a checkout alone: WNTR's networks, and the product's own worn plant.

    python -m benchmarks.headline [NAME ...] [--days 7] [--seeds 1 2] [--set KEY=VALUE]

Each network gets one cold plan on its exact model. Then the controller, given only the file, runs
a plant whose pumps have lost 5% to 10% of their head, whose hourly demand strays by 10% and whose
levels have 1 cm of noise. The file's own controls run the same plant. Exits 1 if the controller
breaks a limit that they hold.
"""

import argparse
import json
import logging
import sys
from importlib.util import find_spec
from pathlib import Path
from statistics import fmean

from benchmarks.measuring import in_fresh_processes, print_header, print_row
from milops_rt.config.loading import read_toml
from milops_rt.control.single_day import single_day_problem
from milops_rt.logs import configure_logging
from milops_rt.planning.planner import Planner
from milops_rt.reporting.record import Record
from milops_rt.simulation.imperfections import Imperfections
from milops_rt.simulation.replay import replay, run_baseline
from milops_rt.site.binding import load_site
from milops_rt.site.model import Site

SITES = Path(__file__).parent / "headline_sites"
CYCLE_LIMITS_S = {"net1": 2, "net3": 2, "ky4": 2, "net6": 20}


def site_of(name: str, overrides: list[str]) -> Site:
    path, wntr = SITES / f"{name}.toml", find_spec("wntr")
    if not (wntr and wntr.origin):
        sys.exit("The networks come with WNTR. Run: pip install '.[wntr]'")
    inp = Path(wntr.origin).parent / "library" / "networks" / read_toml(path)["network"]["inp"]
    return load_site(path, [f"network.inp={json.dumps(str(inp))}", "solver.name=highs", *overrides])


def one_day(name: str, overrides: list[str]) -> list[str]:
    site = site_of(name, overrides)
    plan = Planner(site).plan(single_day_problem(site)[0])
    own = run_baseline(site, plan.problem.steps[0].start, plan.problem.steps[-1].end)
    saving = f"{1 - plan.cost / own.cost:.1%}" + ", with a breach" * bool(plan.breaches)
    return [name, f"{len(site.network.nodes):,}", saving, f"{plan.stats.seconds:.1f} s"]


def worn_plant(name: str, overrides: list[str], days: float, seed: int) -> tuple[float, set[str]]:
    """The saving, and the limits that the controller alone broke."""
    configure_logging(logging.ERROR)
    site = site_of(name, [f"solver.time_limit_s={CYCLE_LIMITS_S[name]}", *overrides])
    worn = Imperfections(demand_error=0.1, sensor_noise_m=0.01, pump_wear=0.1, seed=seed)
    result = replay(site, days, imperfections=worn)
    return result.saving.fraction or 0.0, _broken(result.record) - _broken(result.baseline)


def _broken(record: Record) -> set[str]:
    return {f"{breach.kind} {breach.subject}" for breach in record.breaches}


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("names", nargs="*", help=f"of {', '.join(CYCLE_LIMITS_S)}; all by default")
    parser.add_argument("--days", type=float, default=7)
    parser.add_argument("--seeds", type=int, nargs="+", default=[1, 2])
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    parser.add_argument("--processes", type=int, default=1)
    options = parser.parse_args()
    if unknown := set(options.names) - set(CYCLE_LIMITS_S):
        parser.error(
            f"no network {', '.join(sorted(unknown))}; choose from {', '.join(CYCLE_LIMITS_S)}"
        )
    print_header(
        *("Network", "Nodes", "One day on a perfect model", "Time to plan it"),
        *("On a worn plant", "By seed", "Limits that only the controller broke"),
    )
    harmed = False
    for name in options.names or CYCLE_LIMITS_S:
        (cells,) = in_fresh_processes(one_day, [(name, options.set)], 1)
        runs = [(name, options.set, options.days, seed) for seed in options.seeds]
        savings, broken = zip(*in_fresh_processes(worn_plant, runs, options.processes), strict=True)
        harmed |= any(broken)
        by_seed, limits = ", ".join(f"{s:.1%}" for s in savings), sorted(set().union(*broken))
        print_row([*cells, f"{fmean(savings):.1%}", by_seed, ", ".join(limits) or "none"])
    return int(harmed)


if __name__ == "__main__":
    sys.exit(main())
