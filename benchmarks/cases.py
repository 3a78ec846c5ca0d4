"""Cost, time and memory of one day's plan for each configuration in a folder, on HiGHS.

    python -m benchmarks.cases FOLDER [NAME ...] [--set KEY=VALUE] [--plans FOLDER]

`Cold` builds everything and starts from the file's own controls. `Warm` is the same planner one
step later. `--plans` keeps each plan's JSON, for scoring by another program.
"""

import argparse
import json
import sys
from pathlib import Path

from benchmarks.measuring import Figures, in_fresh_processes, measure, print_header, print_row
from milops_rt.errors import MilopsError
from milops_rt.site.binding import load_site


def run_case(path: Path, overrides: list[str]) -> Figures | str:
    try:
        return measure(load_site(path, ["solver.name=highs", *overrides]))
    except MilopsError as error:
        return str(error)


def cells(figures: Figures) -> list[str]:
    cost, own, first_s = figures.plan["cost"], figures.own_cost, figures.first_verified_s
    return [
        f"{cost:,.2f}",
        f"{100 * (1 - cost / own):.1f}" if own else "",
        str(len(figures.plan["breaches"])),
        "never" if first_s is None else f"{first_s:.1f}",
        *(f"{seconds:.1f}" for seconds in (figures.best_s, figures.cold_s)),
        f"{figures.warm_s:.2f}",
        f"{figures.peak_mb:.0f}",
    ]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("names", nargs="*", help="only these cases")
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    parser.add_argument("--plans", type=Path, metavar="FOLDER")
    parser.add_argument("--processes", type=int, default=1)
    options = parser.parse_args()
    paths = [options.folder / f"{name}.toml" for name in options.names]
    if not (paths := paths or sorted(options.folder.glob("*.toml"))):
        parser.error(f"{options.folder} holds no .toml file")
    times = ("First verified, s", "Best, s", "Cold, s", "Warm, s")
    print_header("Case", "Cost", "Saving, %", "Breaches", *times, "Peak, MB")
    results = in_fresh_processes(run_case, [(p, options.set) for p in paths], options.processes)
    failed = False
    for path, result in zip(paths, results, strict=True):
        failed |= isinstance(result, str) or bool(result.plan["breaches"])
        if isinstance(result, str):
            print(result, file=sys.stderr)
            continue
        print_row([path.stem, *cells(result)])
        if options.plans:
            options.plans.mkdir(parents=True, exist_ok=True)
            (options.plans / f"{path.stem}.json").write_text(json.dumps(result.plan))
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
