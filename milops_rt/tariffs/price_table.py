"""A table of prices, or of carbon intensities: from a file that may be rewritten, or a feed."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from datetime import tzinfo
from pathlib import Path

import numpy as np

from milops_rt.config.carbon import LOW_G_PER_KWH
from milops_rt.config.conventions import conventions
from milops_rt.errors import InputError, suggest
from milops_rt.files.series import SeriesTable, read_series
from milops_rt.files.units import intensity_scale, price_scale
from milops_rt.site.meters import CARBON, Meter
from milops_rt.site.model import Site
from milops_rt.site.timeline import Series
from milops_rt.tariffs.series_file import SeriesFile

_UNIT_IN_TITLE = re.compile(r"\S*(?: co[2₂]\S*)? ?(?:/|per) ?[km]wh", re.IGNORECASE)
HIGH_PER_KWH = 5.0


@dataclass(frozen=True)
class PerKwh:
    """What a series holds for each kWh."""

    one: str
    many: str
    header: str
    """A pattern for the headers that may be its column."""
    scale: Callable[[str], float | None]
    units: str
    usual: tuple[float, float]
    """The range of a series' median, if it is in the unit that is taken for granted."""
    doubt: str


_PRICES = PerKwh(
    "price",
    "prices",
    r"pri[cxj]|pre[ic]|prezz|tarif|/ ?[km]wh",
    price_scale,
    '"kWh", "MWh" or "ct/kWh"',
    (0.0, HIGH_PER_KWH),
    "per kWh, but are high for that",
)
_INTENSITIES = PerKwh(
    "carbon intensity",
    "carbon intensities",
    r"intensi|co[2₂]|emis|[gb]s?/[km]wh",
    intensity_scale,
    '"g/kWh", "kg/kWh", "kg/MWh", "t/MWh" or "lb/MWh"',
    (LOW_G_PER_KWH, np.inf),
    "g/kWh, but are low for that",
)


def held_by(key: str) -> PerKwh:
    """In the series of this table of the configuration."""
    return _INTENSITIES if key == CARBON else _PRICES


@dataclass(frozen=True, eq=False)
class PublishedPrices:
    series: Series
    """Per kWh."""
    has_unit: bool
    """Else they were only taken to be per kWh."""
    zone: tzinfo | None = None

    def doubt(self, source: str, key: str) -> tuple[str, ...]:
        values, held = np.abs(self.series.values), held_by(key)
        if self.has_unit or not len(values) or held.usual[0] <= np.median(values) <= held.usual[1]:
            return ()
        return (f"{source}: {held.many} are read as {held.doubt}. Set {key}.unit to {held.units}.",)


class PriceFile(SeriesFile):
    def __init__(self, site: Site, meter: Meter, path: Path) -> None:
        self._site, self._meter = site, meter
        self.market_zone: tzinfo = site.clock.zone
        """Whose days the prices are published for."""
        super().__init__(path, held_by(meter.key).many)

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
        many = held_by(meter.key).many
        raise InputError(f"{table.source}: there are no {many} under {column.header!r}.")
    return PublishedPrices(series, scale is not None, table.zone)


def _price_header(table: SeriesTable, meter: Meter) -> str:
    held = held_by(meter.key)
    likely = [header for header in table.headers if re.search(held.header, header, re.IGNORECASE)]
    if len(headers := likely or table.headers) > 1:
        raise InputError(
            f"{table.source}: several columns could be the {held.one}. Set {meter.key}.column. "
            f"{suggest('', headers)}"
        )
    return headers[0]


def _scale(table: SeriesTable, header: str, meter: Meter) -> float | None:
    places = (header, *table.labels(), " ".join(_UNIT_IN_TITLE.findall(table.title)))
    scale = held_by(meter.key).scale
    written, configured = (
        next(filter(None, map(scale, places)), None),
        scale(meter.config.unit or ""),
    )
    if written and configured and written != configured and scale(header):
        raise InputError(
            f"{table.source}: the header {header!r} contradicts {meter.key}.unit = "
            f"{meter.config.unit!r}. Remove the setting, or correct the header."
        )
    return configured or written
