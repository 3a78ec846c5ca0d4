"""The layout of the SQLite file. Times are epoch seconds, values SI; blobs are deflated JSON."""

import json
import sqlite3
import zlib
from pathlib import Path
from typing import Any

from milops_rt.errors import InputError

FILE_NAME = "state.sqlite"
VERSION = 1

TABLES = f"""
BEGIN;
CREATE TABLE state (id INTEGER PRIMARY KEY CHECK (id = 1), time REAL NOT NULL, state BLOB NOT NULL);
CREATE TABLE readings (time REAL NOT NULL, signal TEXT NOT NULL, subject TEXT NOT NULL,
    value REAL NOT NULL);
CREATE TABLE orders (time REAL NOT NULL, action TEXT NOT NULL, pump TEXT, start REAL NOT NULL,
    until REAL NOT NULL);
CREATE TABLE sites (digest TEXT PRIMARY KEY, site BLOB NOT NULL);
CREATE TABLE decisions (time REAL NOT NULL, plan_id TEXT NOT NULL, state TEXT NOT NULL,
    reason TEXT NOT NULL, cause TEXT NOT NULL, solver_failure TEXT, site TEXT NOT NULL,
    inputs BLOB, plan BLOB);
CREATE TABLE setpoints (time REAL NOT NULL, plan_id TEXT NOT NULL, kind TEXT NOT NULL,
    subject TEXT NOT NULL, is_on INTEGER NOT NULL, speed REAL NOT NULL, valid_from REAL NOT NULL,
    valid_until REAL NOT NULL, source TEXT NOT NULL);
CREATE INDEX readings_by_time ON readings (time);
CREATE INDEX decisions_by_time ON decisions (time);
CREATE INDEX decisions_by_id ON decisions (plan_id);
CREATE INDEX setpoints_by_time ON setpoints (time);
PRAGMA user_version = {VERSION};
COMMIT;
"""


def stored_version(connection: sqlite3.Connection, path: Path) -> int:
    """0 for a new file."""
    version: int = connection.execute("PRAGMA user_version").fetchone()[0]
    if version > VERSION:
        raise InputError(
            f"{path}: written by a newer milops-rt (schema {version}; this one reads up to "
            f"{VERSION}). It has not been changed. Upgrade, or set state.dir to another folder."
        )
    return version


def pack(value: Any) -> bytes:
    return zlib.compress(json.dumps(value, separators=(",", ":")).encode(), 1)


def unpack(blob: bytes) -> Any:
    return json.loads(zlib.decompress(blob))
