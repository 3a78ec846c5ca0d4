"""What `replay` shows in a terminal."""

import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager

from rich import box
from rich.progress import Progress as Bars
from rich.table import Table

from milops_rt.cli.output import console
from milops_rt.limits.wording import local_time
from milops_rt.reporting.pages import duration, number
from milops_rt.reporting.record import OTHER_COSTS, Record
from milops_rt.reporting.replay_result import ReplayResult, caveats
from milops_rt.reporting.water import latest_figures
from milops_rt.simulation.replay import Progress
from milops_rt.site.model import Site

_LINE_EVERY_S = 10.0
_LONG_S = 600.0


@contextmanager
def showing_progress(
    command: str = "replay", runs: Sequence[str] = ("baseline", "controller")
) -> Iterator[Progress]:
    errors = console(stderr=True)
    hidden = not errors.is_terminal
    with Bars(console=errors, transient=True, disable=hidden, speed_estimate_period=600) as bars:
        yield _Progress(bars, command, runs)


class _Progress:
    """A bar on a terminal; elsewhere, a line now and then."""

    def __init__(self, bars: Bars, command: str, runs: Sequence[str]) -> None:
        self._bars, self._errors, self._command = bars, bars.console, command
        self._tasks = {run: bars.add_task(run, total=1) for run in runs}
        self._first: dict[str, tuple[float, float]] = {}
        self._line_due_s, self._advised = time.monotonic() + _LINE_EVERY_S, False

    def __call__(self, run: str, share: float) -> None:
        now_s = time.monotonic()
        self._bars.update(self._tasks[run], completed=share)
        began_s, began_at = self._first.setdefault(run, (now_s, share))
        left_s = (now_s - began_s) * (1 - share) / (share - began_at) if share > began_at else 0
        if self._bars.disable and (now_s >= self._line_due_s or (run, share) == ("controller", 1)):
            self._line_due_s = now_s + _LINE_EVERY_S
            left = f", about {duration(left_s)} left" if left_s else ""
            self._errors.print(f"{self._command}: {run} {share:.0%}{left}")
        is_long = left_s > _LONG_S and now_s - began_s > _LINE_EVERY_S
        if run == "controller" and is_long and not self._advised:
            self._advised = True
            self._errors.print(
                f"At this pace the {self._command} needs about {duration(left_s)} more. A lower "
                "limit, as in --set solver.time_limit_s=5, is quicker, and --resume FILE keeps "
                "progress.",
                soft_wrap=True,
            )


def print_summary(site: Site, result: ReplayResult) -> None:
    print_caveats(site, result)
    saving = result.saving
    baseline = f"Baseline: {result.baseline_name}"
    print_runs(site, {"Controller": result.record, baseline: result.baseline})
    print_cover(result)
    print_water_and_carbon(site, result)
    share = "" if saving.fraction is None else f" ({saving.fraction:.1%})"
    console().print(
        f"Saving: {saving.saving:,.2f}{share}, counting {saving.storage_credit:+,.2f} for the "
        "water left in the tanks.",
        soft_wrap=True,
    )
    print_decisions(result)


def print_caveats(site: Site, result: ReplayResult) -> None:
    for line in caveats(site, result):
        console().print(
            line, style="red" if line.startswith("Breach") else "yellow", soft_wrap=True
        )


def print_runs(site: Site, runs: Mapping[str, Record]) -> None:
    out, record = console(), next(iter(runs.values()))
    out.print(f"{local_time(site, record.starts[0])} to {local_time(site, record.end)}")
    table = Table("", box=box.SIMPLE_HEAD)
    for heading in ("Cost", "Energy (kWh)", "Starts", "Breaches"):
        table.add_column(heading, justify="right")
    for name, run in runs.items():
        totals = (run.energy_kwh.sum(), run.pump_starts.sum(), len(run.breaches))
        table.add_row(name, f"{run.cost:,.2f}", *(f"{total:,.0f}" for total in totals))
    out.print(table)
    if labels := dict.fromkeys(label for run in runs.values() for label in run.demand_costs):
        table = Table("Cost of", box=box.SIMPLE_HEAD)
        for name in runs:
            table.add_column(name, justify="right")
        lines = {"Energy": [float(run.costs.sum()) for run in runs.values()]}
        lines |= {f"Demand: {n}": [r.demand_costs.get(n, 0) for r in runs.values()] for n in labels}
        if any(others := [run.rule_charges for run in runs.values()]):
            lines[OTHER_COSTS] = others
        for name, costs in lines.items():
            table.add_row(name, *(f"{cost:,.2f}" for cost in costs))
        out.print(table)


def print_cover(result: ReplayResult) -> None:
    if result.cover_hours:
        ours, theirs = result.cover_hours
        console().print(
            f"Least cover if every pump stopped: {ours:.1f} h, and {theirs:.1f} h without the "
            "controller.",
            soft_wrap=True,
        )


def print_water_and_carbon(site: Site, result: ReplayResult) -> None:
    ours, theirs = (latest_figures(site, run) for run in (result.record, result.baseline))
    if result.carbon_tonnes:
        line = "Carbon: {:,.2f} t, and {:,.2f} t without the controller."
        console().print(line.format(*result.carbon_tonnes), soft_wrap=True)
    if ours and theirs:
        table = Table("Tank", box=box.SIMPLE_HEAD)
        for heading in ("Water age (h)", "baseline", "Turnover a day", "baseline"):
            table.add_column(heading, justify="right")
        for tank in ours:
            both = ours[tank], theirs[tank]
            table.add_row(
                tank, *(f"{f.age_h:.0f}" for f in both), *(f"{f.turnover:.0%}" for f in both)
            )
        console().print(table)


def print_decisions(result: ReplayResult) -> None:
    """With the study's notes."""
    out, latency_s = console(), result.latency_s
    decisions = ", ".join(f"{n} {state.replace('_', ' ')}" for state, n in result.states.items())
    lines = [
        f"Decisions: {decisions}; median {number(latency_s['median'])} s, longest "
        f"{number(latency_s['max'])} s.",
        *result.notes,
    ]
    out.print("\n".join(lines), soft_wrap=True)
