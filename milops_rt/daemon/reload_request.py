"""Asking a daemon to reload through its state folder, since Windows has no SIGHUP.

Whoever may write there could change the state itself, so this needs no login of its own.
"""

import getpass
import time
from contextlib import suppress
from pathlib import Path

from milops_rt.errors import InputError
from milops_rt.wording import plain

_REQUEST, _ANSWER, _NOTES = "reload.request", "reload.answer", "reload.notes"
_TAKEN_WITHIN_S = 5.0


def ask_to_reload(folder: Path, wait_s: float) -> tuple[str | None, list[str]]:
    """Why the daemon has refused, if it has, and its notes. It first ends the plan in hand."""
    request, answer, began_s = folder / _REQUEST, folder / _ANSWER, time.monotonic()
    no_daemon = InputError(
        f"{folder}: no daemon is running on this state folder. If it runs as a service, give its "
        "folder with --set state.dir=FOLDER."
    )
    try:
        answer.unlink(missing_ok=True)
        (folder / _NOTES).unlink(missing_ok=True)
        _put(request, _own_name())
        while not answer.exists():
            waited_s = time.monotonic() - began_s
            if request.exists() and waited_s > _TAKEN_WITHIN_S:
                request.unlink(missing_ok=True)
                raise no_daemon
            if waited_s > wait_s:
                raise InputError(f"The daemon has not answered in {wait_s:.0f} s. Read its log.")
            time.sleep(0.05)
        notes = (folder / _NOTES).read_text(encoding="utf-8") if (folder / _NOTES).exists() else ""
        return answer.read_text(encoding="utf-8") or None, notes.splitlines()
    except FileNotFoundError:
        raise no_daemon from None
    except OSError as error:
        raise InputError(f"{folder}: {error.strerror}. Run this as the daemon's user.") from None


def take_request(folder: Path) -> str | None:
    """If there is one: the name of the system's user who made it, which may be empty."""
    user = ""
    with suppress(OSError):
        user = plain((folder / _REQUEST).read_text(encoding="utf-8", errors="replace"), 100)
    with suppress(OSError):
        (folder / _REQUEST).unlink()
        return user
    return None


def give_answer(folder: Path, failure: str | None, notes: list[str]) -> None:
    with suppress(OSError):
        _put(folder / _NOTES, "\n".join(notes))
        _put(folder / _ANSWER, failure or "")


def _put(path: Path, text: str) -> None:
    (draft := path.with_name(f"{path.name}.draft")).write_text(text, "utf-8", "replace")
    draft.replace(path)


def _own_name() -> str:
    with suppress(OSError, KeyError):
        return getpass.getuser()
    return ""
