"""What `check` reports."""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class Remark:
    severity: Literal["ok", "warning", "problem"]
    """A problem means that the controller cannot do its job; a warning, that it may do it badly."""
    text: str


def ok(text: str) -> Remark:
    return Remark("ok", text)


def warning(text: str) -> Remark:
    return Remark("warning", text)


def problem(text: str) -> Remark:
    return Remark("problem", text)
