"""One tariff, from all the places where its prices can come from."""

import re
from datetime import datetime, time, timedelta, tzinfo
from pathlib import Path
from typing import Any

import numpy as np

from milops_rt.arrays import Bools, Floats, Ints
from milops_rt.config.conventions import conventions
from milops_rt.config.tariffs import RateConfig, minute_of_day
from milops_rt.errors import InputError, suggest
from milops_rt.files.series import SeriesTable, read_series
from milops_rt.files.units import price_scale
from milops_rt.site.model import Site
from milops_rt.site.timeline import DAY_S, Minutes, Series
from milops_rt.tariffs import price_fill, time_of_use
from milops_rt.tariffs.series_file import SeriesFile

_PRICE_HEADER = re.compile(r"pri[cxj]|pre[ic]|prezz|tarif|/ ?[km]wh", re.IGNORECASE)
_UNIT_IN_TITLE = re.compile(r"\S* ?(?:/|per) ?[km]wh", re.IGNORECASE)
_HIGH_PER_KWH = 5.0
_KEPT_DAYS = price_fill.LOOK_BACK_DAYS + 1


class PriceFile(SeriesFile):
    """`key` is the configuration's table that names the file."""

    def __init__(self, site: Site, key: str, rate: RateConfig, path: Path) -> None:
        self._site, self._key, self._rate = site, key, rate
        self.market_zone: tzinfo = site.clock.zone
        """Whose days the prices are published for."""
        super().__init__(path, "prices")

    def _read(self) -> Series:
        tariff = self._site.config.tariff
        table = read_series(self._path, self._site.clock.zone, conventions("tariff", tariff))
        column = table.column(self._rate.column or self._price_header(table))
        scale = self._scale(table, column.header)
        series = Series.without_gaps(table.starts_s, table.ends_s, column.values * (scale or 1.0))
        if not len(series):
            raise InputError(f"{table.source}: there are no prices under {column.header!r}.")
        self.notes = ()
        if scale is None and np.median(np.abs(series.values)) > _HIGH_PER_KWH:
            self.notes = (
                f"{table.source}: prices are read as per kWh, but are high for that. Set "
                f'{self._key}.unit to "kWh", "MWh" or "ct/kWh".',
            )
        if table.zone.utcoffset(None) is None:  # a region's zone, and not a fixed offset
            self.market_zone = table.zone
        return series

    def _price_header(self, table: SeriesTable) -> str:
        likely = [header for header in table.headers if _PRICE_HEADER.search(header)]
        if len(headers := likely or table.headers) > 1:
            raise InputError(
                f"{table.source}: several columns could be the price. Set {self._key}.column. "
                f"{suggest('', headers)}"
            )
        return headers[0]

    def _scale(self, table: SeriesTable, header: str) -> float | None:
        places = (header, *table.labels(), " ".join(_UNIT_IN_TITLE.findall(table.title)))
        written = next(filter(None, map(price_scale, places)), None)
        configured = price_scale(self._rate.unit or "")
        if written and configured and written != configured and price_scale(header):
            raise InputError(
                f"{table.source}: the header {header!r} contradicts {self._key}.unit = "
                f"{self._rate.unit!r}. Remove the setting, or correct the header."
            )
        return configured or written


class Rate:
    """`key` is its table in the configuration."""

    def __init__(self, site: Site, key: str, config: RateConfig, expects_push: bool) -> None:
        holidays = site.config.holidays
        if any("holidays" in b.days for b in config.bands) and not (
            holidays.country or holidays.extra
        ):
            raise InputError(
                f"{site.source}: {key}.bands: a band is for holidays, but none are known. "
                "Set holidays.country."
            )
        if gap := time_of_use.first_gap(config, holidays):
            raise InputError(
                f"{site.source}: {key}.bands: no band covers {gap}. "
                f"Add one, or set {key}.price for all other times."
            )
        if config.unit is not None and price_scale(config.unit) is None:
            raise InputError(f'{site.source}: {key}.unit: write "kWh", "MWh" or "ct/kWh".')
        self._site, self.config, self._expects_push = site, config, expects_push
        self.file = PriceFile(site, key, config, config.file) if config.file else None
        self._pushed = Series()

    @property
    def follows_series(self) -> bool:
        return bool(self.file or self._expects_push or len(self._pushed))

    def push(self, series: Series, now: datetime) -> None:
        self._pushed = self._pushed.since(now.timestamp() - _KEPT_DAYS * DAY_S).updated(series)

    def series(self, published_by: datetime | None = None) -> Series:
        """Pushed prices, over those of the file that were out by `published_by`."""
        filed = self.file.series if self.file else Series()
        if self.file and published_by:
            filed = filed.until(self._published_until_s(self.file, published_by))
        return filed.updated(self._pushed) if len(self._pushed) else filed

    def prices(self, minutes: Minutes, published_by: datetime | None) -> tuple[Floats, Bools]:
        """For each minute: the price, NaN where the rate has none, and whether it was filled."""
        fixed = time_of_use.prices_per_kwh(self.config, minutes.wall_s, self._site.config.holidays)
        if not self.follows_series:
            return fixed, np.zeros(len(fixed), dtype=bool)
        series = self.series(published_by)
        prices = series.at(minutes.times_s) + self.config.surcharge_per_kwh
        filled = np.isnan(prices)
        if filled.any():
            prices[filled] = self._fill(series, minutes.times_s[filled], fixed[filled])
        return prices, filled

    def export_state(self, now_s: float) -> dict[str, Any]:
        """A file may hold tomorrow's prices alone, so today's are stored too."""
        filed = self.file.series if self.file else Series()
        filed = filed.since(now_s - _KEPT_DAYS * DAY_S).until(now_s + _KEPT_DAYS * DAY_S)
        return {"pushed": self._pushed.rows(), "filed": filed.rows(), "file": self._file_settings()}

    def restore_state(self, state: dict[str, Any]) -> None:
        self._pushed = Series.from_rows(state["pushed"]).updated(self._pushed)
        if self.file and state["file"] == self._file_settings():
            self.file.series = Series.from_rows(state["filed"]).updated(self.file.series)

    def _file_settings(self) -> list[str]:
        return [str(self.config.file), str(self.config.column), str(self.config.unit)]

    def _fill(self, series: Series, times_s: Ints, fixed: Floats) -> Floats:
        zone, surcharge = self._site.clock.zone, self.config.surcharge_per_kwh
        prices = price_fill.from_recent_days(series.at, times_s, self._site) + surcharge
        prices = np.where(np.isnan(prices), fixed, prices)
        if len(series) and (left := np.isnan(prices)).any():
            prices[left] = price_fill.from_last_week(series, times_s[left], zone) + surcharge
        return prices

    def _published_until_s(self, file: PriceFile, now: datetime) -> float:
        local = now.astimezone(file.market_zone)
        is_out = local.hour * 60 + local.minute >= minute_of_day(
            self._site.config.tariff.published_at
        )
        first_hidden = local.date() + timedelta(days=2 if is_out else 1)
        return datetime.combine(first_hidden, time(), file.market_zone).timestamp()
