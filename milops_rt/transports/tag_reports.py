"""What `check` has found of each tag, whatever the transport."""

from dataclasses import dataclass, replace
from datetime import UTC, datetime
from typing import Any, Literal

from milops_rt.site.model import Site
from milops_rt.telemetry.checks import CLOCK_SKEW, Telemetry
from milops_rt.telemetry.readings import Reading, Rejection
from milops_rt.telemetry.tags import unit_of
from milops_rt.transports.channels import Tag
from milops_rt.transports.decoding.payloads import Rejected
from milops_rt.transports.decoding.readings import in_si
from milops_rt.transports.tag_map import TagMap

TagState = Literal["seen", "stale", "missing", "unreadable", "writable", "unusable"]
_FINDINGS: dict[Rejection | None, tuple[TagState, str]] = {
    None: ("seen", "It arrived and is usable."),
    "stale": ("stale", "Measured {seconds:.0f} s ago, which is over control.max_age_s."),
    "unknown_age": ("stale", "Only a retained message, of unknown age."),
    "future": ("unreadable", "Its time is {seconds:.0f} s ahead. Check clocks and time zones."),
    "bad_quality": ("unreadable", "Its quality is bad."),
}
_IMPLAUSIBLE: tuple[TagState, str] = ("unreadable", "Out of range. Check its unit and scale.")


@dataclass(frozen=True)
class TagReport:
    name: str
    topic: str
    signal: str
    """Empty unless it is a reading."""
    subject: str
    required: bool
    """There is no plan without it."""
    state: TagState
    value: float | None
    """In the network file's units."""
    detail: str


class TagReports(dict[str, TagReport]):
    def __init__(self, site: Site) -> None:
        self._site, self._telemetry = site, Telemetry(site, {})

    def note(self, tag: Tag, state: TagState, detail: str, value: float | None = None) -> None:
        required = tag.signal == "level"
        self[tag.name] = TagReport(
            tag.name, tag.topic, tag.signal, tag.subject, required, state, value, detail
        )

    def judge(self, tag: Tag, reading: Reading, now: datetime) -> None:
        """By the controller's own checks, so that a tag seen here is one that it would use."""
        value = reading.value / unit_of(self._site.network.units, tag.signal)[1]
        age_s = (now - (reading.time or now)).total_seconds()
        state, detail = _FINDINGS.get(self._telemetry.accept(reading, now), _IMPLAUSIBLE)
        self.note(tag, state, detail.format(seconds=abs(age_s)), value if reading.good else None)

    def note_unusable(self, tags: TagMap[Any], name: str, why: str) -> None:
        self[name] = TagReport(
            name, name, "", "", False, "unusable", None, tags.describe(name, why)
        )

    def note_usable(
        self, tags: TagMap[Any], name: str, datatype: str, value: Any, measured: datetime | None
    ) -> None:
        """`value` is None where it is null or bad."""
        item, now = tags.item(name), datetime.now(UTC)
        if not isinstance(item, Tag):
            state: TagState = "writable" if name in tags.outputs else "seen"
            self[name] = TagReport(name, name, "", "", False, state, None, f"{datatype}.")
            return
        tag = replace(item, topic=name)
        try:
            number = 0.0 if value is None else in_si(tag, value)
        except Rejected as rejected:
            return self.note(tag, "unreadable", f"Rejected: {rejected}.")
        self.judge(tag, Reading(tag.signal, tag.subject, number, now, good=value is not None), now)
        if measured and measured - now > CLOCK_SKEW:
            ahead = f" Its source's clock is {(measured - now).total_seconds():.0f} s ahead."
            self[name] = replace(self[name], detail=self[name].detail + ahead)
