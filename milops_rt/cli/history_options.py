"""What `calibrate` and `backtest` share: the export, and the days of it to use."""

import sys
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from milops_rt.errors import InputError

if TYPE_CHECKING:
    from milops_rt.historian.history import History
    from milops_rt.site.model import Site

HistoryPaths = Annotated[
    list[Path],
    typer.Option(
        "--history", metavar="FILE", help="A historian's export (CSV or xlsx); repeatable."
    ),
]
Start = Annotated[
    str | None, typer.Option(metavar="DATE", help="2026-10-24, or 2026-10-24T06:00; local.")
]
Days = Annotated[float | None, typer.Option(help="Days to use; to the export's end if unset.")]
BilledKwh = Annotated[
    float | None,
    typer.Option(min=0, help="What the pumps used over those days, where some have no meter."),
]


def read_history(
    site: "Site", paths: list[Path], start: str | None, days: float | None
) -> "History":
    """A proposed mapping goes to standard output, so that it can be appended to a file."""
    from milops_rt.historian.loading import chosen_days, load_history
    from milops_rt.historian.proposal import UnconfirmedTags

    first = _local(site, start) if start else None
    try:
        return chosen_days(site, load_history(site, *paths), first, days)
    except UnconfirmedTags as error:
        sys.stdout.write(f"\n{error.toml}")
        raise


def _local(site: "Site", text: str) -> datetime:
    try:
        moment = datetime.fromisoformat(text.strip())
        return moment.replace(tzinfo=moment.tzinfo or site.clock.zone).astimezone(UTC)
    except (ValueError, OverflowError):
        raise InputError(
            f"--start: {text!r} is not a date. Write 2026-10-24, or 2026-10-24T06:00."
        ) from None
