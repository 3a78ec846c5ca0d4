"""Writing down the readings every few minutes, and summing them up as spells each hour."""

from collections import defaultdict
from collections.abc import Mapping
from datetime import datetime

import numpy as np

from milops_rt.estimation.calibration.observations import SETTING, Observations
from milops_rt.estimation.calibration.spells import LONGEST_S, Spells, find_spells, no_spells
from milops_rt.estimation.learning.state import Row
from milops_rt.estimation.state import Track
from milops_rt.site.model import Site
from milops_rt.telemetry.checks import Telemetry
from milops_rt.telemetry.readings import OF_METERS, SIGNALS, SWITCHES

_SPACING_S, _LATEST_S = 150, 1200
_UNFITTED = ("pump_available", *OF_METERS)
_UNSURE = 0.5  # neither on nor off, so that no spell holds the row


class Recorder:
    def __init__(self, site: Site, rows: list[Row], telemetry: Telemetry) -> None:
        self._site, self._rows, self._telemetry = site, rows, telemetry

    def record(
        self, now: datetime, commands: Mapping[str, float] | None, tracks: Mapping[str, Track]
    ) -> Spells:
        """The spells of the hour that has just ended, if one has.

        `commands` are those that have held until now; None if the plant is not as its model is.
        """
        rows, now_s = self._rows, now.timestamp()
        if rows and not 0 <= now_s - rows[-1].time_s <= 2 * _SPACING_S + LONGEST_S / 4:
            rows.clear()  # anything may have switched meanwhile
        if rows and now_s // _SPACING_S == rows[-1].time_s // _SPACING_S:
            return no_spells()
        values = self._readings(now, rows[-1].time_s if rows else now_s - _SPACING_S)
        for tank, track in tracks.items():
            if track.frozen_at:
                commands = None
            elif tank in values["level"] and (level := self._telemetry.current("level", tank, now)):
                values["level"][tank] += track.rate_m_s * (now - level.time).total_seconds()
        self._add_commands(values, commands)
        rows.append(Row.of(now_s, {signal: found for signal, found in values.items() if found}))
        if len(rows) < 2 or now_s // LONGEST_S == rows[-2].time_s // LONGEST_S:
            return no_spells()
        spells = find_spells(self._site.network, _table(rows))
        del rows[:-1]
        return spells

    def _readings(self, now: datetime, since_s: float) -> dict[str, dict[str, float]]:
        """A status stands while it is fresh, but a meter's reading counts only once."""
        values: dict[str, dict[str, float]] = defaultdict(dict)
        for signal in SIGNALS:
            for subject in self._telemetry.all_last(signal) if signal not in _UNFITTED else ():
                sample = self._telemetry.current(signal, subject, now)
                if sample and (signal in SWITCHES or sample.time.timestamp() > since_s):
                    values[signal][subject] = sample.value
        return values

    def _add_commands(
        self, values: dict[str, dict[str, float]], commands: Mapping[str, float] | None
    ) -> None:
        site = self._site
        for n, link in enumerate(site.commanded):
            is_pump = n < len(site.pumps)
            statuses = values["pump_status" if is_pump else "link_status"]
            if commands is None:
                statuses[link] = _UNSURE
            elif (command := commands.get(link)) is not None:
                on = float(command > 0)
                statuses[link] = on if statuses.get(link, on) == on else _UNSURE
                if is_pump and not self._telemetry.last("pump_speed", link):
                    values["pump_speed"][link] = command
                if link in site.valve_settings:
                    values[SETTING][link] = command
            elif is_pump:
                unknown = site.pumps[n].variable_speed and link not in values["pump_speed"]
                metered = link in values["pump_flow"] or link in values["pump_power"]
                if (unknown and statuses.get(link) != 0) or not (link in statuses or metered):
                    statuses[link] = _UNSURE


def latest_spells(site: Site, rows: list[Row]) -> Spells:
    """Of the last minutes of an hour that has not yet ended."""
    rows = [row for row in rows if row.time_s >= rows[-1].time_s - _LATEST_S]
    return find_spells(site.network, _table(rows)) if len(rows) > 1 else no_spells()


def _table(rows: list[Row]) -> Observations:
    columns: dict[tuple[str, str], list[float]] = defaultdict(lambda: [np.nan] * len(rows))
    for n, row in enumerate(rows):
        for signal, found in row.values.items():
            for subject, value in found.items():
                columns[signal, subject][n] = value
    times_s = np.array([row.time_s for row in rows])
    return Observations(times_s, {key: np.array(column) for key, column in columns.items()})
