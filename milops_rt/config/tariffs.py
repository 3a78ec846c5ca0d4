"""Tariffs."""

import re
from datetime import UTC, datetime, time
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from milops_rt.config.secrets import FEED_TOKEN
from milops_rt.config.section import RelativePath, SecretPath, Section, TimeZone

PLACEHOLDER_PRICES = (0.08,) * 7 + (0.12,) * 9 + (0.2,) * 4 + (0.12,) * 4


Day = Literal["mon", "tue", "wed", "thu", "fri", "sat", "sun", "weekdays", "weekends", "holidays"]
_DAY_NAMES = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")


def folded(value: Any) -> Any:
    return value.strip().lower() if isinstance(value, str) else value


def _day(value: Any) -> Any:
    name = folded(value)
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
DateOrder = Annotated[Literal["dmy", "mdy"], BeforeValidator(folded)]


def _gives_a_date(text: str) -> str:
    try:
        moment = datetime(2024, 5, 13, tzinfo=UTC)
        if datetime.strptime(moment.strftime(text), text).date() == moment.date():
            return text
    except (ValueError, re.error):
        pass
    raise ValueError('write the day, month and year as strptime does, as in "%d/%m/%Y %H:%M"')


TimeFormat = Annotated[str, AfterValidator(_gives_a_date)]


Month = Annotated[int, Field(ge=1, le=12)]
PERIOD = r"\d{4}-(0[1-9]|1[0-2])"
LONGEST_RATCHET = 36


class WindowConfig(Section):
    start: ClockTime = "00:00"
    """Local time at which it starts."""
    end: ClockTime = "24:00"
    """Local time at which it ends. If that is not after `start`, it ends on the next day."""
    days: tuple[Annotated[Day, BeforeValidator(_day)], ...] = ()
    """Days on which it starts: `mon` to `sun`, `weekdays`, `weekends` or `holidays`. If empty, it
    starts on every day.
    """
    months: tuple[Month, ...] = ()
    """Its season, as months from 1 to 12; all year if empty."""


class BandConfig(WindowConfig):
    price: float
    """Price per kWh in this band."""


class EnergyTierConfig(WindowConfig):
    above_kwh: float = Field(0.0, ge=0)
    """The tier holds for what a billing period takes beyond this."""
    above_kwh_per_kw: float = Field(0.0, ge=0)
    """Or beyond so many kWh for each kW of the period's highest demand."""
    extra_per_kwh: float
    """Added to the price of that energy; negative where the tier is cheaper than the one before."""

    @model_validator(mode="after")
    def _has_one_threshold(self) -> Self:
        if bool(self.above_kwh) == bool(self.above_kwh_per_kw):
            raise ValueError("give either above_kwh or above_kwh_per_kw")
        return self


class DemandTierConfig(Section):
    above_kw: float = Field(gt=0)
    """The tier holds for the part of the demand that is above this."""
    price_per_kw: float = Field(ge=0)
    """Its price."""


class DemandChargeConfig(Section):
    name: str = Field(min_length=1)
    """Its line on the bill."""
    price_per_kw: float = Field(ge=0)
    """Paid once a billing period, on the highest mean power of a metering interval."""
    windows: tuple[WindowConfig, ...] = ()
    """Only intervals that start in one of these count. If empty, all do."""
    tiers: tuple[DemandTierConfig, ...] = ()
    """Other prices for the upper parts of the demand."""
    contracted_kw: float = Field(0.0, ge=0)
    """A capacity that is paid for at `price_per_kw`, whether it is used or not."""
    excess_price_per_kw: float | None = Field(None, ge=0)
    """Price of each kW beyond `contracted_kw`. If unset, it is `price_per_kw`."""
    ratchet_percent: float = Field(0.0, ge=0, le=100)
    """The demand billed is at least this share of the highest in earlier periods."""
    ratchet_months: int = Field(11, ge=1, le=LONGEST_RATCHET)
    """How many earlier periods the ratchet looks back on."""
    ratchet_season: tuple[Month, ...] = ()
    """Only periods that start in these months set the ratchet. If empty, all do."""
    peaks_kw: dict[str, Annotated[float, Field(ge=0)]] = Field(default_factory=dict)
    """Peaks that were not recorded, by the month in which the period starts, as
    `{ "2027-01" = 410 }`. One for a period to come is a peak that it will reach anyway.
    """

    @model_validator(mode="after")
    def _keys_agree(self) -> Self:
        for period in self.peaks_kw:
            if not re.fullmatch(PERIOD, period):
                raise ValueError(f'peaks_kw: {period!r} is not a month. Write it as "2027-01"')
        if self.tiers and self.contracted_kw:
            raise ValueError("give tiers or contracted_kw, and make the other a charge of its own")
        if len({tier.above_kw for tier in self.tiers}) < len(self.tiers):
            raise ValueError("two tiers have the same above_kw. Remove one")
        require_together(self, "contracted_kw", "excess_price_per_kw")
        require_together(self, "ratchet_percent", "ratchet_months", "ratchet_season")
        return self


def require_together(section: Section, needed: str, *keys: str) -> None:
    for key in keys:
        is_set = getattr(section, key) != type(section).model_fields[key].default
        if is_set and not getattr(section, needed):
            raise ValueError(f"{key} does nothing without {needed}. Add that, or remove it")


class FeedConfig(Section):
    kind: Annotated[
        Literal["entsoe", "nordpool", "octopus", "json", "csv"], BeforeValidator(folded)
    ]
    """Who publishes the prices, or the form in which they come."""
    url: str | None = None
    """The address; `entsoe` and `nordpool` know their own. `{date}` stands for today and then
    tomorrow, and `{token}` for the token.
    """
    area: str | None = None
    """The bidding zone: an EIC code such as `10YFR-RTE------C` for `entsoe`, and a name such as
    `SE3` for `nordpool`.
    """
    currency: str = "EUR"
    """The currency to ask `nordpool` for."""
    token_file: SecretPath | None = None
    """File with the token. If unset, it comes from `$MILOPS_FEED_TOKEN`."""
    token_header: str | None = None
    """The HTTP header that carries the token, as `X-API-Key`. `Authorization` gets `Bearer`."""
    every_minutes: int = Field(30, ge=1, le=1440)
    """Time between two fetches. One that failed is tried again sooner."""
    records: str = ""
    """For `json`: the list of prices, as `data.prices`, unless that is the whole answer."""
    start_field: str = "start"
    """For `json`: the field of a price's time."""
    end_field: str | None = None
    """For `json`: the field of its end, if it has one."""
    price_field: str = "price"
    """For `json`: the field of the price, as `value` or `price.total`."""

    @model_validator(mode="before")
    @classmethod
    def _holds_no_secret(cls, table: Any) -> Any:
        return FEED_TOKEN.refuse_in(table)

    @model_validator(mode="after")
    def _has_a_source(self) -> Self:
        needed = "area" if self.kind in ("entsoe", "nordpool") else "url"
        if not getattr(self, needed):
            raise ValueError(f"a feed of kind {self.kind!r} needs {needed}")
        if self.url is not None and not re.fullmatch(r"https?://[^\s/@]+([/?]\S*)?", self.url):
            raise ValueError("url must start with https:// or http://, and hold no password")
        return self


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
    fees: tuple[BandConfig, ...] = ()
    """Bands whose price is added to any other, such as timed network fees. Overlaps add up."""
    tax_percent: float = Field(0.0, ge=0, le=100)
    """Tax on all that is paid: energy, fees, demand charges and the standing charge."""
    plausible_price: float | None = Field(None, gt=0)
    """A price per kWh beyond this, either way, is flagged. If unset, it follows the usual price."""

    @property
    def is_fixed(self) -> bool:
        """The calendar gives it a price."""
        return self.price is not None or bool(self.hourly or self.bands)


class SupplyConfig(RateConfig):
    """What `[tariff]` and each of `[meters]` take."""

    feed: FeedConfig | None = None
    """Where to fetch prices from."""
    from_mqtt: bool = False
    """Prices are expected on the `prices` topic, so plans are flagged until the first arrive."""
    published_at: ClockTime = "13:00"
    """Local time at which tomorrow's prices come out. A replay hides them until then."""
    stamps: Annotated[Literal["start", "end"], BeforeValidator(folded)] | None = None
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
    energy_tiers: tuple[EnergyTierConfig, ...] = ()
    """Changes to the price once a billing period has taken so much energy."""
    demand_charges: tuple[DemandChargeConfig, ...] = ()
    """Charges on the billing period's highest power."""
    metering_minutes: Literal[5, 10, 15, 30, 60] | None = None
    """The interval over which demand is averaged, aligned to the clock. If unset, it is 15."""
    peak_price_per_kw: float = Field(0.0, ge=0)
    """A demand charge at all hours. Unless `metering_minutes` is set, it is on a step's mean."""
    fixed_per_month: float = Field(0.0, ge=0)
    """Standing charge. It is on the bill, and never in a plan's cost or a saving."""
    billing_day: int = Field(1, ge=1, le=28)
    """Day of the month on which a billing period starts."""
    other_load_kw: float = Field(0.0, ge=0)
    """Constant power of whatever else is behind the meter."""
    other_load: RelativePath | None = None
    """Time series of that power (CSV or xlsx), added to `other_load_kw`."""
    other_load_column: str | None = None
    """Header of its power column, where the file has several."""
    generation: RelativePath | None = None
    """Time series of on-site power in kW (CSV or xlsx); read again when it changes."""
    generation_column: str | None = None
    """Header of its power column, where the file has several."""
    export_price: float = 0.0
    """What each kWh of `generation` earns that is not used behind the meter."""
    history: RelativePath | None = None
    """Time series of the meter's whole import, such as the supplier's interval data. It gives the
    peaks that the controller did not see.
    """
    history_column: str | None = None
    """Header of its power column, where the file has several."""

    @property
    def follows_series(self) -> bool:
        return bool(self.file or self.feed or self.from_mqtt)

    @model_validator(mode="after")
    def _keys_agree(self) -> Self:
        names = [charge.name for charge in self.demand_charges]
        if twice := next((name for name in names if names.count(name) > 1), None):
            raise ValueError(f"two demand charges are named {twice!r}. Rename one")
        require_together(self, "generation", "generation_column", "export_price")
        require_together(self, "other_load", "other_load_column")
        require_together(self, "history", "history_column")
        return self


class TariffConfig(SupplyConfig):
    pumps: dict[str, RateConfig] = Field(default_factory=dict)
    """Pumps with energy prices of their own. Their power still counts on the site's meter."""


class MeterConfig(SupplyConfig):
    pumps: tuple[str, ...] = Field(min_length=1)
    """The pumps behind this meter, which are then not behind the site's."""
