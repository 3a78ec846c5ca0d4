"""A site's state folder: where it is, and the lock that keeps it to one controller."""

import hashlib
import os
import re
import sqlite3
import sys
from pathlib import Path

from milops_rt.config.schema import Config
from milops_rt.errors import InputError


class FolderInUse(InputError):
    """A controller is running on it."""


def state_dir(config: Config) -> Path:
    """`state.dir`, else systemd's folder, else one for this site in the user's state folder."""
    if config.state.dir:
        return config.state.dir
    if given := os.environ.get("STATE_DIRECTORY"):
        return Path(given.split(os.pathsep)[0])
    home = os.environ.get("XDG_STATE_HOME") or os.environ.get("LOCALAPPDATA")
    # Sites must not inherit each other's levels and orders.
    inp, mqtt = config.network.inp.resolve(), config.mqtt
    plant = f"{mqtt.host}|{mqtt.port}|{mqtt.prefix}"
    if config.opcua and not config.uses_broker:
        plant = config.opcua.url
    digest = hashlib.sha256(f"{inp}|{plant}".encode()).hexdigest()
    name = re.sub(r"[^A-Za-z0-9_-]+", "-", inp.stem)[:40]
    return Path(home or Path.home() / ".local" / "state") / "milops-rt" / f"{name}-{digest[:8]}"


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
        raise FolderInUse(
            f"{folder}: another controller is running on this state folder. Stop that one, or "
            "give this one a state.dir of its own."
        ) from None
    return lock


def give_to_folders_owner(path: Path) -> None:
    """What root puts in a service's folder must be the service's."""
    if sys.platform != "win32" and os.geteuid() == 0:
        owner = path.parent.stat()
        os.chown(path, owner.st_uid, owner.st_gid, follow_symlinks=False)


def _unusable(folder: Path, error: Exception) -> InputError:
    cause = error.strerror if isinstance(error, OSError) else error
    return InputError(
        f"{folder}: the state folder cannot be used ({cause}). Set state.dir to a folder that "
        "this user may write to."
    )
