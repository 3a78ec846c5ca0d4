"""A day of the daemon's own readings, as a history."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace
from datetime import UTC, datetime

import numpy as np

from milops_rt.arrays import Floats
from milops_rt.guard.setpoints import Setpoint
from milops_rt.historian.history import INTERVAL_S, History, from_samples
from milops_rt.store.history import StoredDay
from milops_rt.telemetry.tags import TagKey

_LEAST_S = 3600


def stored_history(day: StoredDay, start: datetime, end: datetime) -> History | None:
    """Of the part of the day with levels; None if that is under an hour. A link that reports no
    status or speed is taken to have followed its setpoints."""
    site = day.site
    samples = _commanded(day.setpoints) | day.samples
    for pump in site.network.pumps:  # a meter is a better witness than a setpoint
        metered = {("pump_flow", pump.id), ("pump_power", pump.id)} & day.samples.keys()
        if metered and ("pump_status", pump.id) not in day.samples:
            samples.pop(("pump_status", pump.id), None)
    first_s, last_s = start.timestamp(), end.timestamp()
    for tank in site.tanks:
        times_s = [
            t for t, _ in samples.get(("level", tank.id), ()) if t >= start.timestamp() - 900
        ]
        first_s = max(first_s, times_s[0] - 60 if times_s else first_s)
    heard_s = [rows[-1][0] for key, rows in day.samples.items() if key[0] == "level"]
    last_s = min(last_s, max(heard_s, default=last_s) + INTERVAL_S)
    first = site.step_start(datetime.fromtimestamp(first_s + site.step_s - 1, UTC))
    if last_s - first.timestamp() < _LEAST_S:
        return None
    tanks = {tank.id for tank in site.tanks}
    columns = (
        (key, np.array(rows)[:, 0].astype(np.int64), np.array(rows)[:, 1])
        for key, rows in samples.items()
        if key[0] != "level" or key[1] in tanks
    )
    history = from_samples(site, "the store", first, datetime.fromtimestamp(last_s, UTC), columns)
    settings = {valve: _settings(day.setpoints, valve, history) for valve in site.valve_settings}
    return replace(history, settings=settings)


def _settings(setpoints: Iterable[Setpoint], valve: str, history: History) -> Floats:
    middles_s = history.start.timestamp() + INTERVAL_S * (np.arange(history.count) + 0.5)
    settings = np.full(history.count, np.nan)
    for setpoint in setpoints:
        if (setpoint.kind, setpoint.subject) == ("link", valve):
            settings[middles_s >= setpoint.valid_from.timestamp()] = setpoint.command
            settings[middles_s >= setpoint.valid_until.timestamp()] = np.nan
    return settings


def _commanded(setpoints: Iterable[Setpoint]) -> dict[TagKey, list[tuple[float, float]]]:
    """Each takes over from the link's earlier ones, and leaves its state unknown at its end."""
    samples: dict[TagKey, list[tuple[float, float]]] = defaultdict(list)
    for setpoint in setpoints:
        link, from_s = setpoint.subject, setpoint.valid_from.timestamp()
        values: dict[TagKey, float] = {("link_status", link): setpoint.on}
        if setpoint.kind == "pump":
            values = {("pump_status", link): setpoint.on, ("pump_speed", link): setpoint.speed}
        for key, value in values.items():
            rows = samples[key]
            while rows and rows[-1][0] >= from_s:
                rows.pop()
            rows += [(from_s, float(value)), (setpoint.valid_until.timestamp(), np.nan)]
    return dict(samples)
