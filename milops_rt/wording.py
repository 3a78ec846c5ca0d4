"""Counts, lists and users' own words in sentences."""

import re
from collections.abc import Collection


def plain(text: object, most: int) -> str:
    """On one line, and with nothing that cannot be stored."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f\u2028-\u202e\ud800-\udfff]", " ", str(text)[:most]).strip()


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def named(noun: str, names: Collection[str], most: int = 4) -> str:
    """As in "pump A", "pumps A and B", or "pumps A, B, C and 7 more"."""
    *others, last = names = list(dict.fromkeys(names))
    if len(names) > most:
        others, last = names[: most - 1], f"{len(names) - most + 1:,} more"
    return f"{noun}s {', '.join(others)} and {last}" if others else f"{noun} {last}"
