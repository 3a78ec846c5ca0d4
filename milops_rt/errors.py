"""The exceptions that the package raises on purpose."""

from collections.abc import Iterable
from difflib import get_close_matches


class MilopsError(Exception):
    """Something that the user can act on. The message is complete without a traceback."""


class InputError(MilopsError):
    """Bad input. The message names the file, the place and the remedy."""


class SolverError(MilopsError):
    """A solver is missing, unlicensed or has failed."""


def suggest(word: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest of `known`, or lists some if none is near."""
    names = list(known)
    folded = {name.casefold(): name for name in names}
    if nearest := get_close_matches(word.casefold(), folded, n=1, cutoff=0.5):
        return f"Did you mean {folded[nearest[0]]!r}?"
    if not names:
        return "There are none to choose from."
    more = ", …" if len(names) > 12 else "."
    return "Choose from " + ", ".join(map(repr, names[:12])) + more
