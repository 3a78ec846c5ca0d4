"""What each move of the search earns, over the cold plans of some cases, on HiGHS.

    python -m benchmarks.moves FOLDER NAME [NAME ...] [--trips] [--set KEY=VALUE]

A move that starts from a schedule which holds is credited with the share of the objective that it
saves. From a broken schedule, it counts as a mend if it cuts the violation by a tenth.
With `--trips`, each plan is mended after each pump in turn has missed its first steps of work.
"""

import argparse
import time
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.measuring import print_header, print_row
from milops_rt.control.single_day import single_day_problem
from milops_rt.planning.modes.descent import Descent
from milops_rt.planning.planner import Planner
from milops_rt.site.binding import load_site


@dataclass
class Account:
    tries: int = 0
    mends: int = 0
    seconds: float = 0.0
    savings: dict[str, float] = field(default_factory=lambda: defaultdict(float))


class Ledger:
    def __init__(self) -> None:
        self.case = ""
        self.accounts: dict[tuple[bool, str], Account] = defaultdict(Account)
        for name, move in list(vars(Descent).items()):
            if name.startswith("by_"):
                setattr(Descent, name, self._counted(name.removeprefix("by_"), move))

    def _counted(self, name: str, move: Callable[..., None]) -> Callable[..., None]:
        def counted(descent: Descent, *arguments: Any, **options: Any) -> None:
            before, began = descent.current, time.process_time()
            move(descent, *arguments, **options)
            label = name + ", simulated" * options.get("exact", False) + extent(arguments)
            account, after = self.accounts[before.holds, label], descent.current
            account.tries += 1
            account.seconds += time.process_time() - began
            if before.holds:
                account.savings[self.case] += 1 - after.objective / before.objective
            else:
                account.mends += after.violation < 0.9 * before.violation

        return counted


def extent(arguments: tuple[Any, ...]) -> str:
    if not arguments or not isinstance(free := arguments[0], np.ndarray):
        return ""
    stations = "one station" if free.any(axis=0).sum() == 1 else "several stations"
    return f", {stations}, {'all steps' if free.any(axis=1).all() else 'some steps'}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("names", nargs="+")
    parser.add_argument("--trips", action="store_true")
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    options, ledger = parser.parse_args(), Ledger()
    for ledger.case in options.names:
        settings = ["solver.name=highs", "solver.threads=1", *options.set]
        site = load_site(options.folder / f"{ledger.case}.toml", settings)
        planner = Planner(site)
        plan = planner.plan(single_day_problem(site)[0])
        for column in range(len(site.pumps) * options.trips):
            forced = np.full(plan.commands.shape, np.nan)
            forced[np.flatnonzero(plan.commands[:, column])[:3], column] = 0
            planner.plan(replace(plan.problem, forced=forced), plan)
    print_header("Move", "Tries", "Processor, s", "Mends", "Mean saving, %", "Best saving, %")
    for (holds, label), account in sorted(ledger.accounts.items()):
        savings = [100 * account.savings[name] for name in options.names]
        earned = ["", f"{np.mean(savings):.2f}", f"{max(savings):.2f}"]
        cells = earned if holds else [str(account.mends), "", ""]
        print_row([label, str(account.tries), f"{account.seconds:.1f}", *cells])


if __name__ == "__main__":
    main()
