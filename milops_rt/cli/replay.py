"""`milops-rt replay`."""

import json
import logging
from contextlib import ExitStack
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from milops_rt.cli.options import LIMIT_BREACHED, AsJson, ConfigPath, Overrides
from milops_rt.errors import InputError

if TYPE_CHECKING:
    from milops_rt.simulation.imperfections import Outage
    from milops_rt.site.model import Site

_RECORDS, _PLANT, _OUTPUT = "Records", "Plant", "Output"


def _option(panel: str, text: str, *names: str, **settings: Any) -> Any:
    return typer.Option(*names, help=text, rich_help_panel=panel, **settings)


def _amount(text: str, most: float) -> Any:
    return _option(_PLANT, text, min=0, max=most)


def _file(panel: str, text: str, *names: str) -> Any:
    return _option(panel, text, *names, metavar="FILE")


def replay(
    config: ConfigPath,
    days: Annotated[float, typer.Option(help="Days of the local clock to replay.")] = 1,
    start: Annotated[
        str | None, typer.Option(metavar="DATE", help="2022-10-24, or 2022-10-24T06:00; local.")
    ] = None,
    demand: Annotated[Path | None, _file(_RECORDS, "Recorded demand (CSV or xlsx).")] = None,
    demand_column: Annotated[
        str | None, _option(_RECORDS, "Its column for the whole network.", metavar="HEADER")
    ] = None,
    demand_shape: Annotated[
        bool, _option(_RECORDS, "Rescale it to the network's mean demand.", "--demand-shape")
    ] = False,
    prices: Annotated[Path | None, _file(_RECORDS, "Recorded prices, as tariff.file.")] = None,
    from_store: Annotated[
        bool, _option(_RECORDS, "Use what the daemon recorded in state.dir.", "--from-store")
    ] = False,
    perfect_forecasts: Annotated[
        bool, _option(_RECORDS, "Let the controller see the future.", "--perfect-forecasts")
    ] = False,
    demand_error: Annotated[float, _amount("Standard deviation; 0.1 is 10%.", 1)] = 0,
    sensor_noise: Annotated[float, _amount("Standard deviation of levels, in m or ft.", 10)] = 0,
    pump_wear: Annotated[float, _amount("Most head that a pump has lost; 0.05 is 5%.", 0.5)] = 0,
    outages_per_week: Annotated[float, _amount("Random trips of 2 to 8 hours.", 100)] = 0,
    outage: Annotated[
        list[str] | None, _option(_PLANT, "Take a pump out; repeatable.", metavar="ID,START,HOURS")
    ] = None,
    seed: Annotated[int, _option(_PLANT, "Of everything random.", min=0)] = 0,
    plant_step_minutes: Annotated[
        int | None,
        _option(_PLANT, "Hydraulic step; else half the model's, at most 5.", min=1, max=60),
    ] = None,
    report: Annotated[Path | None, _file(_OUTPUT, "Write an HTML report.")] = None,
    csv: Annotated[Path | None, _file(_OUTPUT, "Write every step as CSV.")] = None,
    resume: Annotated[
        Path | None, _file(_OUTPUT, "Keep progress here, and go on from it if it exists.")
    ] = None,
    as_json: AsJson = False,
    overrides: Overrides = None,
) -> None:
    """Run the controller against a simulated plant, beside the network's own controls."""
    from milops_rt.cli.output import print_json, require_outputs
    from milops_rt.cli.replay_output import print_summary, showing_progress
    from milops_rt.forecasting.demand.recorded import load_demand
    from milops_rt.logs import configure_logging
    from milops_rt.reporting.replay_csv import write_replay_csv
    from milops_rt.reporting.replay_json import replay_json
    from milops_rt.reporting.report import write_replay_report
    from milops_rt.simulation.imperfections import Imperfections
    from milops_rt.simulation.replay import replay as run_replay
    from milops_rt.simulation.stored import open_stored
    from milops_rt.site.binding import load_site

    configure_logging(logging.WARNING)
    if not demand and (demand_column or demand_shape):
        raise InputError("--demand-column and --demand-shape describe a file. Add --demand FILE.")
    tariff = (
        [f"tariff.file={json.dumps(str(prices.absolute()), ensure_ascii=False)}"] if prices else []
    )
    site = load_site(config, [*(overrides or ()), *tariff])
    require_outputs(site, [report, csv, resume], [config, demand])
    recorded = load_demand(site, demand, demand_column, demand_shape) if demand else None
    imperfections = Imperfections(
        demand_error=demand_error,
        sensor_noise_m=sensor_noise * site.network.units.length_m,
        pump_wear=pump_wear,
        outages_per_week=outages_per_week,
        outages=tuple(_outage(site, text) for text in outage or ()),
        seed=seed,
    )
    begin, levels_m = _moment(site, start, "--start") if start else None, None
    with ExitStack() as stack:
        if from_store:
            stored = stack.enter_context(open_stored(site, with_prices=not prices))
            site, recorded = stored.site, recorded or stored.demand
            begin = begin or stored.default_start()
            levels_m = stored.levels_at(begin)
        result = run_replay(
            site,
            days,
            start=begin,
            imperfections=imperfections,
            demand=recorded,
            levels_m=levels_m,
            perfect_forecasts=perfect_forecasts,
            plant_step_s=plant_step_minutes and plant_step_minutes * 60,
            resume=resume,
            progress=stack.enter_context(showing_progress()),
        )
    if as_json:
        print_json(replay_json(site, result))
    else:
        print_summary(site, result)
    if report:
        write_replay_report(site, result, report)
    if csv:
        write_replay_csv(site, result, csv)
    if result.record.breaches:
        raise typer.Exit(LIMIT_BREACHED)


def _moment(site: "Site", text: str, flag: str) -> datetime:
    """A bare date means the network file's start clock time, to which its levels belong."""
    try:
        moment = datetime.fromisoformat(text.strip())
        if len(text.strip()) <= len("2022-10-24"):
            moment += timedelta(seconds=site.clock.start_clock_s)
        return moment.replace(tzinfo=moment.tzinfo or site.clock.zone).astimezone(UTC)
    except (ValueError, OverflowError):
        raise InputError(
            f"{flag}: {text!r} is not a date. Write 2022-10-24, or 2022-10-24T06:00."
        ) from None


def _outage(site: "Site", text: str) -> "Outage":
    from milops_rt.simulation.imperfections import Outage

    try:
        pump, when, hours = text.rsplit(",", 2)
        start = _moment(site, when, "--outage")
        if (end := start + timedelta(hours=float(hours))) > start:
            return Outage(pump, start, end)
    except (ValueError, OverflowError):
        pass
    raise InputError(f"--outage {text!r}: write ID,START,HOURS, as in P1,2022-10-25T06:00,4.")
