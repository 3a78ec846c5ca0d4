"""`milops-rt savings`."""

import logging
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from milops_rt.cli.options import AsJson, ConfigPath, Overrides
from milops_rt.errors import InputError

if TYPE_CHECKING:
    from milops_rt.reporting.account import AccountDay, AccountLine

_DAYS_SHOWN = 31


def savings(
    config: ConfigPath,
    month: Annotated[
        str | None,
        typer.Option(
            metavar="2027-01", help="One billing period; with --csv or --json, its report."
        ),
    ] = None,
    report: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="Write that month's report, or the last's: .html, .csv or .json."
        ),
    ] = None,
    as_csv: Annotated[
        bool, typer.Option("--csv", help="Print every day and month as CSV.")
    ] = False,
    as_json: AsJson = False,
    overrides: Overrides = None,
) -> None:
    """Show what the daemon has saved, by day and month. It may be running."""
    from milops_rt.cli.output import console, print_json, require_outputs
    from milops_rt.logs import configure_logging
    from milops_rt.reporting.account import account_csv, by_day, by_month, line_json
    from milops_rt.reporting.month import month_report
    from milops_rt.reporting.month_files import form_of, months_text, write_months
    from milops_rt.savings.account_file import FILE_NAME, read_account
    from milops_rt.savings.bookkeeping import book, next_day
    from milops_rt.site.binding import load_site
    from milops_rt.store.folder import state_dir

    configure_logging(logging.WARNING)
    if as_csv and as_json:
        raise InputError("--csv and --json both go to standard output. Give one.")
    site = load_site(config, overrides or ())
    account = read_account(folder := state_dir(site.config))
    if report and form_of(report):
        require_outputs(site, [report], [config, folder / FILE_NAME])
    while day := next_day(site, folder, account):  # the daemon alone writes the file
        console(stderr=True).print(f"savings: working out {day}")
        account = book(site, folder, account, day)
    days = account.days
    chosen = month_report(site, days, month) if month or report else None
    if chosen and report:
        write_months(site, [chosen], report)
    if chosen and month and (as_csv or as_json):
        sys.stdout.write(months_text(site, [chosen], "csv" if as_csv else "json").lstrip("\ufeff"))
    elif as_csv:
        sys.stdout.write(account_csv(days))
    elif as_json:
        lines = {"days": by_day(days), "months": by_month(days)}
        print_json({name: list(map(line_json, own)) for name, own in lines.items()})
    elif days:
        _print_account(chosen.days if chosen and month else days)
    else:
        print("No day is booked yet. The first is booked once it has ended.")


def _print_account(days: "list[AccountDay]") -> None:
    """The last months day by day, each with its total; then a line for every month."""
    from milops_rt.reporting.account import by_month, month_lines

    for period in dict.fromkeys(day.billing_month for day in days[-_DAYS_SHOWN:]):
        lines = month_lines([day for day in days if day.billing_month == period])
        _print_lines(period, lines, with_total=True)
    _print_lines("Month", months := by_month(days))
    if any(line.mode == "advisory" for line in months):
        print("In advisory mode, the saving is what following the advice would have saved.")


def _print_lines(heading: str, lines: "list[AccountLine]", *, with_total: bool = False) -> None:
    from rich import box
    from rich.table import Table

    from milops_rt.cli.output import console

    money: dict[str, list[float | None]] = {
        "Cost": [line.cost for line in lines],
        "Not counted": [line.uncounted_cost or None for line in lines],
        "Without": [line.cost_without for line in lines],
        "With": [line.cost_with for line in lines],
        "Saving": [line.saving for line in lines],
    }
    if not any(money["Not counted"]):
        del money["Not counted"]
    table = Table(
        box=box.SIMPLE_HEAD, show_footer=with_total, pad_edge=False, collapse_padding=True
    )
    table.add_column(heading, "Total", no_wrap=True)
    table.add_column("Mode")
    for name, values in money.items():
        table.add_column(name, f"{sum(filter(None, values)):,.2f}", justify="right")
    table.add_column("%", justify="right")
    for line, *values in zip(lines, *money.values(), strict=True):
        share = "" if line.saving_percent is None else f"{line.saving_percent:.1f}"
        cells = ("" if value is None else f"{value:,.2f}" for value in values)
        table.add_row(line.period + "*" * bool(line.note), line.mode, *cells, share)
    console().print(table)
    for line in lines:
        if line.note:
            console().print(f"* {line.period}: {line.note}", soft_wrap=True)
