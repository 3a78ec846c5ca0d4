"""All that a daemon needs to resume, in one zip file."""

import os
import shutil
import sqlite3
import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from datetime import UTC, datetime
from importlib.metadata import version
from pathlib import Path

from pydantic import BaseModel

from milops_rt.control.state import read_state
from milops_rt.errors import InputError
from milops_rt.reporting.writing import require_writable
from milops_rt.savings import account_file
from milops_rt.site.model import Site
from milops_rt.store.database import stored_state
from milops_rt.store.events import EVENTS_NAME
from milops_rt.store.folder import FolderInUse, give_to_folders_owner, lock_folder, state_dir
from milops_rt.store.history import reading
from milops_rt.store.last_good import COPY_NAME
from milops_rt.store.schema import FILE_NAME

_VERSION, _MANIFEST = 1, "backup.json"
_FILES = (COPY_NAME, account_file.FILE_NAME)
_BESIDE = (*_FILES, EVENTS_NAME)
_MANIFEST_LIMIT_BYTES = 10_000_000
_UNREADABLE = (zipfile.BadZipFile, zlib.error, EOFError, KeyError, ValueError, RuntimeError)


class Manifest(BaseModel):
    version: int = _VERSION
    release: str
    time: datetime
    pumps: list[str]


def back_up(site: Site, config_file: Path, path: Path) -> Manifest:
    """The daemon goes on writing meanwhile: one transaction reads the store as of one moment."""
    folder, pumps = state_dir(site.config), [pump.id for pump in site.network.pumps]
    manifest = Manifest(release=version("milops-rt"), time=datetime.now(UTC), pumps=pumps)
    require_writable(path)
    if (place := path.resolve()).parent == folder.resolve():
        raise InputError(f"{path}: this is in the state folder. Keep a backup on another disk.")
    with _scratch(place.parent, f"{path}: cannot write") as scratch:
        with zipfile.ZipFile(
            scratch / "draft", "w", zipfile.ZIP_DEFLATED, strict_timestamps=False
        ) as archive:
            archive.writestr(_MANIFEST, manifest.model_dump_json(indent=1))
            for name in _FILES:  # first, so that neither is ahead of the store
                with suppress(FileNotFoundError):
                    archive.writestr(name, (folder / name).read_bytes())
            if _copy_events(folder, scratch):
                archive.write(scratch / EVENTS_NAME, EVENTS_NAME)
            with reading(folder) as store, closing(sqlite3.connect(scratch / FILE_NAME)) as copy:
                store.backup(copy)
            _check_store(scratch, site, str(folder / FILE_NAME))
            archive.write(scratch / FILE_NAME, FILE_NAME)
            for file in (config_file, site.config.network.inp):
                archive.write(file, f"site/{file.name}")
        (scratch / "draft").chmod(0o600)
        (scratch / "draft").replace(place)
    return manifest


def restore(site: Site, path: Path) -> tuple[Manifest, Path | None]:
    """Nothing changes unless the backup is whole. Also returns where the old state is kept."""
    folder = state_dir(site.config)
    try:
        lock = lock_folder(folder)
    except FolderInUse:
        raise InputError(
            f"{folder}: a controller is running on this state folder. Stop it first; a standby, or "
            "else the PLCs, take over meanwhile."
        ) from None
    with closing(lock), _scratch(folder, f"{path}: cannot be restored") as scratch:
        manifest = _unpack(path, scratch)
        if manifest.pumps and not {*manifest.pumps} & {pump.id for pump in site.network.pumps}:
            raise InputError(
                f"{path}: this is another site's backup: {site.source} has none of its pumps, such "
                f"as {manifest.pumps[0]!r}. The folder site/ in it holds its own configuration."
            )
        _check_store(scratch, site, str(path))
        kept = _set_aside(folder)
        for name in (FILE_NAME, *_BESIDE):
            if (scratch / name).exists():
                give_to_folders_owner((scratch / name).replace(folder / name))
        for file in folder.glob("*.lock"):
            give_to_folders_owner(file)
    return manifest, kept


def _copy_events(folder: Path, scratch: Path) -> bool:
    if not (path := folder / EVENTS_NAME).exists():
        return False
    try:
        with (
            closing(sqlite3.connect(f"{path.resolve().as_uri()}?mode=ro", uri=True)) as events,
            closing(sqlite3.connect(scratch / EVENTS_NAME)) as copy,
        ):
            events.backup(copy)
    except sqlite3.Error as error:
        raise InputError(f"{path}: cannot be read ({error}). Move it away if damaged.") from None
    return True


def _unpack(path: Path, scratch: Path) -> Manifest:
    """Only the members that are known by name."""
    try:
        with zipfile.ZipFile(path) as archive:
            with archive.open(_MANIFEST) as text:
                manifest = Manifest.model_validate_json(text.read(_MANIFEST_LIMIT_BYTES))
            if manifest.version > _VERSION:
                raise InputError(f"{path}: made by milops-rt {manifest.release}. Upgrade to that.")
            names = [FILE_NAME, *(name for name in _BESIDE if name in archive.namelist())]
            if sum(archive.getinfo(n).file_size for n in names) > shutil.disk_usage(scratch).free:
                raise InputError(f"{path}: there is no room for it in {scratch.parent}. Make some.")
            for name in names:
                with archive.open(name) as packed, (scratch / name).open("wb") as file:
                    shutil.copyfileobj(packed, file)
                    file.flush()
                    os.fsync(file.fileno())
    except _UNREADABLE:
        raise InputError(
            f"{path}: is damaged, or was not made by milops-rt backup. Nothing has been changed."
        ) from None
    return manifest


def _check_store(scratch: Path, site: Site, source: str) -> None:
    try:
        with reading(scratch) as store:
            if store.execute("PRAGMA quick_check(1)").fetchone()[0] != "ok":
                raise InputError("it is damaged.")
            if stored := stored_state(store):
                read_state(site, stored.state)
    except (InputError, ValueError) as error:
        why = str(error).removeprefix(f"{scratch / FILE_NAME}: ")
        raise InputError(f"{source}: the store cannot be used: {why}") from None


def _set_aside(folder: Path) -> Path | None:
    names = (f"{FILE_NAME}-wal", f"{FILE_NAME}-shm", FILE_NAME, *_BESIDE)
    if not (files := [folder / name for name in names if (folder / name).exists()]):
        return None
    kept = Path(tempfile.mkdtemp(prefix=f"replaced-{datetime.now(UTC):%Y%m%dT%H%MZ}-", dir=folder))
    for file in files:
        file.rename(kept / file.name)
    return kept


@contextmanager
def _scratch(parent: Path, failure: str) -> Iterator[Path]:
    """On the same disk, so that a file is moved into place whole."""
    try:
        with tempfile.TemporaryDirectory(prefix=".milops-", dir=parent) as scratch:
            yield Path(scratch)
    except OSError as error:
        place = f" ({error.filename})" if error.filename else ""
        raise InputError(
            f"{failure}: {error.strerror}{place}. Check the path and the disk."
        ) from None
