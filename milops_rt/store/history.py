"""Reading the store. A controller may be writing to it meanwhile."""

import math
import sqlite3
import zlib
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from milops_rt.arrays import Floats
from milops_rt.config.loading import parse_config
from milops_rt.control.decision import ControlState
from milops_rt.control.fallback.sequence import Inputs
from milops_rt.control.state_json import read_inputs
from milops_rt.errors import InputError
from milops_rt.network.reading import parse_network
from milops_rt.site.binding import bind
from milops_rt.site.model import Site
from milops_rt.site.problem import Step
from milops_rt.store.schema import FILE_NAME, stored_version, unpack
from milops_rt.telemetry.readings import Reading, Signal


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


def _time(seconds: float) -> datetime:
    return datetime.fromtimestamp(seconds, UTC)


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
