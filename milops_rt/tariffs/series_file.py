"""A file of values by time, which another program may rewrite at any moment."""

from abc import ABC, abstractmethod
from pathlib import Path

from milops_rt.errors import InputError
from milops_rt.site.timeline import Series


class SeriesFile(ABC):
    def __init__(self, path: Path, holds: str) -> None:
        """`holds` says in the plural what its values are."""
        self._path, self._holds = path, holds
        self.notes: tuple[str, ...] = ()
        self._signature = self._current_signature()
        self.series = self._read()

    def refresh(self) -> bool:
        """Read the file again if it has changed, and say so. Values that it lacks now are kept."""
        signature = self._current_signature()
        if signature == self._signature:
            return False
        self._signature = signature
        try:
            self.series = self.series.updated(self._read())
        except InputError as error:
            self.notes = (f"{error} The {self._holds} read before are still in use.",)
        return True

    def _current_signature(self) -> tuple[int, ...]:
        try:
            status = self._path.stat()
        except OSError:
            return ()
        return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns

    @abstractmethod
    def _read(self) -> Series: ...
