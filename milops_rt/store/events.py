"""The event log: who did what. It has a file of its own, so it outlasts a damaged store."""

import sqlite3
import threading
from collections import deque
from contextlib import closing
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Literal

import structlog

EVENTS_NAME = "events.sqlite"
Kind = Literal[
    "order", "order_refused", "control", "reload", "start", "alarm", "cleared", "acknowledged"
]

_TABLE = """
CREATE TABLE IF NOT EXISTS events
    (time REAL NOT NULL, kind TEXT NOT NULL, text TEXT NOT NULL, user TEXT, note TEXT)
"""
_RECENT, _MOST_WAITING, _DAY_S = 200, 10_000, 86400

log = structlog.get_logger()


@dataclass(frozen=True)
class Event:
    time: datetime
    kind: Kind
    text: str
    user: str | None = None
    note: str | None = None


class EventLog:
    """Any thread may call it. Only `flush` and `read` wait for the disk, and no call raises."""

    def __init__(self, folder: Path | None = None, retention_days: int = 90) -> None:
        self._path, self._kept_s = folder and folder / EVENTS_NAME, retention_days * _DAY_S
        self._waiting, self._writing = deque[Event](maxlen=_MOST_WAITING), threading.Lock()
        self.failure: str | None = None
        self.recent: tuple[Event, ...] = tuple(self.read(_RECENT))
        """The oldest first."""
        self._adding = threading.Lock()

    def add(self, event: Event) -> None:
        with self._adding:
            self.recent = (*self.recent[1 - _RECENT :], event)
            self._waiting.append(event)

    def flush(self) -> None:
        """What cannot be written is tried again by the next call."""
        with self._writing:
            if not (self._path and (events := list(self._waiting))):
                return
            rows = [(e.time.timestamp(), e.kind, e.text, e.user, e.note) for e in events]
            try:
                with closing(sqlite3.connect(self._path, timeout=1.0)) as file, file:
                    file.execute(_TABLE)
                    file.executemany("INSERT INTO events VALUES (?, ?, ?, ?, ?)", rows)
                    # A little more goes than comes, so a clock that leaps cannot empty the file.
                    file.execute(
                        "DELETE FROM events WHERE time < ? AND rowid IN "
                        "(SELECT rowid FROM events ORDER BY rowid LIMIT ?)",
                        (rows[-1][0] - self._kept_s, 2 * len(rows)),
                    )
            except (sqlite3.Error, UnicodeError) as error:
                return self._fail(error)
            self.failure = None
            for _ in events:
                self._waiting.popleft()

    def read(self, most: int = -1) -> list[Event]:
        """The newest `most`, or all, with the oldest first."""
        rows = []
        with self._writing:
            if self._path and self._path.exists():
                try:
                    with closing(sqlite3.connect(self._path, timeout=1.0)) as file:
                        file.execute(_TABLE)
                        query = "SELECT * FROM events ORDER BY rowid DESC LIMIT ?"
                        rows = file.execute(query, (most,)).fetchall()
                except sqlite3.Error as error:
                    self._fail(error)
            stored = [Event(datetime.fromtimestamp(s, UTC), *rest) for s, *rest in rows[::-1]]
            events = stored + list(self._waiting)
        return events if most < 0 else events[len(events) - most :] if events[most:] else events

    def _fail(self, error: Exception) -> None:
        failure = (
            f"the event log {self._path} cannot be used ({error}). Check the disk, or move a "
            "damaged file away; new events are held in memory meanwhile"
        )
        if failure != self.failure:
            log.error("event_log_failed", path=str(self._path), error=str(error))
        self.failure = failure
