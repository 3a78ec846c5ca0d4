"""Arguments that several commands share."""

from pathlib import Path
from typing import Annotated

import typer

LIMIT_BREACHED = 1

ConfigPath = Annotated[Path, typer.Argument(metavar="CONFIG", help="TOML configuration.")]
Overrides = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="SECTION.KEY=VALUE", help="Override a setting; repeatable."),
]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON in place of a table.")]
