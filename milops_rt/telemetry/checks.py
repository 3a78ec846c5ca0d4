"""Checking readings, and keeping each tag's last good value."""

import math
from collections.abc import Mapping
from datetime import UTC, datetime, timedelta

from milops_rt.site.model import Site
from milops_rt.telemetry.readings import Reading, Rejection, Sample, Signal
from milops_rt.telemetry.tags import TagKey, TagLimits, site_tags

CLOCK_SKEW = timedelta(seconds=60)


class Telemetry:
    def __init__(self, site: Site, samples: dict[Signal, dict[str, Sample]]) -> None:
        self._config, self.tags = site.config.control, site_tags(site)
        self._max_age = timedelta(seconds=self._config.max_age_s)
        self._samples = samples
        self._unanchored: set[TagKey] = set()
        self.distrusted: frozenset[tuple[str, str]] = frozenset()
        """Meters that are stuck or drifting: their readings are kept, but are never `fresh`."""
        for signal, kept in samples.items():
            for subject in [subject for subject in kept if (signal, subject) not in self.tags]:
                del kept[subject]

    def is_current(self, reading: Reading, now: datetime) -> bool:
        """It is a good reading of the present, whatever its value."""
        tag = self.tags.get((reading.signal, reading.subject))
        sound = reading.good and not reading.lost and math.isfinite(reading.value)
        return tag is not None and sound and not self._check_time(tag, reading, now)

    def accept(self, reading: Reading, now: datetime, *, jumps: bool = False) -> Rejection | None:
        """Take the reading as its tag's value, or say why not. `jumps` is what the model thinks."""
        key = (reading.signal, reading.subject)
        if (tag := self.tags.get(key)) is None:
            return "unknown_tag"
        if reading.lost:
            if last := self.last(*key):
                last.lost, last.jump_time = True, None
            return "bad_quality"
        if rejection := _check_value(tag, reading) or self._check_time(tag, reading, now):
            return rejection
        time = now if reading.time is None else min(reading.time, now).astimezone(UTC)
        if last := self.last(*key):
            if time < min(last.jump_time or last.time, now):
                return "out_of_order"
            seconds = (time - last.time).total_seconds()
            jumps |= not tag.can_move(reading.value - last.value, seconds)
            if (
                jumps
                and key not in self._unanchored
                and not self._persists(tag, last, reading, time)
            ):
                return "jump"
        self._unanchored.discard(key)
        self._samples.setdefault(reading.signal, {})[reading.subject] = Sample(reading.value, time)
        return None

    def confirm_standing_jumps(self, now: datetime) -> None:
        """A tag that reports on change never repeats itself, so its silence confirms a jump."""
        for tank, last in self._samples.get("level", {}).items():
            on_change = self.tags["level", tank].on_change
            if on_change and last.jump_time and now - last.jump_time >= self._max_age / 4:
                self._samples["level"][tank] = Sample(last.jump_value, now)

    def believe_next_readings(self) -> None:
        """After a restart, a live reading outranks a stored one, however far apart they are."""
        self._unanchored = set(self.tags)

    def last(self, signal: Signal, subject: str) -> Sample | None:
        return self._samples.get(signal, {}).get(subject)

    def all_last(self, signal: Signal) -> Mapping[str, Sample]:
        return self._samples.get(signal, {})

    def fresh(self, signal: Signal, subject: str, now: datetime) -> Sample | None:
        """The current value, unless its meter is distrusted."""
        return None if (signal, subject) in self.distrusted else self.current(signal, subject, now)

    def current(self, signal: Signal, subject: str, now: datetime) -> Sample | None:
        """The last good value, unless it is stale. One that reports on change is as of now."""
        if (last := self.last(signal, subject)) is None or last.lost:
            return None
        if self.tags[signal, subject].on_change:
            return Sample(last.value, max(now, last.time))
        return last if now - last.time <= self._max_age else None

    def running(self, pump: str, now: datetime) -> bool | None:
        status = self.fresh("pump_status", pump, now)
        return None if status is None else bool(status.value)

    def available(self, pump: str) -> bool:
        """Silence never brings a pump back: it is out until it reports otherwise."""
        last = self.last("pump_available", pump)
        return last is None or bool(last.value)

    def ages_s(self, now: datetime) -> dict[TagKey, float]:
        return {
            (signal, subject): max((now - sample.time).total_seconds(), 0.0)
            for signal, samples in self._samples.items()
            for subject, sample in samples.items()
        }

    def _check_time(self, tag: TagLimits, reading: Reading, now: datetime) -> Rejection | None:
        takes_pump_out = reading.signal == "pump_available" and not reading.value
        if tag.on_change or takes_pump_out:  # it may never be sent again
            return None
        if reading.time is None:
            return "unknown_age"
        if reading.time - now > CLOCK_SKEW:
            return "future"
        return "stale" if now - reading.time > self._max_age else None

    def _persists(self, tag: TagLimits, last: Sample, reading: Reading, time: datetime) -> bool:
        change = reading.value - last.jump_value
        if last.jump_time is None or not tag.can_move(
            change, (time - last.jump_time).total_seconds()
        ):
            last.jump_count = 1
        elif change or time != last.jump_time:  # a message delivered twice is one reading
            last.jump_count += 1
        last.jump_value, last.jump_time = reading.value, time
        return last.jump_count >= self._config.jump_readings


def _check_value(tag: TagLimits, reading: Reading) -> Rejection | None:
    if not reading.good:
        return "bad_quality"
    if not math.isfinite(reading.value):
        return "not_finite"
    return None if tag.admits(reading.value) else "out_of_range"
