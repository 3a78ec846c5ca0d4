"""`milops-rt savings`."""

import logging
import sys
from typing import TYPE_CHECKING, Annotated

import typer

from milops_rt.cli.options import AsJson, ConfigPath, Overrides
from milops_rt.errors import InputError

if TYPE_CHECKING:
    from milops_rt.reporting.account import AccountLine

_DAYS_SHOWN = 31


def savings(
    config: ConfigPath,
    as_csv: Annotated[
        bool, typer.Option("--csv", help="Print every day and month as CSV.")
    ] = False,
    as_json: AsJson = False,
    overrides: Overrides = None,
) -> None:
    """Show what the daemon has saved, by day and month. It may be running."""
    from milops_rt.cli.output import console, print_json
    from milops_rt.logs import configure_logging
    from milops_rt.reporting.account import account_csv, by_day, by_month, line_json
    from milops_rt.savings.account_file import read_account
    from milops_rt.savings.bookkeeping import book, next_day
    from milops_rt.site.binding import load_site
    from milops_rt.store.folder import state_dir

    configure_logging(logging.WARNING)
    if as_csv and as_json:
        raise InputError("--csv and --json both go to standard output. Give one.")
    site = load_site(config, overrides or ())
    account = read_account(folder := state_dir(site.config))
    while day := next_day(site, folder, account):  # the daemon alone writes the file
        console(stderr=True).print(f"savings: working out {day}")
        account = book(site, folder, account, day)
    days, months = by_day(account.days), by_month(account.days)
    if as_csv:
        sys.stdout.write(account_csv(account.days))
    elif as_json:
        print_json({"days": list(map(line_json, days)), "months": list(map(line_json, months))})
    elif days:
        _print_lines("Day", days[-_DAYS_SHOWN:])
        _print_lines("Month", months)
        if any(line.mode == "advisory" for line in months):
            print("In advisory mode, the saving is what following the advice would have saved.")
    else:
        print("No day is booked yet. The first is booked once it has ended.")


def _print_lines(heading: str, lines: "list[AccountLine]") -> None:
    from rich import box
    from rich.table import Table

    from milops_rt.cli.output import console

    table = Table(heading, "Mode", box=box.SIMPLE_HEAD)
    parts = ("Energy", "Demand") if any(line.demand_cost for line in lines) else ()
    for name in (*parts, "Cost", "Without", "With", "Saving", "%"):
        table.add_column(name, justify="right")
    for line in lines:
        split = (line.cost - line.demand_cost, line.demand_cost) if parts else ()
        money = (*split, line.cost, line.cost_without, line.cost_with, line.saving)
        share = "" if line.saving_percent is None else f"{line.saving_percent:.1f}"
        table.add_row(
            line.period, line.mode, *("" if m is None else f"{m:,.2f}" for m in money), share
        )
    console().print(table)
    for line in lines:
        if line.note:
            console().print(f"{line.period}: {line.note}", soft_wrap=True)
