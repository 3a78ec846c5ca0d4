"""Reading the store. A controller may be writing to it meanwhile."""

import math
import sqlite3
import zlib
from collections import defaultdict
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any

from milops_rt.arrays import Floats
from milops_rt.config.loading import parse_config
from milops_rt.control.decision import ControlState
from milops_rt.control.fallback import Inputs
from milops_rt.control.state import read_inputs
from milops_rt.errors import InputError
from milops_rt.guard.setpoints import Setpoint
from milops_rt.network.reading import parse_network
from milops_rt.site.binding import bind
from milops_rt.site.model import Site
from milops_rt.site.problem import Problem, Step
from milops_rt.store.schema import FILE_NAME, stored_version, unpack
from milops_rt.telemetry.readings import Reading, Signal
from milops_rt.telemetry.tags import TagKey

_LOOK_BACK = timedelta(days=7)
_MARGIN = timedelta(minutes=10)


@dataclass(frozen=True)
class Summary:
    time: datetime
    plan_id: str
    state: ControlState
    reason: str
    trigger: str


@dataclass(frozen=True, eq=False)
class RecordedDecision:
    summary: Summary
    site: Site
    """As it was configured then."""
    inputs: Inputs | None
    solver_failure: str | None
    plan: dict[str, Any] | None
    """Its JSON."""
    commands: dict[str, float]
    """The first setpoint of each link: a speed, 1 for open, 0 for off."""


@dataclass(frozen=True, eq=False)
class StoredDay:
    site: Site
    """As configured and learned at the last decision."""
    advisory: bool
    """For most of the decisions."""
    samples: dict[TagKey, list[tuple[float, float]]]
    """Times and values, from each tag's last before the day to just after it."""
    setpoints: list[Setpoint]
    """In the order in which they were sent."""
    decisions: list[tuple[datetime, ControlState, bool]]
    """When each began, its state, and whether it was only advice; from just before the day."""
    problems: list[tuple[str, Problem]]
    """Of those that were planned, each with its trigger."""


def first_decision(folder: Path, since: datetime | None) -> datetime | None:
    with reading(folder) as connection:
        query = "SELECT min(time) FROM decisions WHERE time >= ?"
        (time,) = connection.execute(query, (since.timestamp() if since else 0,)).fetchone()
    return None if time is None else _time(time)


def last_write(folder: Path) -> datetime | None:
    with reading(folder) as connection:
        row = connection.execute("SELECT time FROM state").fetchone()
    return _time(row[0]) if row else None


def stored_day(folder: Path, start: datetime, end: datetime) -> StoredDay:
    """There must be a decision within it."""
    start_s, end_s = start.timestamp(), end.timestamp()
    with reading(folder) as connection:
        sites = connection.execute(
            "SELECT sites.site, count(*) FROM decisions JOIN sites ON digest = decisions.site "
            "WHERE time >= ? AND time < ? GROUP BY digest ORDER BY max(time)",
            (start_s, end_s),
        ).fetchall()
        rows = connection.execute(
            "SELECT signal, subject, max(time), value FROM readings WHERE time >= ? AND time < ? "
            "GROUP BY signal, subject",
            ((start - _LOOK_BACK).timestamp(), start_s),
        ).fetchall()
        rows += connection.execute(
            "SELECT signal, subject, time, value FROM readings WHERE time >= ? AND time <= ? "
            "ORDER BY time, rowid",
            (start_s, (end + _MARGIN).timestamp()),
        )
        sent = connection.execute(
            "SELECT kind, subject, is_on, speed, valid_from, valid_until, plan_id, source "
            "FROM setpoints WHERE time >= ? AND time < ? ORDER BY rowid",
            ((start - timedelta(hours=2)).timestamp(), end_s),
        ).fetchall()
        decided = connection.execute(
            "SELECT plan_id, state, site, cause, inputs FROM decisions "
            "WHERE time >= ? AND time < ? ORDER BY rowid",
            ((start - timedelta(hours=2)).timestamp(), end_s),
        ).fetchall()
        query = "SELECT site FROM sites WHERE digest = ?"
        advises = {
            digest: _is_advisory(unpack(connection.execute(query, (digest,)).fetchone()[0]))
            for digest in {row[2] for row in decided}
        }
    samples = defaultdict(list)
    for signal, subject, time_s, value in rows:
        samples[signal, subject].append((time_s, value))
    stored = [(unpack(blob), count) for blob, count in sites]
    advisory = sum(count if _is_advisory(site) else -count for site, count in stored) > 0
    setpoints = [
        Setpoint(kind, subject, bool(on), speed, _time(first), _time(last), plan_id, source)
        for kind, subject, on, speed, first, last, plan_id, source in sent
    ]
    decisions = [
        (datetime.fromisoformat(plan_id.partition("-")[0]), state, advises[digest])
        for plan_id, state, digest, _, _ in decided
    ]
    problems = [(cause, read_inputs(unpack(blob)).problem) for *_, cause, blob in decided if blob]
    site = stored_site(stored[-1][0], folder)
    return StoredDay(site, advisory, dict(samples), setpoints, decisions, problems)


def _is_advisory(stored: dict[str, Any]) -> bool:
    return bool(stored["config"].get("control", {}).get("mode") == "advisory")


def plans_between(folder: Path, start: datetime, end: datetime) -> Iterator[dict[str, Any]]:
    """The JSON of each, oldest first."""
    with reading(folder) as connection:
        rows = connection.execute(
            "SELECT plan FROM decisions WHERE plan NOT NULL AND time >= ? AND time < ? "
            "ORDER BY rowid",
            (start.timestamp(), end.timestamp()),
        ).fetchall()
    return (unpack(blob) for (blob,) in rows)


def recorded_readings(folder: Path, signal: Signal | None = None) -> list[Reading]:
    """Oldest first."""
    with reading(folder) as connection:
        rows = connection.execute(
            "SELECT signal, subject, value, time FROM readings "
            "WHERE signal = coalesce(?, signal) ORDER BY time",
            (signal,),
        )
        return [Reading(kind, name, value, _time(time)) for kind, name, value, time in rows]


def recorded_prices(
    folder: Path, between: tuple[datetime, datetime] | None = None
) -> list[tuple[Step, Floats]]:
    """The first step of each problem that was planned, with each pump's price; oldest first."""
    with reading(folder) as connection:
        rows = connection.execute(
            "SELECT inputs FROM decisions WHERE inputs NOT NULL AND time BETWEEN ? AND ? "
            "ORDER BY time",
            [moment.timestamp() for moment in between] if between else (0, math.inf),
        )
        problems = (read_inputs(unpack(blob)).problem for (blob,) in rows)
        return [(problem.steps[0], problem.prices_per_kwh[0]) for problem in problems]


def latest_decisions(folder: Path, count: int) -> list[Summary]:
    """Oldest first."""
    with reading(folder) as connection:
        rows = connection.execute(
            "SELECT time, plan_id, state, reason, cause FROM decisions ORDER BY rowid DESC LIMIT ?",
            (count,),
        )
        return [Summary(_time(time), *rest) for time, *rest in rows][::-1]


def recorded_decision(folder: Path, plan_id: str | None = None) -> RecordedDecision:
    """The last one, unless `plan_id` names another."""
    with reading(folder) as connection:
        row = connection.execute(
            "SELECT time, plan_id, state, reason, cause, solver_failure, inputs, plan, sites.site "
            "FROM decisions JOIN sites ON digest = decisions.site "
            "WHERE plan_id = coalesce(?, plan_id) ORDER BY decisions.rowid DESC LIMIT 1",
            (plan_id,),
        ).fetchone()
        if row is None:
            wanted = "decision yet" if plan_id is None else f"decision {plan_id!r}"
            raise InputError(f"{folder / FILE_NAME}: has no {wanted}. `rerun --list` shows them.")
        time, *summary, failure, inputs, plan, site = row
        commands = connection.execute(
            "SELECT subject, iif(speed > 0, speed, is_on) FROM setpoints "
            "WHERE time = ? AND plan_id = ? ORDER BY valid_from DESC, rowid",
            row[:2],
        )
        return RecordedDecision(
            Summary(_time(time), *summary),
            stored_site(unpack(site), folder),
            inputs and read_inputs(unpack(inputs)),
            failure,
            plan and unpack(plan),
            dict(commands),
        )


def stored_site(stored: dict[str, Any], folder: Path) -> Site:
    source = str(folder / FILE_NAME)
    config = parse_config(stored["config"], folder=folder, source=source)
    return bind(config, parse_network(stored["inp"], str(config.network.inp)), source)


@contextmanager
def reading(folder: Path) -> Iterator[sqlite3.Connection]:
    path = folder if folder.is_file() else folder / FILE_NAME
    if not path.is_file():
        raise InputError(
            f"{folder}: there is no {FILE_NAME} here. Give the folder that the daemon keeps its "
            "state in (state.dir)."
        )
    try:
        with closing(
            sqlite3.connect(f"{path.absolute().as_uri()}?mode=ro", uri=True)
        ) as connection:
            stored_version(connection, path)
            yield connection
    except (sqlite3.Error, zlib.error) as error:
        raise InputError(
            f"{path}: cannot be read ({error}). Check that it is a milops-rt state file, and that "
            "this user may use its folder."
        ) from None


def _time(seconds: float) -> datetime:
    return datetime.fromtimestamp(seconds, UTC)
