"""A file of prices, which another program may rewrite at any time."""

import re
from datetime import tzinfo
from pathlib import Path

import numpy as np

from milops_rt.config.conventions import conventions
from milops_rt.config.tariffs import RateConfig
from milops_rt.errors import InputError, suggest
from milops_rt.files.series import SeriesTable, read_series
from milops_rt.files.units import price_scale
from milops_rt.site.model import Site
from milops_rt.site.timeline import Series
from milops_rt.tariffs.series_file import SeriesFile

_PRICE_HEADER = re.compile(r"pri[cxj]|pre[ic]|prezz|tarif|/ ?[km]wh", re.IGNORECASE)
_UNIT_IN_TITLE = re.compile(r"\S* ?(?:/|per) ?[km]wh", re.IGNORECASE)
_HIGH_PER_KWH = 5.0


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
