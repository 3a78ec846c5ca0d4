"""The daily account on disk. It outlasts the readings, which the store keeps for a time only."""

from dataclasses import dataclass, field
from datetime import date
from pathlib import Path
from typing import Any

from pydantic import ConfigDict, TypeAdapter, ValidationError

from milops_rt.errors import InputError
from milops_rt.files.text import read_bytes
from milops_rt.network.water_age import AgeState
from milops_rt.reporting.account import AccountDay
from milops_rt.reporting.writing import write_text
from milops_rt.simulation.plant import Position

FILE_NAME, VERSION = "account.json", 1


@dataclass
class OwnControls(Position):
    layout: dict[str, Any]
    """Of the site that it was simulated on."""


@dataclass
class Account:
    __pydantic_config__ = ConfigDict(ser_json_inf_nan="strings")  # an open link's state

    version: int = VERSION
    days: list[AccountDay] = field(default_factory=list)
    booked_to: date | None = None
    """The last day that was looked at, whether or not it had enough readings for an entry."""
    own_controls: OwnControls | None = None
    """Where the site's own controls, simulated, stood at the end of that day."""
    age: AgeState | None = None
    other_age: AgeState | None = None
    """Of the real water, and of that in the other way of running, when each was last followed."""


def read_account(folder: Path) -> Account:
    path = folder / FILE_NAME
    if not path.exists():
        return Account()
    try:
        account = TypeAdapter(Account).validate_json(read_bytes(path, limit_mb=500))
    except ValidationError:
        account = None
    if account is None or account.version > VERSION:
        raise InputError(
            f"{path}: is damaged, or was written by a newer milops-rt. It has not been changed. "
            "Move it away, and the account is made again from the readings that are still stored."
        )
    return account


def write_account(folder: Path, account: Account) -> None:
    write_text(folder / FILE_NAME, TypeAdapter(Account).dump_json(account).decode())
