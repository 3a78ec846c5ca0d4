"""Tariffs."""

import re
from datetime import UTC, datetime, time
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BeforeValidator, Field

from milops_rt.config.section import RelativePath, Section, TimeZone

PLACEHOLDER_PRICES = (0.08,) * 7 + (0.12,) * 9 + (0.2,) * 4 + (0.12,) * 4


Day = Literal["mon", "tue", "wed", "thu", "fri", "sat", "sun", "weekdays", "weekends", "holidays"]
_DAY_NAMES = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")


def _folded(value: Any) -> Any:
    return value.strip().lower() if isinstance(value, str) else value


def _day(value: Any) -> Any:
    name = _folded(value)
    if name in ("weekday", "weekend", "holiday"):
        return f"{name}s"
    return name[:3] if name in _DAY_NAMES else name


def _clock_time(value: Any) -> str:
    text = value.isoformat() if isinstance(value, time) else str(value).strip()
    found = re.fullmatch(r"(\d{1,2})(?::([0-5]\d)(?::00)?)?", text)
    clock = f"{int(found[1]):02}:{found[2] or '00'}" if found else ""
    if not "00:00" <= clock <= "24:00":
        raise ValueError(f'{value!r} is not a time of day. Write it as "07:30"')
    return clock


def minute_of_day(clock: str) -> int:
    return int(clock[:2]) * 60 + int(clock[3:])


ClockTime = Annotated[str, BeforeValidator(_clock_time)]
DateOrder = Annotated[Literal["dmy", "mdy"], BeforeValidator(_folded)]


def _gives_a_date(text: str) -> str:
    try:
        moment = datetime(2024, 5, 13, tzinfo=UTC)
        if datetime.strptime(moment.strftime(text), text).date() == moment.date():
            return text
    except (ValueError, re.error):
        pass
    raise ValueError('write the day, month and year as strptime does, as in "%d/%m/%Y %H:%M"')


TimeFormat = Annotated[str, AfterValidator(_gives_a_date)]


class BandConfig(Section):
    price: float
    """Price per kWh in this band."""
    start: ClockTime = "00:00"
    """Local time at which the band starts."""
    end: ClockTime = "24:00"
    """Local time at which the band ends. If that is not after `start`, it ends on the next day."""
    days: tuple[Annotated[Day, BeforeValidator(_day)], ...] = ()
    """Days on which the band starts: `mon` to `sun`, `weekdays`, `weekends` or `holidays`. If
    empty, it starts on every day.
    """
    months: tuple[Annotated[int, Field(ge=1, le=12)], ...] = ()
    """Its season, as months from 1 to 12; all year if empty."""


class RateConfig(Section):
    price: float | None = None
    """Price per kWh wherever `hourly` and `bands` give none."""
    hourly: tuple[float, ...] | None = Field(None, min_length=24, max_length=24)
    """24 prices per kWh, by local clock hour. With no tariff at all, the network file's `[ENERGY]`
    prices apply.
    """
    bands: tuple[BandConfig, ...] = ()
    """Time-of-use bands, which override `hourly` and `price`. Where two overlap, the later one
    holds.
    """
    file: RelativePath | None = None
    """Time series of prices (CSV or xlsx), which replaces `price`, `hourly` and `bands`. It is read
    again when it changes.
    """
    column: str | None = None
    """Header of the price column, where the file has several."""
    unit: str | None = None
    """Unit of a series' prices, for a series that does not state it: `kWh`, `MWh` or `ct/kWh`."""
    surcharge_per_kwh: float = 0.0
    """Added to every price from a series: network charges, levies and the supplier's margin."""


class TariffConfig(RateConfig):
    pumps: dict[str, RateConfig] = Field(default_factory=dict)
    """Pumps with a tariff of their own, in place of the site's."""
    from_mqtt: bool = False
    """Prices are expected on the `prices` topic, so plans are flagged until the first arrive."""
    published_at: ClockTime = "13:00"
    """Local time at which tomorrow's prices come out. A replay hides them until then."""
    stamps: Annotated[Literal["start", "end"], BeforeValidator(_folded)] | None = None
    """Which end of its interval a price's time marks. If unset, the header decides."""
    date_order: DateOrder | None = None
    """`dmy` or `mdy`, for a price file whose dates could be read either way."""
    time_format: TimeFormat | None = None
    """How a price file's times are written, if they are not recognised, as in `"%y/%m/%d %H"`."""
    decimal_mark: Literal[".", ","] | None = None
    """`.` or `,`, for a price file whose numbers could be read either way."""
    timezone: TimeZone | None = None
    """Time zone for a price file whose times have no offset. If unset, it is the zone in the file's
    header, or else `site.timezone`.
    """
    peak_price_per_kw: float = Field(0.0, ge=0)
    """Charge on the billing period's highest power, as the mean of all pumps over one step."""
    billing_day: int = Field(1, ge=1, le=28)
    """Day of the month on which a billing period starts."""
