"""The daemon's store: one SQLite file, written one whole entry at a time."""

import hashlib
import math
import sqlite3
import threading
import zlib
from collections.abc import Mapping, Sequence
from contextlib import closing, suppress
from dataclasses import replace
from datetime import UTC, datetime
from itertools import count
from pathlib import Path
from typing import Any, Self

import structlog

from milops_rt.config.schema import CONNECTIONS
from milops_rt.control.decision import Decision
from milops_rt.control.state import inputs_json
from milops_rt.control.store_interface import StoreEntry
from milops_rt.files.json_state import from_json
from milops_rt.guard.authority import Authority
from milops_rt.planning.plan_json import plan_json
from milops_rt.site.model import Site
from milops_rt.store.folder import lock_folder
from milops_rt.store.last_good import SERIAL, StoredState, read_copy, write_copy
from milops_rt.store.schema import FILE_NAME, TABLES, pack, stored_version, unpack
from milops_rt.telemetry.orders import Override

_DAY_S, _COPY_EVERY_S = 86400, 60
_DAMAGED = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)

log = structlog.get_logger()


class _Damaged(Exception):
    pass


class Store:
    """Raises `InputError` if another controller has the folder, or its file is of a newer schema.

    No other trouble with the file stops control: it shows in `fault`, and writes are tried again.
    """

    def __init__(self, folder: Path, retention_days: int = 90) -> None:
        self.path, self.retention_days = folder / FILE_NAME, retention_days
        self._folder_lock, self._lock = lock_folder(folder), threading.Lock()
        self._connection: sqlite3.Connection | None = None
        self._stored: StoredState | None = None
        self.failure: str | None = None
        """Why the last write failed, if it did."""
        self._damage: str | None = None
        self._first_write_s: float | None = None
        self._copied_s, self._available = -math.inf, dict[str, float]()
        self._unrecorded_orders: list[tuple[Any, ...]] = []
        self._closed = False
        try:
            if self.path.exists() and not self.path.stat().st_size:
                self._move_aside(_Damaged("it is empty"))
            self._open()
        except (sqlite3.Error, OSError) as error:
            self._fail(error)
            self._stored = _state_on_a_full_disk(self.path)
        except BaseException:
            self.close()
            raise
        self._recover(read_copy(folder))
        self._serial = self._stored.serial if self._stored else 0

    @property
    def fault(self) -> str | None:
        return self.failure or self._damage

    def last_state(self) -> Mapping[str, Any] | None:
        """As it was when the file was opened."""
        return self._stored.state if self._stored else None

    def write(self, entry: StoreEntry) -> None:
        with self._lock:
            if self._closed:
                return
            self._serial += 1
            stored = StoredState(
                time_s=entry.time.timestamp(), state={**entry.state, SERIAL: self._serial}
            )
            self._unrecorded_orders += [_order_row(entry, order) for order in entry.orders]
            try:
                connection = self._connection or self._open()
                with connection:
                    self._insert(connection, entry, stored)
                    self._prune(connection, entry)
            except Exception as error:  # whatever it is, the setpoints must still go out
                self._fail(error)
                return
            self.failure, self._unrecorded_orders = None, []
            self._copy_if_due(entry, stored)
            self._first_write_s = self._first_write_s or stored.time_s
            if stored.time_s - self._first_write_s > _DAY_S:
                self._damage = None

    def close(self) -> None:
        with self._lock:
            self._closed = True
            self._disconnect()
            self._folder_lock.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _recover(self, copy: StoredState | None) -> None:
        if copy and (self._stored is None or self._stored.is_behind(copy)):
            self._stored, time = copy, datetime.fromtimestamp(copy.time_s, UTC)
            log.error("state_recovered", path=str(self.path), as_of=time.isoformat())
            self._damage = (
                f"{self._damage or f'{self.path} has lost its last writes'}; control goes on from "
                f"the last good copy, of {time:%Y-%m-%d %H:%M} UTC. Check the disk"
            )
        elif self._damage and self._stored is None:
            self._damage += "; standing orders and pump history are lost, so send the orders again"

    def _copy_if_due(self, entry: StoreEntry, stored: StoredState) -> None:
        reported = {r.subject: r.value for r in entry.readings if r.signal == "pump_available"}
        has_news = entry.orders or entry.decision or reported.items() - self._available.items()
        if has_news or abs(stored.time_s - self._copied_s) >= _COPY_EVERY_S:
            try:
                write_copy(self.path.parent, stored)
            except OSError as error:
                self._copied_s = -math.inf
                log.warning("state_copy_failed", error=str(error))
            else:
                self._copied_s, self._available = stored.time_s, self._available | reported

    def _open(self) -> sqlite3.Connection:
        try:
            return self._connect()
        except (_Damaged, sqlite3.DatabaseError) as error:
            if not _is_damage(error):
                self._disconnect()
                raise
            self._move_aside(error)
        return self._connect()

    def _connect(self) -> sqlite3.Connection:
        connection = sqlite3.connect(self.path, timeout=1.0, check_same_thread=False)
        self._connection = connection
        version = stored_version(connection, self.path)
        if version == 0 and connection.execute("SELECT 1 FROM sqlite_master").fetchone():
            raise _Damaged("it is another program's database")
        if (verdict := connection.execute("PRAGMA quick_check(1)").fetchone()[0]) != "ok":
            raise _Damaged(" ".join(verdict.split()))
        connection.execute("PRAGMA journal_mode = WAL")
        connection.execute("PRAGMA synchronous = FULL")
        if version == 0:
            connection.executescript(TABLES)
        try:
            self._stored = stored_state(connection)
        except (zlib.error, ValueError, TypeError) as error:
            raise _Damaged(f"its state cannot be read: {error}") from None
        return connection

    def _disconnect(self) -> None:
        if self._connection:
            self._connection.close()
        self._connection = None

    def _fail(self, error: Exception) -> None:
        failure = f"{self.path} cannot be written ({error}); control goes on without a record"
        if failure != self.failure:
            log.error("store_failed", path=str(self.path), error=str(error))
        self.failure = failure
        if _is_damage(error):
            self._disconnect()  # opening it again checks it, and sets it aside

    def _move_aside(self, error: Exception) -> None:
        self._disconnect()
        stem = f"{FILE_NAME}.damaged-{datetime.now(UTC):%Y%m%dT%H%M%SZ}"
        names = (self.path.with_name(f"{stem}-{n}") for n in count(1))
        aside = next(path for path in names if not path.exists())
        for suffix in ("-wal", "-shm", ""):
            if (part := Path(f"{self.path}{suffix}")).exists():
                part.rename(f"{aside}{suffix}")
        log.error("store_damaged", path=str(self.path), kept_as=str(aside), error=str(error))
        self._first_write_s = None
        self._damage = f"the state file was damaged ({error}), and is kept as {aside}"

    def _insert(
        self, connection: sqlite3.Connection, entry: StoreEntry, stored: StoredState
    ) -> None:
        connection.execute(
            "REPLACE INTO state VALUES (1, ?, ?)", (stored.time_s, pack(stored.state))
        )
        readings = [
            ((r.time or entry.time).timestamp(), r.signal, r.subject, float(r.value))
            for r in entry.readings
        ]
        _append(connection, "readings", readings)
        _append(connection, "orders", self._unrecorded_orders)
        if entry.decision:
            _insert_decision(connection, entry, entry.decision)

    def _prune(self, connection: sqlite3.Connection, entry: StoreEntry) -> None:
        """A little more goes than comes, so a clock that leaps ahead cannot empty the file."""
        oldest = entry.time.timestamp() - self.retention_days * _DAY_S
        added = {"readings": len(entry.readings), "orders": len(entry.orders)}
        if entry.decision:
            added |= {"decisions": 1, "setpoints": len(entry.site.commanded)}
        for table, rows in added.items():
            connection.execute(
                f"DELETE FROM {table} WHERE rowid IN "
                f"(SELECT rowid FROM {table} WHERE time < ? ORDER BY time LIMIT ?)",
                (oldest, 4 * rows),
            )
        if entry.decision and connection.execute("SELECT count(*) FROM sites").fetchone()[0] > 1:
            connection.execute("DELETE FROM sites WHERE digest NOT IN (SELECT site FROM decisions)")


def stored_state(connection: sqlite3.Connection) -> StoredState | None:
    row = connection.execute("SELECT time, state FROM state").fetchone()
    return StoredState(time_s=row[0], state=unpack(row[1])) if row else None


def _state_on_a_full_disk(path: Path) -> StoredState | None:
    """With the file to itself, SQLite reads it without making its shared-memory file."""
    errors = (sqlite3.Error, zlib.error, ValueError)
    with suppress(*errors), closing(sqlite3.connect(path)) as connection:
        connection.execute("PRAGMA locking_mode = EXCLUSIVE")
        stored_version(connection, path)
        return stored_state(connection)
    return None


def _is_damage(error: Exception) -> bool:
    code = getattr(error, "sqlite_errorcode", 0) & 0xFF
    return isinstance(error, _Damaged) or code in _DAMAGED


def _append(connection: sqlite3.Connection, table: str, rows: Sequence[tuple[Any, ...]]) -> None:
    if rows:
        connection.executemany(f"INSERT INTO {table} VALUES ({','.join('?' * len(rows[0]))})", rows)


def _insert_decision(connection: sqlite3.Connection, entry: StoreEntry, decision: Decision) -> None:
    head = (decision.time.timestamp(), decision.plan_id)
    outcome = (decision.state, decision.reason, decision.trigger, decision.solver_failure)
    inputs = entry.inputs and pack(inputs_json(entry.inputs))
    plan = decision.plan and pack(plan_json(entry.site, decision.plan))
    site = _insert_site(connection, _as_commanded(entry))
    _append(connection, "decisions", [(*head, *outcome, site, inputs, plan)])
    for s in decision.setpoints:
        window = (s.valid_from.timestamp(), s.valid_until.timestamp())
        row = (*head, s.kind, s.subject, s.on, s.speed, *window, s.source)
        _append(connection, "setpoints", [row])


def _as_commanded(entry: StoreEntry) -> Site:
    """With the mode that operators have left it in, by which the daily account reads the day."""
    site, config = entry.site, entry.site.config
    authority = from_json(Authority, entry.state.get("memory", {}).get("authority", {}))
    if (mode := authority.mode_in_force(site)) == config.control.mode:
        return site
    control = config.control.model_copy(update={"mode": mode})
    return replace(site, config=config.model_copy(update={"control": control}))


def _insert_site(connection: sqlite3.Connection, site: Site) -> str:
    """The configuration and the network as they were, so that a decision outlasts their files."""
    config = site.config.model_dump(mode="json", exclude_unset=True, exclude=CONNECTIONS)
    blob = pack({"config": config, "inp": site.network.text})
    digest = hashlib.sha256(blob).hexdigest()
    connection.execute("INSERT OR IGNORE INTO sites VALUES (?, ?)", (digest, blob))
    return digest


def _order_row(entry: StoreEntry, order: Override) -> tuple[Any, ...]:
    """Its subject is a pump's ID, or as in `tank T1`: no ID holds a space."""
    subject = order.pump or (" ".join(order.target) if order.target else None)
    times = (order.start.timestamp(), order.until.timestamp())
    return (entry.time.timestamp(), order.action, subject, *times)
