"""What `replay` shows in a terminal."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

from rich import box
from rich.progress import Progress as Bars
from rich.table import Table

from milops_rt.cli.output import console
from milops_rt.planning.plan_json import breach_json, local_time
from milops_rt.reporting.pages import number
from milops_rt.reporting.replay_result import ReplayResult
from milops_rt.simulation.replay import Progress
from milops_rt.site.model import Site

_LINE_EVERY_S = 10.0
_MOST_BREACHES = 20


@contextmanager
def showing_progress() -> Iterator[Progress]:
    """A bar on a terminal; elsewhere, a line now and then."""
    errors = console(stderr=True)
    if not errors.is_terminal:
        yield _Lines()
        return
    with Bars(console=errors, transient=True, speed_estimate_period=300) as bars:
        tasks = {run: bars.add_task(run, total=1) for run in ("baseline", "controller")}
        yield lambda run, share: bars.update(tasks[run], completed=share)


class _Lines:
    def __init__(self) -> None:
        self._due_s = time.monotonic() + _LINE_EVERY_S

    def __call__(self, run: str, share: float) -> None:
        if time.monotonic() >= self._due_s or (run, share) == ("controller", 1):
            self._due_s = time.monotonic() + _LINE_EVERY_S
            console(stderr=True).print(f"replay: {run} {share:.0%}")


def print_summary(site: Site, result: ReplayResult) -> None:
    out, record, saving = console(), result.record, result.saving
    out.print(f"{local_time(site, record.starts[0])} to {local_time(site, record.end)}")
    table = Table("", box=box.SIMPLE_HEAD)
    for heading in ("Cost", "Energy (kWh)", "Starts", "Breaches"):
        table.add_column(heading, justify="right")
    for name, run in (
        ("Controller", record),
        (f"Baseline: {result.baseline_name}", result.baseline),
    ):
        totals = (run.energy_kwh.sum(), run.pump_starts.sum(), len(run.breaches))
        table.add_row(name, f"{run.cost:,.2f}", *(f"{total:,.0f}" for total in totals))
    out.print(table)
    share = "" if saving.fraction is None else f" ({saving.fraction:.1%})"
    latency_s = result.latency_s
    decisions = ", ".join(f"{n} {state.replace('_', ' ')}" for state, n in result.states.items())
    lines = [
        f"Saving: {saving.saving:,.2f}{share}, counting {saving.storage_credit:+,.2f} for the "
        "water left in the tanks.",
        f"Decisions: {decisions}; median {number(latency_s['median'])} s, longest "
        f"{number(latency_s['max'])} s.",
        *result.notes,
    ]
    out.print("\n".join(lines), soft_wrap=True)
    for breach in (breach_json(site, breach) for breach in record.breaches[:_MOST_BREACHES]):
        out.print(f"Breach from {breach['time']}: {breach['message']}", style="red", soft_wrap=True)
    if (more := len(record.breaches) - _MOST_BREACHES) > 0:
        out.print(f"And {more} more, which --json and --report list.", style="red")
