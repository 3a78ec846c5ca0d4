"""A setpoint, and the log of those that the PLCs hold. Values are SI; times are aware."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from typing import Literal

from milops_rt.site.model import Site

Source = Literal["optimised", "previous_plan", "fallback"]


@dataclass(frozen=True)
class Setpoint:
    kind: Literal["pump", "link"]
    subject: str
    on: bool
    """Running, or open."""
    speed: float
    """A pump's, or the setting of a valve under `valves` in the file's units; else 0."""
    valid_from: datetime
    valid_until: datetime
    plan_id: str
    source: Source

    @classmethod
    def of(
        cls,
        site: Site,
        link: str,
        command: float,
        valid_from: datetime,
        valid_until: datetime,
        plan_id: str,
        source: Source,
    ) -> "Setpoint":
        terms = valid_from, valid_until, plan_id, source
        if link in site.links:
            return cls("link", link, command > 0, command * (link in site.valve_settings), *terms)
        return cls("pump", link, command > 0, command, *terms)

    @property
    def command(self) -> float:
        """As a schedule holds it."""
        return self.on * (self.speed if self.kind == "pump" else self.speed or 1.0)


class SetpointLog:
    def __init__(self, setpoints: list[Setpoint]) -> None:
        self._setpoints = setpoints

    def issue(self, setpoints: Iterable[Setpoint], now: datetime) -> None:
        """These replace the others from their own start on. Each link's come in order of time."""
        new = list(setpoints)
        begins = {setpoint.subject: setpoint.valid_from for setpoint in reversed(new)}
        first = min(begins.values(), default=now)
        kept = [
            replace(old, valid_until=min(old.valid_until, begins.get(old.subject, old.valid_until)))
            for old in self._setpoints
            if old.valid_from <= now or old.valid_from < first
        ]
        self._setpoints[:] = [s for s in (*kept, *new) if s.valid_from < s.valid_until]

    def forget_before(self, moment: datetime) -> None:
        self._setpoints[:] = [s for s in self._setpoints if s.valid_until > moment]

    def in_force(self, moment: datetime) -> dict[str, Setpoint]:
        return {s.subject: s for s in self._setpoints if s.valid_from <= moment < s.valid_until}

    def standing(self, now: datetime) -> list[Setpoint]:
        """Those in force, as from now, and those still to come."""
        later = (s for s in self._setpoints if s.valid_until > now)
        return [replace(s, valid_from=max(s.valid_from, now.replace(microsecond=0))) for s in later]

    def wanted(self, subject: str, moment: datetime, within: timedelta) -> set[bool]:
        """The states asked of a pump now, and those that are decided and begin `within` that."""
        return {
            s.on
            for s in self._setpoints
            if s.subject == subject and s.valid_from - within <= moment < s.valid_until
        }

    def next_switch(self, moment: datetime, before: datetime) -> datetime | None:
        """When a setpoint next begins, if that is `before` this."""
        return min(
            (s.valid_from for s in self._setpoints if moment < s.valid_from < before), default=None
        )

    def changes(self) -> set[datetime]:
        return {time for s in self._setpoints for time in (s.valid_from, s.valid_until)}
