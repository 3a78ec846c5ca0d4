"""`milops-rt backtest`."""

import logging
from pathlib import Path
from typing import Annotated

import typer

from milops_rt.cli.history_options import BilledKwh, Days, HistoryPaths, Start, read_history
from milops_rt.cli.options import LIMIT_BREACHED, AsJson, ConfigPath, Overrides


def backtest(
    config: ConfigPath,
    history: HistoryPaths,
    start: Start = None,
    days: Days = None,
    billed_kwh: BilledKwh = None,
    report: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write an HTML report.")
    ] = None,
    month_report: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help="Write each month's report, as `savings` does: .html, .csv or .json.",
        ),
    ] = None,
    csv: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write every step as CSV.")
    ] = None,
    resume: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Keep progress here, and go on from it if it exists."),
    ] = None,
    as_json: AsJson = False,
    overrides: Overrides = None,
) -> None:
    """Price the recorded days, and run the controller over them."""
    from milops_rt.cli.backtest_output import print_backtest
    from milops_rt.cli.output import print_error, print_json, require_outputs
    from milops_rt.cli.replay_output import showing_progress
    from milops_rt.logs import configure_logging
    from milops_rt.reporting.backtest_result import backtest_json
    from milops_rt.reporting.month import backtest_months
    from milops_rt.reporting.month_files import form_of, write_months
    from milops_rt.reporting.replay_csv import write_replay_csv
    from milops_rt.reporting.report import write_backtest_report
    from milops_rt.savings.backtest import backtest as run_backtest
    from milops_rt.site.binding import load_site

    configure_logging(logging.WARNING)
    site = load_site(config, overrides or ())
    require_outputs(site, [report, month_report, csv, resume], [config, *history])
    by_month = bool(month_report and form_of(month_report))
    recorded = read_history(site, history, start, days)
    with showing_progress("backtest") as progress:
        result = run_backtest(
            site,
            recorded,
            billed_kwh=billed_kwh,
            resume=resume,
            progress=progress,
            books_days=by_month,
        )
    if as_json:
        print_json(backtest_json(site, result))
    else:
        print_backtest(site, result)
    if report:
        write_backtest_report(site, result, report)
    if month_report and result.replay:
        write_months(site, backtest_months(site, result), month_report)
    elif month_report:
        print_error(f"{month_report}: not written, because no saving is claimed.")
    if csv and result.replay:
        write_replay_csv(site, result.replay, csv)
    if result.replay is None or result.replay.record.breaches:
        raise typer.Exit(LIMIT_BREACHED)
