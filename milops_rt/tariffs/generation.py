"""On-site power, such as solar, from each group's file."""

import re
from collections.abc import Sequence
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from milops_rt.config.conventions import conventions
from milops_rt.config.loading import dotted
from milops_rt.errors import InputError, suggest
from milops_rt.files.series import read_series
from milops_rt.site.groups import Group
from milops_rt.site.model import Site
from milops_rt.site.timeline import HOUR_S, Minutes, Series, Span
from milops_rt.tariffs import price_fill
from milops_rt.tariffs.series_file import SeriesFile

_UNIT = re.compile(r"(?<![a-z])([km]?)w(h?)(?![a-z/])")
_KILOWATTS = {"": 0.001, "k": 1.0, "m": 1000.0}


class GenerationFile(SeriesFile):
    def __init__(self, site: Site, group: Group, path: Path) -> None:
        self._site, self._group = site, group
        super().__init__(path, "figures")

    def _read(self) -> Series:
        site, name = self._site, self._group.config.generation_column
        table = read_series(self._path, site.clock.zone, conventions("tariff", site.config.tariff))
        likely = [header for header in table.headers if _UNIT.search(header.casefold())]
        if name is None and len(headers := likely or table.headers) > 1:
            key = dotted(("groups", self._group.name, "generation_column"))
            raise InputError(
                f"{table.source}: several columns could be the power. Set {key}. "
                f"{suggest('', headers)}"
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


class OnSitePower:
    def __init__(self, site: Site) -> None:
        self._site = site
        self._files = {
            group.name: GenerationFile(site, group, group.config.generation)
            for group in site.groups
            if group.config.generation
        }

    @property
    def coverage(self) -> tuple[datetime, datetime] | None:
        """Of the first group's file; None without one."""
        for file in self._files.values():
            first_s, last_s = file.series.starts_s[0], file.series.ends_s[-1]
            return datetime.fromtimestamp(first_s, UTC), datetime.fromtimestamp(last_s, UTC)
        return None

    def expected_kw(self, spans: Sequence[Span]) -> tuple[dict[str, tuple[float, ...]], list[str]]:
        """By group and span, and what an operator should know about the figures.

        A time that a file lacks takes the latest day of the last week that has it, else nothing.
        """
        expected, notes = {}, list[str]()
        for group, file in self._files.items():
            file.refresh()
            minutes = Minutes(spans, self._site.clock.zone)
            power_kw = file.series.at(minutes.times_s)
            notes += file.notes
            if (gaps := np.isnan(power_kw)).any():
                times_s = minutes.times_s[gaps]
                power_kw[gaps] = price_fill.from_recent_days(file.series.at, times_s, self._site)
                first = datetime.fromtimestamp(times_s[0], self._site.clock.zone)
                notes.append(
                    f"The generation of group {group} is not known for "
                    f"{first.isoformat(timespec='minutes')}; it is filled from the week before, "
                    "or failing that taken as none."
                )
            expected[group] = tuple(minutes.means(np.nan_to_num(power_kw)).tolist())
        return expected, notes
