"""A second copy of the state, in a file of its own.

SQLite takes an emptied file for a new one, and a damaged write-ahead log for an unfinished write.
The copy is written after each commit that matters, so a store that is behind it has lost something.
"""

import os
import zlib
from pathlib import Path
from typing import Any

import structlog
from pydantic import BaseModel

from milops_rt.store.schema import pack, unpack

COPY_NAME = "state.last-good"
SERIAL = "serial"
"""The state's key for the count of writes. A clock could not order them: it may be set back."""

log = structlog.get_logger()


class StoredState(BaseModel):
    time_s: float
    state: dict[str, Any]

    @property
    def serial(self) -> int:
        return int(self.state.get(SERIAL, 0))

    def is_behind(self, copy: "StoredState") -> bool:
        if SERIAL not in self.state:  # written by an earlier release, which keeps no copy
            return self.time_s < copy.time_s
        return self.serial < copy.serial


def read_copy(folder: Path) -> StoredState | None:
    try:
        return StoredState.model_validate(unpack((folder / COPY_NAME).read_bytes()))
    except FileNotFoundError:
        return None
    except (OSError, zlib.error, ValueError) as error:
        log.warning("state_copy_unreadable", path=str(folder / COPY_NAME), error=str(error)[:200])
        return None


def write_copy(folder: Path, stored: StoredState) -> None:
    """Whole or not at all. Raises OSError."""
    with (draft := folder / f"{COPY_NAME}.draft").open("wb") as file:
        file.write(pack(dict(stored)))
        file.flush()
        os.fsync(file.fileno())
    draft.replace(folder / COPY_NAME)
