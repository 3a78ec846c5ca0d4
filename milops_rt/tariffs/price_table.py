"""A table of prices: from a file, which another program may rewrite at any time, or from a feed."""

import re
from dataclasses import dataclass
from datetime import tzinfo
from pathlib import Path

import numpy as np

from milops_rt.config.conventions import conventions
from milops_rt.errors import InputError, suggest
from milops_rt.files.series import SeriesTable, read_series
from milops_rt.files.units import price_scale
from milops_rt.site.meters import Meter
from milops_rt.site.model import Site
from milops_rt.site.timeline import Series
from milops_rt.tariffs.series_file import SeriesFile

_PRICE_HEADER = re.compile(r"pri[cxj]|pre[ic]|prezz|tarif|/ ?[km]wh", re.IGNORECASE)
_UNIT_IN_TITLE = re.compile(r"\S* ?(?:/|per) ?[km]wh", re.IGNORECASE)
HIGH_PER_KWH = 5.0


@dataclass(frozen=True, eq=False)
class PublishedPrices:
    series: Series
    """Per kWh."""
    has_unit: bool
    """Else they were only taken to be per kWh."""
    zone: tzinfo | None = None

    def doubt(self, source: str, key: str) -> tuple[str, ...]:
        values = np.abs(self.series.values)
        if self.has_unit or not len(values) or np.median(values) <= HIGH_PER_KWH:
            return ()
        return (
            f"{source}: prices are read as per kWh, but are high for that. Set "
            f'{key}.unit to "kWh", "MWh" or "ct/kWh".',
        )


class PriceFile(SeriesFile):
    def __init__(self, site: Site, meter: Meter, path: Path) -> None:
        self._site, self._meter = site, meter
        self.market_zone: tzinfo = site.clock.zone
        """Whose days the prices are published for."""
        super().__init__(path, "prices")

    def _read(self) -> Series:
        prices = read_prices(self._site, self._meter, self._path)
        self.notes = prices.doubt(str(self._path), self._meter.key)
        if prices.zone and prices.zone.utcoffset(None) is None:  # a region's, not a fixed offset
            self.market_zone = prices.zone
        return prices.series


def read_prices(site: Site, meter: Meter, path: Path, data: bytes | None = None) -> PublishedPrices:
    """With `data`, the path only names it."""
    written = conventions(meter.file_settings, meter.config)
    table = read_series(path, site.clock.zone, written, data)
    column = table.column(meter.config.column or _price_header(table, meter))
    scale = _scale(table, column.header, meter)
    series = Series.without_gaps(table.starts_s, table.ends_s, column.values * (scale or 1.0))
    if not len(series):
        raise InputError(f"{table.source}: there are no prices under {column.header!r}.")
    return PublishedPrices(series, scale is not None, table.zone)


def _price_header(table: SeriesTable, meter: Meter) -> str:
    likely = [header for header in table.headers if _PRICE_HEADER.search(header)]
    if len(headers := likely or table.headers) > 1:
        raise InputError(
            f"{table.source}: several columns could be the price. Set {meter.key}.column. "
            f"{suggest('', headers)}"
        )
    return headers[0]


def _scale(table: SeriesTable, header: str, meter: Meter) -> float | None:
    places = (header, *table.labels(), " ".join(_UNIT_IN_TITLE.findall(table.title)))
    written = next(filter(None, map(price_scale, places)), None)
    configured = price_scale(meter.config.unit or "")
    if written and configured and written != configured and price_scale(header):
        raise InputError(
            f"{table.source}: the header {header!r} contradicts {meter.key}.unit = "
            f"{meter.config.unit!r}. Remove the setting, or correct the header."
        )
    return configured or written
