"""The leader's whole state, as one line of text that any transport can take to a standby."""

import base64
import binascii
import json
import zlib
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime
from functools import reduce
from typing import Any, Self

from milops_rt.errors import InputError

LIMIT_BYTES = 64_000_000
_FORMAT = "milops-1"
_DISPENSABLE = (
    "memory.level_history",
    "memory.learned.rows",
    "forecasts.margins.errors",
    "memory.learned.spells",
    "memory.leaps",
    "forecasts.demand.inferred",
    "forecasts.demand.meters",
    "memory.residuals",
    "memory.age.pipes",
    "previous",
)
"""What a standby gathers again by itself, from the least useful to the most."""


@dataclass(frozen=True, eq=False)
class Handover:
    instance: str
    """The process that sent it."""
    origin: str
    """Its state folder, which outlasts the process."""
    time: datetime
    packed: str

    @classmethod
    def of(cls, state: Mapping[str, Any], instance: str, origin: str, time: datetime) -> Self:
        deflated = zlib.compress(json.dumps(state, separators=(",", ":")).encode())
        return cls(instance, origin, time, base64.b64encode(deflated).decode())

    @classmethod
    def parse(cls, text: str) -> Self | None:
        """Quick, since the state stays packed. None for anything that is not a handover."""
        try:
            form, instance, origin, time, packed = text.split(" ", 4)
            moment = datetime.fromisoformat(time)
        except ValueError:
            return None
        return cls(instance, origin, moment, packed) if form == _FORMAT and moment.tzinfo else None

    @property
    def text(self) -> str:
        return f"{_FORMAT} {self.instance} {self.origin} {self.time.isoformat()} {self.packed}"

    def state(self) -> dict[str, Any]:
        """Raises InputError."""
        try:
            inflated = zlib.decompressobj().decompress(base64.b64decode(self.packed), LIMIT_BYTES)
            return dict(json.loads(inflated))
        except (binascii.Error, zlib.error, ValueError, TypeError, RecursionError):
            raise InputError("It is cut short or damaged.") from None

    def cut_to(self, limit_bytes: int) -> Self:
        """Without as much of what is dispensable as it takes to fit. It may still be too long."""
        handover, state = self, self.state()
        for path in _DISPENSABLE:
            if len(handover.text) <= limit_bytes:
                break
            *parents, key = path.split(".")
            part = reduce(lambda table, name: table.get(name) or {}, parents, state)
            if part.get(key):
                part[key] = type(part[key])() if parents else None
                handover = self.of(state, self.instance, self.origin, self.time)
        return handover
