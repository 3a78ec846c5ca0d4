"""`milops-rt simulate`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from milops_rt.cli.options import LIMIT_BREACHED, ConfigPath, Overrides
from milops_rt.errors import InputError

if TYPE_CHECKING:
    from milops_rt.simulation.plant import Plant


def simulate(
    config: ConfigPath,
    interval: Annotated[float, typer.Option(min=1, help="Seconds between readings.")] = 10.0,
    duration: Annotated[
        float | None, typer.Option(min=0.01, help="Minutes to run; else until stopped.")
    ] = None,
    demand_error: Annotated[
        float, typer.Option(min=0, max=1, help="How far demand strays from the file's; 0.1 is 10%.")
    ] = 0.0,
    seed: Annotated[int, typer.Option(min=0, help="Seed of the demand's error.")] = 0,
    server_key: Annotated[
        Path | None, typer.Option(help="The key of opcua.server_cert_file, to serve securely.")
    ] = None,
    overrides: Overrides = None,
) -> None:
    """Act as the plant: give simulated readings, and follow the setpoints.

    It uses MQTT, OPC UA or Sparkplug as the configuration does. Never point it at a prefix or
    a group that a real plant uses.
    """
    from milops_rt.cli.plant_table import PlantTable
    from milops_rt.limits.wording import breach_json
    from milops_rt.runtime import run_loop
    from milops_rt.simulation.imperfections import Imperfections
    from milops_rt.site.binding import load_site
    from milops_rt.transports.live_plant import LivePlant

    site = load_site(config, overrides or ())
    live = LivePlant(site, Imperfections(demand_error=demand_error, seed=seed), server_key)
    table = PlantTable(site, "%H:%M:%S", "  Control")
    shown = None

    def show(plant: "Plant") -> None:
        """A line for each change, and one a minute."""
        nonlocal shown
        control = "setpoints" if plant.commanded else "local"
        commands = plant.states
        news = (plant.time.replace(second=0), control, commands.tolist())
        if news != shown:
            shown = news
            typer.echo(table.row(plant.time, plant.levels_m, commands, control))

    typer.echo(table.heading())
    run_loop(live.run(interval, duration and duration * 60, show))
    if live.gateway and not live.gateway.has_connected:
        mqtt = site.config.mqtt
        raise InputError(f"{config}: the broker at {mqtt.host}:{mqtt.port} was never reached.")
    record = live.plant.record()
    typer.echo(f"Received {live.setpoints_received} setpoints. Cost {record.cost:.2f}.")
    for breach in record.breaches:
        typer.echo(f"Breach: {breach_json(site, breach)['message']}")
    raise typer.Exit(LIMIT_BREACHED if record.breaches else 0)
