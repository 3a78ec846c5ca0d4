"""The days of a history that a study is of."""

from datetime import UTC, datetime, timedelta

from milops_rt.errors import InputError
from milops_rt.historian.history import History
from milops_rt.limits.wording import local_time
from milops_rt.site.model import Site


def chosen_days(
    site: Site, history: History, start: datetime | None, days: float | None
) -> History:
    """Days are the local clock's. Without either bound, the history's own holds."""
    first, last = site.step_start(start) if start else history.start, history.end
    if days is not None and 0 < days < 1e4:
        local = first.astimezone(site.clock.zone) + timedelta(minutes=round(days * 1440))
        last = local.astimezone(UTC)
    elif days is not None:
        last = first
    if not history.start <= first <= last - timedelta(hours=1) or last > history.end:
        raise InputError(
            f"{history.source}: runs from {local_time(site, history.start)} to "
            f"{local_time(site, history.end)}. Choose --start and --days within it, and at least "
            "an hour."
        )
    return history.between(first, last)
