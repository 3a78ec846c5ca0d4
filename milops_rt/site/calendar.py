"""The periods and windows in which volumes and peaks count. Moments come back in UTC."""

from collections.abc import Sequence
from datetime import UTC, date, datetime, time, timedelta

import numpy as np

from milops_rt.arrays import Bools, Ints
from milops_rt.config.holidays import HolidaysConfig
from milops_rt.config.tariffs import WindowConfig, minute_of_day
from milops_rt.site.groups import Group
from milops_rt.site.holidays import is_holiday, weekday_or_sunday
from milops_rt.site.meters import Meter
from milops_rt.site.model import Site
from milops_rt.site.timeline import DAY_S, wall_s, weekday

Interval = tuple[datetime, datetime]
DAYS = ("mon", "tue", "wed", "thu", "fri", "sat", "sun")


def local_day(site: Site, moment: datetime) -> Interval:
    return day_interval(site, _date(site, moment))


def day_interval(site: Site, day: date) -> Interval:
    return _midnight(site, day), _midnight(site, day + timedelta(days=1))


def licence_year(site: Site, group: Group, moment: datetime) -> Interval:
    today = _date(site, moment)
    month, day = map(int, group.config.licence_year_starts.split("-"))
    year = today.year - (today < date(today.year, month, day))
    return _midnight(site, date(year, month, day)), _midnight(site, date(year + 1, month, day))


def billing_period(site: Site, moment: datetime, meter: Meter | None = None) -> str:
    """The year and month in which it starts. Without a meter, it is the site's."""
    today, config = _date(site, moment), meter.config if meter else site.config.tariff
    return period_after(f"{today:%Y-%m}", -(today.day < config.billing_day))


def period_after(period: str, months: int = 1) -> str:
    year, month = divmod(int(period[:-3]) * 12 + int(period[-2:]) - 1 + months, 12)
    return f"{year}-{month + 1:02}"


def period_interval(site: Site, meter: Meter, period: str) -> Interval:
    start, end = (
        _midnight(site, date(int(month[:-3]), int(month[-2:]), meter.config.billing_day))
        for month in (period, period_after(period))
    )
    return start, end


def in_window(window: WindowConfig, clock_s: Ints, holidays: HolidaysConfig) -> Bools:
    """At these times of the local clock."""
    start_s, end_s = minute_of_day(window.start) * 60 % DAY_S, minute_of_day(window.end) * 60
    days, into_s = np.divmod(clock_s - start_s, DAY_S)
    holds = into_s < ((end_s - start_s) % DAY_S or DAY_S)
    if window.days:
        kinds = [(day, "weekdays" if n < 5 else "weekends") for n, day in enumerate(DAYS)]
        named = np.array([day in window.days or kind in window.days for day, kind in kinds])
        names = weekday_or_sunday(holidays, days) if holidays.in_tariff else weekday(days)
        holds &= named[names] | (is_holiday(holidays, days) & ("holidays" in window.days))
    if window.months:
        months = clock_s.astype("datetime64[s]").astype("datetime64[M]").astype(int) % 12 + 1
        holds &= np.isin(months, window.months)
    return np.asarray(holds)


def in_windows(site: Site, windows: Sequence[WindowConfig], times_s: Ints) -> Bools:
    """In any of them. With none, all times are."""
    if not windows:
        return np.ones(len(times_s), dtype=bool)
    clock_s = wall_s(times_s, site.clock.zone)
    return np.asarray(np.any([in_window(w, clock_s, site.config.holidays) for w in windows], 0))


def _date(site: Site, moment: datetime) -> date:
    return moment.astimezone(site.clock.zone).date()


def _midnight(site: Site, day: date) -> datetime:
    return datetime.combine(day, time(), site.clock.zone).astimezone(UTC)
