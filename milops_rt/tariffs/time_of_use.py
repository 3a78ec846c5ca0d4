"""Prices that the calendar fixes: a flat price, 24 hourly ones, and bands by weekday and season."""

import numpy as np

from milops_rt.arrays import Floats, Ints
from milops_rt.config.holidays import HolidaysConfig
from milops_rt.config.tariffs import RateConfig, minute_of_day
from milops_rt.site.calendar import in_window
from milops_rt.site.timeline import DAY_S, HOUR_S

_LEAP_YEAR_S = 1704067200


def prices_per_kwh(rate: RateConfig, wall_s: Ints, holidays: HolidaysConfig) -> Floats:
    """At these times of the local clock; NaN where the rate gives none."""
    prices = np.full(len(wall_s), np.nan if rate.price is None else rate.price)
    if rate.hourly:
        prices = np.array(rate.hourly)[wall_s % DAY_S // HOUR_S]
    for band in rate.bands:
        prices[in_window(band, wall_s, holidays)] = band.price
    return prices


def first_gap(rate: RateConfig, holidays: HolidaysConfig) -> str | None:
    """A time that the bands leave without a price, in words."""
    if not rate.bands or rate.price is not None or rate.hourly:
        return None
    edges = {0, *(minute_of_day(t) % 1440 for band in rate.bands for t in (band.start, band.end))}
    days_s = _LEAP_YEAR_S + np.arange(366) * DAY_S
    wall_s = (days_s[:, None] + np.array(sorted(edges)) * 60).ravel()
    gaps_s = wall_s[np.isnan(prices_per_kwh(rate, wall_s, holidays))]
    if not len(gaps_s):
        return None
    return str(gaps_s[0].astype("datetime64[s]").item().strftime("%H:%M on a %A in %B"))


def fees_per_kwh(rate: RateConfig, wall_s: Ints, holidays: HolidaysConfig) -> Floats:
    fees = (fee.price * in_window(fee, wall_s, holidays) for fee in rate.fees)
    return np.asarray(sum(fees, np.zeros(len(wall_s))))
