"""Asking a daemon to reload through its state folder, since Windows has no SIGHUP.

Whoever may write there could change the state itself, so this needs no login of its own.
"""

import time
from contextlib import suppress
from pathlib import Path

from milops_rt.errors import InputError

_REQUEST, _ANSWER = "reload.request", "reload.answer"
_TAKEN_WITHIN_S = 5.0


def ask_to_reload(folder: Path, wait_s: float) -> str | None:
    """Why the daemon has refused, if it has. It first ends the plan that it is making."""
    request, answer, began_s = folder / _REQUEST, folder / _ANSWER, time.monotonic()
    no_daemon = InputError(
        f"{folder}: no daemon is running on this state folder. If it runs as a service, give its "
        "folder with --set state.dir=FOLDER."
    )
    try:
        answer.unlink(missing_ok=True)
        request.touch()
        while not answer.exists():
            waited_s = time.monotonic() - began_s
            if request.exists() and waited_s > _TAKEN_WITHIN_S:
                request.unlink(missing_ok=True)
                raise no_daemon
            if waited_s > wait_s:
                raise InputError(f"The daemon has not answered in {wait_s:.0f} s. Read its log.")
            time.sleep(0.05)
        return answer.read_text(encoding="utf-8") or None
    except FileNotFoundError:
        raise no_daemon from None
    except OSError as error:
        raise InputError(f"{folder}: {error.strerror}. Run this as the daemon's user.") from None


def take_request(folder: Path) -> bool:
    with suppress(OSError):
        (folder / _REQUEST).unlink()
        return True
    return False


def give_answer(folder: Path, failure: str | None) -> None:
    with suppress(OSError):
        (draft := folder / f"{_ANSWER}.draft").write_text(failure or "", encoding="utf-8")
        draft.replace(folder / _ANSWER)
