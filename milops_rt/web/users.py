"""Named users: their file, their passwords, their sessions, and the limit on failed logins."""

import asyncio
import os
import secrets
import sys
import time
from collections import deque
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Literal

import structlog
import tomlkit
from argon2 import PasswordHasher
from argon2.exceptions import InvalidHashError, VerificationError
from pydantic import BaseModel, ConfigDict, TypeAdapter, ValidationError

from milops_rt.config.loading import read_toml
from milops_rt.errors import InputError
from milops_rt.files.text import read_text
from milops_rt.reporting.writing import write_text
from milops_rt.store.folder import give_to_folders_owner
from milops_rt.wording import plain

Role = Literal["viewer", "operator"]
SESSION_S = 12 * 3600
LOCKOUT_S, MOST_FAILURES, MOST_FROM_AN_ADDRESS = 300, 5, 20
SHORTEST_PASSWORD, LONGEST_NAME = 10, 100
_MOST_SESSIONS, _MOST_REMEMBERED = 1000, 200

log = structlog.get_logger()


class Credentials(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)

    role: Role
    password_hash: str | None = None
    """None for a user whom only the site's proxy can name."""


@dataclass(frozen=True)
class User:
    name: str
    role: Role


class TooManyFailures(Exception):
    pass


def read_accounts(path: Path) -> dict[str, Credentials]:
    remedy = "Add users with: milops-rt user CONFIG NAME --role operator"
    if not path.exists():
        raise InputError(f"http.users_file: there is no file {path}. {remedy}")
    try:
        return TypeAdapter(dict[str, Credentials]).validate_python(read_toml(path))
    except ValidationError as error:
        first = error.errors()[0]
        place = ".".join(map(str, first["loc"]))
        raise InputError(f"{path}: {place}: {first['msg']}. {remedy}") from None


def set_account(path: Path, name: str, role: Role | None, password: str | None = None) -> None:
    """With no role, the user is removed. The file's comments, owner and permissions are kept."""
    if not name or name != plain(name, LONGEST_NAME):
        raise InputError(f"Give a name of up to {LONGEST_NAME} characters, on one line.")
    if password is not None and len(password) < SHORTEST_PASSWORD:
        raise InputError(f"Give a password of at least {SHORTEST_PASSWORD} characters.")
    is_new = not path.exists()
    if role is None and name not in read_accounts(path):
        raise InputError(f"{path}: there is no user {name!r}.")
    users = tomlkit.document()
    if not is_new:
        read_accounts(path)
        users = tomlkit.parse(read_text(path, limit_mb=1))
    if role is None:
        del users[name]
    else:
        hashed = {"password_hash": PasswordHasher().hash(password)} if password else {}
        users[name] = {"role": role, **hashed}
    before = None if is_new else path.stat()
    write_text(path, tomlkit.dumps(users))
    path.chmod(before.st_mode if before else 0o600)
    if before is None:
        give_to_folders_owner(path)
    elif sys.platform != "win32":
        with suppress(OSError):
            os.chown(path, before.st_uid, before.st_gid)


@dataclass
class _Login:
    name: str
    password_hash: str | None
    ends_s: float


class Users:
    """Reads its file again when that changes, so a user who is removed is out at once.

    For the event loop's thread alone.
    """

    def __init__(self, path: Path) -> None:
        """Raises InputError."""
        self._path, self._seen = path, _stamp(path)
        self._accounts = read_accounts(path)
        self._sessions: dict[str, _Login] = {}
        self._failures = deque[tuple[float, str, str]]()
        # Not the loop's own threads, which control needs.
        self._hashing = ThreadPoolExecutor(1, "password")

    def named(self, name: str) -> User | None:
        account = self._current().get(name)
        return User(name, account.role) if account else None

    def of_session(self, token: str) -> User | None:
        """An operator's lasts a shift. A viewer's lasts while it is used, as on a wall's screen."""
        session, now_s = self._sessions.get(token), time.monotonic()
        account = self._current().get(session.name) if session else None
        if not (session and account and account.password_hash == session.password_hash):
            return None
        if now_s >= session.ends_s:
            return None
        if account.role == "viewer":
            session.ends_s = now_s + SESSION_S
        return User(session.name, account.role)

    async def log_in(self, name: str, password: str, address: str) -> str | None:
        """The token of a new session. An attempt counts as failed until it has succeeded."""
        failures, attempt = self._failures, (time.monotonic(), name[: LONGEST_NAME + 1], address)
        while failures and failures[0][0] < attempt[0] - LOCKOUT_S:
            failures.popleft()
        if (
            sum(failed[1] == attempt[1] for failed in failures) >= MOST_FAILURES
            or sum(failed[2] == address for failed in failures) >= MOST_FROM_AN_ADDRESS
            or len(failures) >= _MOST_REMEMBERED
        ):
            raise TooManyFailures
        failures.append(attempt)
        hashed = account.password_hash if (account := self._current().get(name)) else None
        loop = asyncio.get_running_loop()
        if not await loop.run_in_executor(self._hashing, self._matches, hashed, password):
            return None
        with suppress(ValueError):
            failures.remove(attempt)
        token, kept = secrets.token_urlsafe(32), list(self._sessions.items())[-_MOST_SESSIONS:]
        self._sessions = {**dict(kept), token: _Login(name, hashed, attempt[0] + SESSION_S)}
        return token

    def log_out(self, token: str) -> None:
        self._sessions.pop(token, None)

    def _matches(self, hashed: str | None, password: str) -> bool:
        """It takes as long for a name that is unknown."""
        with suppress(VerificationError, InvalidHashError, UnicodeError):
            return PasswordHasher().verify(hashed or self._decoy, password) and bool(hashed)
        return False

    @cached_property
    def _decoy(self) -> str:
        return PasswordHasher().hash(secrets.token_hex())

    def _current(self) -> dict[str, Credentials]:
        if (stamp := _stamp(self._path)) != self._seen:
            self._seen = stamp
            try:
                self._accounts = read_accounts(self._path)
            except InputError as error:
                self._accounts = {}
                log.error("users_unreadable", detail=f"Nobody can log in: {error}")
        return self._accounts


def _stamp(path: Path) -> tuple[int, int, int] | None:
    try:
        found = path.stat()
    except OSError:
        return None
    return found.st_ino, found.st_ctime_ns, found.st_mtime_ns
