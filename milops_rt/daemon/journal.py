"""What goes into the event log, and which alarms have been acknowledged."""

from collections.abc import Sequence

from milops_rt.control.alarms import Alarm
from milops_rt.errors import InputError
from milops_rt.runtime import Clock
from milops_rt.store.events import Event, EventLog, Kind
from milops_rt.wording import plain


class Journal:
    def __init__(self, events: EventLog, clock: Clock) -> None:
        self.events, self._clock = events, clock
        self._alarms: dict[tuple[str, str], Alarm] = {}
        self.acknowledged: dict[tuple[str, str], str] = {}
        """Who has seen each alarm, for as long as it stands."""

    def record(
        self, kind: Kind, text: str, user: str | None = None, note: str | None = None
    ) -> None:
        self.events.add(Event(self._clock.now(), kind, plain(text, 2000), user, note))

    def watch(self, alarms: Sequence[Alarm]) -> None:
        """Record those that have come or gone since the last call."""
        were, self._alarms = self._alarms, {(a.name, a.subject): a for a in alarms}
        for key in sorted(self._alarms.keys() - were.keys()):
            self.record("alarm", f"{key[0]}: {self._alarms[key].message}")
        for key in sorted(were.keys() - self._alarms.keys()):
            self.record("cleared", f"{key[0]}: {were[key].message}")
            self.acknowledged = {k: user for k, user in self.acknowledged.items() if k != key}

    def acknowledge(self, name: str, subject: str, user: str, note: str | None) -> None:
        if not (alarm := self._alarms.get((name, subject))):
            raise InputError(f"No alarm {name!r} stands for {subject!r}. It may have cleared.")
        self.acknowledged = self.acknowledged | {(name, subject): user}
        self.record("acknowledged", f"{name}: {alarm.message}", user, note)
