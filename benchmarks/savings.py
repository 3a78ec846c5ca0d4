"""How well `calibrate` and `backtest` recover a plant that only its history describes.

    python -m benchmarks.savings CASES/net3.toml --trial "uv run trial.py" [--backtest SECONDS]

`--trial` is a program that shares no code with milops-rt. It ages the case's network, and prints
as JSON either that plant's cost, as it writes `--history`, or the controller's saving on it.
"""

import argparse
import json
import re
import shlex
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from benchmarks.measuring import print_header, print_row
from milops_rt.commissioning.calibration import write_calibrated
from milops_rt.historian.loading import load_history
from milops_rt.savings.fitted import fit
from milops_rt.savings.retracing import retrace
from milops_rt.site.binding import load_site

PER_HOUR = 12
PRODUCT = [sys.executable, "-m", "milops_rt"]


@dataclass(frozen=True)
class Trial:
    command: list[str]
    days: int
    seed: int

    def __call__(self, case: Path, *options: object) -> dict[str, Any]:
        return answer([*self.command, case, "--days", self.days, "--seed", self.seed, *options])


def answer(command: list[Any]) -> dict[str, Any]:
    done = subprocess.run(list(map(str, command)), stdout=subprocess.PIPE, check=False)
    return json.loads(done.stdout)


def with_network(config: Path, inp: Path) -> Path:
    path, line = inp.with_suffix(".toml"), f"inp = {json.dumps(str(inp))}"
    path.write_text(re.sub(r"(?m)^inp = .*", lambda _: line, config.read_text()))
    return path


def running_errors(history: Path, modelled: Path, signal: str) -> str:
    """In each pump's mean while it runs: the root mean square by running time, and the worst."""
    tables, errors, weights = [pl.read_csv(path) for path in (history, modelled)], [], []
    for name in (n for n in tables[0].columns if n.startswith("pump/") and n.endswith(signal)):
        real, model = (t[name].filter(t[name] > 0) for t in tables)
        if min(len(real), len(model)) >= PER_HOUR:
            errors.append(model.mean() / real.mean() - 1)
            weights.append(len(real))
    mean_square = np.average(np.square(errors), weights=weights)
    return f"{mean_square**0.5:.1%} ({np.abs(errors).max():.1%})"


def from_the_record(trial: Trial, case: Path, history: Path, true: float) -> Iterator[str]:
    config, fitted_inp = history.with_suffix(".toml"), history.with_name("fitted.inp")
    began_s, site = time.process_time(), load_site(config, [])
    fitted = fit(site, load_history(site, history))
    write_calibrated(site.config.network.inp, site.network, fitted.site.network, fitted_inp)
    yield f"{time.process_time() - began_s:.0f} s"

    fitted_config = with_network(config, fitted_inp)
    before, after = history.with_name("before.csv"), history.with_name("after.csv")
    trial(case, "--ageing", 0, "--history", before)
    trial(fitted_config, "--ageing", 0, "--history", after)
    for signal in ("/flow", "/power"):
        yield " to ".join(running_errors(history, path, signal) for path in (before, after))

    path = history.with_name("hourly.csv")
    table = pl.read_csv(history).drop(pl.selectors.ends_with("/power"))
    table.gather_every(PER_HOUR).write_csv(path)
    hourly = load_history(site, path)
    yield f"{fitted.retraced.record.cost / true - 1:+.2%}"
    yield f"{fit(site, hourly).retraced.record.cost / true - 1:+.1%}"
    yield f"{retrace(fitted.site, hourly).record.cost / true - 1:+.1%}"


def against_the_trial(trial: Trial, case: Path, history: Path, limit_s: float) -> Iterator[str]:
    settings = ["--set", "solver.name=highs", "--set", f"solver.time_limit_s={limit_s}"]
    config = history.with_suffix(".toml")
    found = answer([*PRODUCT, "backtest", config, "--history", history, "--json", *settings])
    yield f"{found['saving_percent']}%"
    yield " to ".join(f"{end}%" for end in found["saving_range_percent"] or ())
    yield f"{trial(case, '--product', shlex.join(PRODUCT), *settings)['saving_percent']}%"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("cases", type=Path, nargs="+")
    parser.add_argument("--trial", required=True, metavar="COMMAND")
    parser.add_argument("--days", type=int, default=14)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--backtest", type=float, metavar="SECONDS", help="the limit for a plan")
    arguments = parser.parse_args()
    trial = Trial(shlex.split(arguments.trial), arguments.days, arguments.seed)
    if arguments.backtest:
        print_header("Case", "Backtest", "Its range", "Trial")
    else:
        costs = ("Cost", "Hourly, no power", "Hourly, pumps known")
        print_header("Case", "Calibration", "Flow error", "Power error", *costs)
    for case in arguments.cases:
        with tempfile.TemporaryDirectory() as folder:
            history = Path(folder, "history.csv")
            true = trial(case, "--history", history)["own_cost"]
            if arguments.backtest:
                cells = against_the_trial(trial, case, history, arguments.backtest)
            else:
                cells = from_the_record(trial, case, history, true)
            print_row([case.stem, *cells])


if __name__ == "__main__":
    main()
