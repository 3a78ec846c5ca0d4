"""The clocks of RTUs and gateways, as the stamps on live readings show them."""

from dataclasses import replace
from datetime import datetime, timedelta

from milops_rt.telemetry.checks import CLOCK_SKEW
from milops_rt.telemetry.readings import SWITCHES, Reading

_REMEMBERED = timedelta(hours=1)
"""A tag that seldom changes would not show for days that its clock has been mended."""
_MOST_NAMED = 3


class SourceClocks:
    def __init__(self) -> None:
        self._stamps: dict[str, datetime] = {}
        self._wrong: dict[str, tuple[timedelta, datetime]] = {}
        """By tag: how far ahead its stamp was, and when."""

    def check(self, tag: str, stamp: datetime, now: datetime, max_age: timedelta) -> None:
        if -max_age <= stamp - now <= CLOCK_SKEW:
            self._wrong.pop(tag, None)
        else:
            self._wrong[tag] = stamp - now, now

    def redated(self, tag: str, reading: Reading, now: datetime, max_age: timedelta) -> Reading:
        """A live message may be history that a gateway has stored, so its stamp mostly stands.

        But one from a fast clock is no history, and a pump's availability may not be sent again.
        """
        if (stamp := reading.time) is None:
            return reading
        self.check(tag, stamp, now, max_age)
        is_newest = stamp >= self._stamps.get(tag, stamp)
        if is_newest:
            self._stamps[tag] = min(stamp, now)
        is_fast = now < stamp and (stamp - now <= max_age or reading.signal in SWITCHES)
        is_present = is_fast or (reading.signal == "pump_available" and is_newest)
        return replace(reading, time=now) if is_present else reading

    def complaint(self, now: datetime) -> str | None:
        wrong = [
            f"{tag} is stamped {abs(ahead.total_seconds()) / 60:.1f} min "
            + ("ahead" if ahead.total_seconds() > 0 else "behind")
            for tag, (ahead, seen) in list(self._wrong.items())
            if abs(now - seen) < _REMEMBERED
        ]
        if not wrong:
            return None
        more = f", and {len(wrong) - _MOST_NAMED} more are off" if wrong[_MOST_NAMED:] else ""
        return (
            f"{', '.join(wrong[:_MOST_NAMED])}{more}. Check the clock and time zone of the source "
            "and of this machine, and whether readings are held up on the way."
        )
