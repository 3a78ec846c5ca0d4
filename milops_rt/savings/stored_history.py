"""What the plant did on a day, from the readings and setpoints in the daemon's store."""

from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace
from datetime import UTC, datetime
from itertools import pairwise

import numpy as np

from milops_rt.arrays import Bools, Floats
from milops_rt.guard.setpoints import Setpoint
from milops_rt.historian.history import INTERVAL_S, History, from_samples
from milops_rt.site.model import Site
from milops_rt.store.history import StoredDay
from milops_rt.telemetry.tags import TagKey

Rows = list[tuple[float, float]]
_LEAST_S = 3600
_ONE_POLL_S = 30  # the readings of one poll are this close
_RUNNING = 0.1  # of a tag's highest value


def stored_history(day: StoredDay, start: datetime, end: datetime) -> History | None:
    """Of the part of the day with levels; None if that is under an hour. A link that reports no
    status or speed is taken to have followed its setpoints."""
    site = day.site
    samples = _commanded(day.setpoints) | _dated_by_setpoints(day)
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


def outages(stored: StoredDay, history: History) -> Bools:
    """By interval and pump: it was unavailable, stood while told to run, or was kept off by an
    order or a fault. An interlock, which binds only a plan's first step, is no outage."""
    site, pumps = stored.site, [pump.id for pump in stored.site.network.pumps]
    middles_s = history.start.timestamp() + INTERVAL_S * (np.arange(history.count) + 0.5)
    kept_off = np.zeros((history.count, len(site.pumps)), dtype=bool)
    was_off = np.zeros(len(site.pumps), dtype=bool)
    for trigger, problem in stored.problems:
        if problem.forced is not None and problem.forced.shape[1] == len(site.commanded):
            first, second = problem.forced[:2, : len(site.pumps)] == 0
            local = np.array([pump.id in problem.local_links(0) for pump in site.pumps], dtype=bool)
            was_off = first & ~local & (second | was_off | (trigger in ("pump", "operator")))
            step = problem.steps[0]
            inside = (middles_s >= step.start.timestamp()) & (middles_s < step.end.timestamp())
            kept_off[inside] = was_off
    out = np.zeros((history.count, len(pumps)), dtype=bool)
    out[:, site.pump_columns] = kept_off
    commanded, stood = _commanded(stored.setpoints), history.columns("pump_status", pumps) == 0
    for n, pump in enumerate(pumps):
        out[:, n] |= _held(stored.samples.get(("pump_available", pump), []), middles_s) == 0
        out[:, n] |= stood[:, n] & (_held(commanded.get(("pump_status", pump), []), middles_s) == 1)
    return out


def _held(samples: Rows, times_s: Floats) -> Floats:
    """The last value at each time."""
    sampled_s, values = np.array([(-np.inf, np.nan), *samples]).T
    return np.asarray(values[np.searchsorted(sampled_s, times_s, "right") - 1])


def _dated_by_setpoints(day: StoredDay) -> dict[TagKey, Rows]:
    """A switch shows only at the next poll. It is put back to its setpoint, with that poll's
    readings, or a pump would seem to run on into a dear hour, or against its open bypass."""
    samples = {key: list(rows) for key, rows in day.samples.items()}
    for (signal, link), ordered in _commanded(day.setpoints).items():
        keys: list[TagKey] = [(signal, link)]
        if signal == "pump_status":
            keys += [("pump_flow", link), ("pump_power", link)]
        witness = next(filter(None, map(day.samples.get, keys)), None)
        if witness is None or signal == "pump_speed":
            continue
        for ordered_s, seen_s in _obeyed(ordered, witness):
            for key in (*keys, ("pump_speed", link), *_meters_of(day.site, link)):
                rows = samples.get(key, [])
                n = bisect_right(rows, ordered_s, key=lambda row: row[0])
                if n < len(rows) and abs(rows[n][0] - seen_s) <= _ONE_POLL_S:
                    is_taken = n > 0 and rows[n - 1][0] > ordered_s - 1
                    rows[n - is_taken : n] = [(ordered_s, rows[n][1])]
    return samples


def _obeyed(ordered: Rows, witness: Rows) -> Iterator[tuple[float, float]]:
    """The time of each switch that the next reading showed, and that reading's time."""
    least = _RUNNING * max(value for _, value in witness)
    for (_, before), (time_s, on) in pairwise([(0.0, np.nan), *ordered]):
        n = bisect_right(witness, time_s, key=lambda row: row[0])
        if on != before and n < len(witness) and witness[n][0] <= time_s + INTERVAL_S + _ONE_POLL_S:
            was_so = n > 0 and (witness[n - 1][1] > least) == on
            if (witness[n][1] > least) == on and not was_so:
                yield time_s, witness[n][0]


def _meters_of(site: Site, pump: str) -> Iterator[TagKey]:
    for meter in site.meters:
        if any(site.network.pumps[n].id == pump for n in meter.pumps):
            yield "meter_power", meter.name


def _settings(setpoints: Iterable[Setpoint], valve: str, history: History) -> Floats:
    middles_s = history.start.timestamp() + INTERVAL_S * (np.arange(history.count) + 0.5)
    settings = np.full(history.count, np.nan)
    for setpoint in setpoints:
        if (setpoint.kind, setpoint.subject) == ("link", valve):
            settings[middles_s >= setpoint.valid_from.timestamp()] = setpoint.command
            settings[middles_s >= setpoint.valid_until.timestamp()] = np.nan
    return settings


def _commanded(setpoints: Iterable[Setpoint]) -> dict[TagKey, Rows]:
    """Each takes over from the link's earlier ones, and leaves its state unknown at its end."""
    samples: dict[TagKey, Rows] = defaultdict(list)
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
