"""`milops-rt calibrate`."""

import logging
from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from milops_rt.cli.history_options import BilledKwh, Days, HistoryPaths, Start, read_history
from milops_rt.cli.options import LIMIT_BREACHED, AsJson, ConfigPath, Overrides

_CHECKED_DAYS = 28  # the last, over which the fitted model is retraced


def calibrate(
    config: ConfigPath,
    history: HistoryPaths,
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="OUT.inp", help="The file to write.")
    ],
    start: Start = None,
    days: Days = None,
    billed_kwh: BilledKwh = None,
    as_json: AsJson = False,
    overrides: Overrides = None,
) -> None:
    """Fit the network file to a historian's export."""
    from milops_rt.cli.calibrate_output import print_calibration
    from milops_rt.cli.output import print_json, require_outputs
    from milops_rt.cli.replay_output import showing_progress
    from milops_rt.commissioning.calibration import calibration_json, write_calibrated
    from milops_rt.logs import configure_logging
    from milops_rt.savings.fitted import fit
    from milops_rt.site.binding import load_site

    configure_logging(logging.WARNING)
    site = load_site(config, overrides or ())
    require_outputs(site, [output], [config, *history])
    with showing_progress("calibrate", ["fit"]) as progress:
        recorded = read_history(site, history, start, days)
        fitted = fit(site, recorded, billed_kwh, partial(progress, "fit"), _CHECKED_DAYS)
    write_calibrated(site.config.network.inp, site.network, fitted.site.network, output)
    found = {"output": str(output), **calibration_json(site, fitted)}
    (print_json if as_json else print_calibration)(found)
    if found["objections"]:
        raise typer.Exit(LIMIT_BREACHED)
