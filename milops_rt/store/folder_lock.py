"""One controller to a state folder."""

import sqlite3
from pathlib import Path

from milops_rt.errors import InputError


def lock_folder(folder: Path) -> sqlite3.Connection:
    """Held until it is closed or the process ends, however that happens.

    SQLite's own lock on an empty file works on every system, and needs no room on the disk.
    """
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock = sqlite3.connect(
            folder / "controller.lock", timeout=0, isolation_level=None, check_same_thread=False
        )
    except (OSError, sqlite3.Error) as error:
        raise _unusable(folder, error) from None
    try:
        lock.execute("PRAGMA journal_mode = OFF")
        lock.execute("BEGIN EXCLUSIVE")
    except sqlite3.Error as error:
        lock.close()
        if error.sqlite_errorcode != sqlite3.SQLITE_BUSY:
            raise _unusable(folder, error) from None
        raise InputError(
            f"{folder}: another controller is running on this state folder. Stop that one, or "
            "give this one a state.dir of its own."
        ) from None
    return lock


def _unusable(folder: Path, error: Exception) -> InputError:
    cause = error.strerror if isinstance(error, OSError) else error
    return InputError(
        f"{folder}: the state folder cannot be used ({cause}). Set state.dir to a folder that "
        "this user may write to."
    )
