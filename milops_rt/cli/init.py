"""`milops-rt init`."""

import shlex
from pathlib import Path
from typing import Annotated

import typer

from milops_rt.cli.check import print_findings
from milops_rt.cli.options import LIMIT_BREACHED, Overrides
from milops_rt.cli.output import console
from milops_rt.errors import InputError

_STANDARD_OUTPUT = Path("-")


def init(
    network: Annotated[Path, typer.Argument(metavar="NETWORK.inp", help="EPANET input file.")],
    output: Annotated[
        Path | None,
        typer.Option(
            "--output",
            "-o",
            metavar="CONFIG",
            help="File to write, or - to print it; NETWORK.toml in this folder if not given.",
        ),
    ] = None,
    force: Annotated[bool, typer.Option("--force", help="Replace CONFIG if it exists.")] = False,
    time_limit: Annotated[
        float | None,
        typer.Option(
            metavar="SECONDS",
            min=0.1,
            max=86400,
            help="For the trial plan, if one is needed; else 15, or 45 above 1,000 nodes.",
        ),
    ] = None,
    overrides: Overrides = None,
) -> None:
    """Write a commented configuration for a network, and try that it plans."""
    path = output or Path(f"{network.stem}.toml")
    if path != _STANDARD_OUTPUT:
        _check_destination(path, network, force)

    from milops_rt.commissioning.proposal import propose_configuration

    errors = console(stderr=True)
    proposal = propose_configuration(
        network, path.parent, time_limit, errors.print, overrides or ()
    )
    if path == _STANDARD_OUTPUT:
        print(proposal.text, end="")
        print_findings(proposal.findings, errors)
    else:
        _write(path, proposal.text, force)
        print_findings(proposal.findings, console())
        print(f"Wrote {path}. Settle the lines marked EDIT, then run:")
        print(f"  milops-rt check {shlex.quote(str(path))}")
    if any(finding.severity == "problem" for finding in proposal.findings):
        raise typer.Exit(LIMIT_BREACHED)


def _check_destination(path: Path, network: Path, force: bool) -> None:
    """Before the trial, which can take a minute."""
    if path.suffix.lower() == ".inp" or path.resolve() == network.resolve():
        raise InputError(f"{path}: that is a network's name. Give -o a name that ends in .toml.")
    if path.is_dir():
        raise InputError(f"{path}: is a folder. Give -o a file, such as {path / 'site.toml'}.")
    if not path.parent.is_dir():
        raise InputError(f"{path}: there is no folder {path.parent}. Make it first.")
    if path.exists() and not force:
        raise InputError(f"{path}: already exists. Give another name with -o, or add --force.")


def _write(path: Path, text: str, force: bool) -> None:
    try:
        with path.open("w" if force else "x", encoding="utf-8") as file:
            file.write(text)
    except OSError as error:
        raise InputError(
            f"{path}: cannot be written ({error.strerror}). Give another place with -o."
        ) from None
