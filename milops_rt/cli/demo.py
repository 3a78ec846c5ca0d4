"""`milops-rt demo`."""

import asyncio
import logging
from contextlib import nullcontext
from datetime import timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from milops_rt.cli.options import LIMIT_BREACHED, Overrides

if TYPE_CHECKING:
    from milops_rt.demo import Demo

EXAMPLE = Path(__file__).parent.parent / "examples" / "two-pumps.toml"
_SETTINGS = ("control.mode=control", "solver.name=highs", "solver.time_limit_s=1.5")
_HOUR = timedelta(hours=1)
_INTERRUPTED = 130


def demo(
    hours: Annotated[int, typer.Option(min=1, max=720, help="Hours to simulate.")] = 24,
    keep_running: Annotated[
        bool,
        typer.Option(
            "--keep-running", help="Then go on slowly, with a login to try the operator page."
        ),
    ] = False,
    port: Annotated[
        int, typer.Option(min=0, max=65535, help="Port of the operator page; 0 takes a free one.")
    ] = 0,
    overrides: Overrides = None,
) -> None:
    """Run the daemon for a simulated day, with its own broker and plant, and show the saving."""
    from milops_rt.demo import run_demo, with_operator
    from milops_rt.logs import configure_logging
    from milops_rt.runtime import run_loop
    from milops_rt.site.binding import load_site

    configure_logging(logging.WARNING)
    site = load_site(EXAMPLE, [*_SETTINGS, f"http.port={port}", *(overrides or ())])
    status = _INTERRUPTED

    async def show(demo: "Demo") -> None:
        nonlocal status
        _introduce(demo)
        await _show_hours(demo, hours)
        status = _summarise(demo)
        if keep_running:
            await _go_on(demo, password)

    with with_operator(site) if keep_running else nullcontext((site, None)) as (site, password):
        run_loop(run_demo(site, show))
    raise typer.Exit(status)


def _introduce(demo: "Demo") -> None:
    typer.echo(f"The daemon runs {Path(demo.site.network.source).name}, simulated in EPANET.")
    typer.echo(f"MQTT broker:   {demo.broker}")
    typer.echo(f"Operator page: {demo.page}\n")


async def _show_hours(demo: "Demo", hours: int) -> None:
    from milops_rt.cli.plant_table import PlantTable

    table = PlantTable(demo.site, "%H:%M", "Price", "Cost", "    State")
    typer.echo(table.heading())
    steps_an_hour = 3600 // demo.site.step_s
    for hour in range(hours):
        start, levels_m, state = demo.start + hour * _HOUR, demo.plant.levels_m, demo.state
        await demo.advance_to(start + _HOUR)
        record, steps = demo.plant.record(), slice(hour * steps_an_hour, (hour + 1) * steps_an_hour)
        price, cost = record.prices_per_kwh[steps].mean(), record.costs[steps].sum()
        commands = record.commands[steps][0]
        typer.echo(table.row(start, levels_m, commands, f"{price:.4f}", f"{cost:.2f}", state))


def _summarise(demo: "Demo") -> int:
    from milops_rt.limits.wording import breach_json
    from milops_rt.simulation.replay import baseline_name

    saving, breaches = demo.saving(), demo.plant.record().breaches
    baseline = baseline_name(demo.site)
    side = "more" if saving.extra_water_m3 >= 0 else "less"
    share = "" if saving.fraction is None else f" ({saving.fraction:.1%})"
    typer.echo(
        f"\nCost      {saving.cost:7.2f}\n"
        f"Baseline  {saving.baseline_cost:7.2f}  {baseline}, on the same demand and prices\n"
        f"Storage   {saving.storage_credit:+7.2f}  "
        f"for ending with {abs(saving.extra_water_m3):.0f} m³ {side} water than the baseline\n"
        f"Saving    {saving.saving:7.2f}{share}"
    )
    for breach in breaches:
        typer.echo(f"Breach: {breach_json(demo.site, breach)['message']}")
    if not breaches:
        typer.echo("No limit was breached.")
    return LIMIT_BREACHED if breaches else 0


async def _go_on(demo: "Demo", password: str | None) -> None:
    if password:
        typer.echo(f"\nTo give orders and ask what if, log in as demo with the password {password}")
    typer.echo(f"\nStill running at {demo.page} (a minute a second). Ctrl+C stops it.")
    while True:
        await asyncio.sleep(1)
        await demo.advance_to(demo.plant.time + timedelta(minutes=1))
