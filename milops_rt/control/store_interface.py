"""What the controller asks of its store."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any, Protocol

from milops_rt.control.decision import Decision
from milops_rt.control.fallback import Inputs
from milops_rt.site.model import Site
from milops_rt.telemetry.orders import Override
from milops_rt.telemetry.readings import SWITCHES, Reading
from milops_rt.telemetry.tags import TagKey

_MOST_WAITING = 50_000


@dataclass(frozen=True, eq=False)
class StoreEntry:
    """What has happened since the last one, and the state that it led to."""

    time: datetime
    site: Site
    state: Mapping[str, Any]
    readings: Sequence[Reading] = ()
    orders: Sequence[Override] = ()
    decision: Decision | None = None
    inputs: Inputs | None = None
    """None when the decision was to give no plan."""


class StateStore(Protocol):
    @property
    def fault(self) -> str | None:
        """What is wrong with the store, while it is."""

    def last_state(self) -> Mapping[str, Any] | None:
        """The state in the last entry that was written."""

    def write(self, entry: StoreEntry) -> None:
        """All of the entry or none of it. A failure sets `fault`, and never raises."""


@dataclass
class ReadingBuffer:
    """Readings on their way to the store: one a minute for each tag, and every switch."""

    _waiting: list[Reading] = field(default_factory=list)
    _last: dict[TagKey, tuple[float, float]] = field(default_factory=dict)

    def add(self, reading: Reading, now: datetime) -> None:
        key, time = (reading.signal, reading.subject), reading.time or now
        is_switch = reading.signal in SWITCHES
        mark = (time.timestamp() // 60, reading.value if is_switch else 0.0)
        if self._last.get(key) != mark and len(self._waiting) < _MOST_WAITING:
            self._last[key] = mark
            self._waiting.append(Reading(*key, reading.value, time))

    def __bool__(self) -> bool:
        return bool(self._waiting)

    def take(self) -> list[Reading]:
        taken, self._waiting = self._waiting, []
        return taken
