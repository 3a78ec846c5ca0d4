"""What else is behind a meter: on-site generation such as solar, and other load."""

import re
from collections.abc import Sequence
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from milops_rt.arrays import Floats
from milops_rt.config.conventions import conventions
from milops_rt.errors import InputError, suggest
from milops_rt.files.series import read_series
from milops_rt.site.meters import Meter
from milops_rt.site.model import Site
from milops_rt.site.problem import MeterOutlook
from milops_rt.site.timeline import HOUR_S, Minutes, Series, Span
from milops_rt.tariffs import price_fill
from milops_rt.tariffs.series_file import SeriesFile

_UNIT = re.compile(r"(?<![a-z])([km]?)w(h?)(?![a-z/])")
_KILOWATTS = {"": 0.001, "k": 1.0, "m": 1000.0}


class PowerFile(SeriesFile):
    """`key` is the meter's setting that names it."""

    def __init__(self, site: Site, meter: Meter, key: str, path: Path) -> None:
        self._site, self._meter, self.key = site, meter, key
        super().__init__(path, "figures")

    def _read(self) -> Series:
        meter, name = self._meter, getattr(self._meter.config, f"{self.key}_column")
        written = conventions(meter.file_settings, meter.config)
        table = read_series(self._path, self._site.clock.zone, replace(written, stamps=None))
        likely = [header for header in table.headers if _UNIT.search(header.casefold())]
        if name is None and len(headers := likely or table.headers) > 1:
            raise InputError(
                f"{table.source}: several columns could be the power. "
                f"Set {meter.key}.{self.key}_column. {suggest('', headers)}"
            )
        column = table.column(name or headers[0])
        power_kw = column.values.clip(0)  # an inverter draws a little at night
        if unit := _UNIT.search(column.header.casefold()):
            hours = (table.ends_s - table.starts_s) / HOUR_S if unit[2] else 1.0
            power_kw = power_kw * _KILOWATTS[unit[1]] / hours
        series = Series.without_gaps(table.starts_s, table.ends_s, power_kw)
        if not len(series):
            raise InputError(f"{table.source}: there is no power under {column.header!r}.")
        self.notes = ()
        return series


class OtherPower:
    def __init__(self, site: Site) -> None:
        self._site = site
        self._files = {
            (meter.name, key): PowerFile(site, meter, key, path)
            for meter in site.meters
            for key in ("generation", "other_load")
            if (path := getattr(meter.config, key))
        }

    @property
    def coverage(self) -> tuple[datetime, datetime] | None:
        """Of the first file; None without one."""
        for file in self._files.values():
            first_s, last_s = file.series.starts_s[0], file.series.ends_s[-1]
            return datetime.fromtimestamp(first_s, UTC), datetime.fromtimestamp(last_s, UTC)
        return None

    def expected(self, spans: Sequence[Span]) -> tuple[dict[str, MeterOutlook], list[str]]:
        """For each meter that has any, and what an operator should know about the figures."""
        expected, notes = dict[str, MeterOutlook](), list[str]()
        for meter in self._site.meters:
            if meter.config.generation or meter.config.other_load or meter.config.other_load_kw:
                load_kw = self._power_kw(meter, "other_load", spans, notes)
                expected[meter.name] = MeterOutlook(
                    tuple(self._power_kw(meter, "generation", spans, notes).tolist()),
                    tuple((load_kw + meter.config.other_load_kw).tolist()),
                )
        return expected, notes

    def _power_kw(self, meter: Meter, key: str, spans: Sequence[Span], notes: list[str]) -> Floats:
        """A time that a file lacks takes the latest day of the last week that has it."""
        if (file := self._files.get((meter.name, key))) is None:
            return np.zeros(len(spans))
        file.refresh()
        minutes = Minutes(spans, self._site.clock.zone)
        power_kw = file.series.at(minutes.times_s)
        notes += file.notes
        if (gaps := np.isnan(power_kw)).any():
            times_s = minutes.times_s[gaps]
            power_kw[gaps] = price_fill.from_recent_days(file.series.at, times_s, self._site)
            first = datetime.fromtimestamp(times_s[0], self._site.clock.zone)
            notes.append(
                f"The {key.replace('_', ' ')} of {meter.title} is not known for "
                f"{first.isoformat(timespec='minutes')}; it is filled from the week before, "
                "or failing that taken as none."
            )
        return minutes.means(np.nan_to_num(power_kw))
