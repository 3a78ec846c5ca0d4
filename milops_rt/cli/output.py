"""Printing and writing results. Users' IDs are never read as markup."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rich.console import Console

from milops_rt.errors import InputError

if TYPE_CHECKING:
    from milops_rt.site.model import Site


def console(*, stderr: bool = False) -> Console:
    return Console(stderr=stderr, markup=False, highlight=False, emoji=False)


def print_error(message: str) -> None:
    console(stderr=True).print(message, style="red", soft_wrap=True)


def print_json(value: Any) -> None:
    print(json.dumps(value, indent=2, allow_nan=False))


def require_outputs(site: "Site", outputs: list[Path | None], inputs: list[Path | None]) -> None:
    """Before the work is done: each output can be written, and replaces no input."""
    from milops_rt.reporting.writing import require_writable

    config = site.config
    inputs = [*inputs, config.network.inp, config.demand.history, config.carbon.file]
    for own in (meter.config for meter in site.meters):
        inputs += [own.file, own.generation, own.other_load, own.history]
    taken = {path.resolve() for path in inputs if path}
    for path in filter(None, outputs):
        if path.resolve() in taken:
            raise InputError(
                f"{path}: the command already reads or writes this file. Name another."
            )
        require_writable(path)
        taken.add(path.resolve())
