"""Printing. Users' IDs are never read as markup."""

import json
from typing import Any

from rich.console import Console


def console(*, stderr: bool = False) -> Console:
    return Console(stderr=stderr, markup=False, highlight=False, emoji=False)


def print_error(message: str) -> None:
    console(stderr=True).print(message, style="red", soft_wrap=True)


def print_json(value: Any) -> None:
    print(json.dumps(value, indent=2, allow_nan=False))
