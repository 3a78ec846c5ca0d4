"""Listening to a broker for a while, to tell which of a site's tags arrive. It sends nothing."""

from collections.abc import Collection
from datetime import UTC, datetime

from milops_rt.runtime import until
from milops_rt.site.model import Site
from milops_rt.telemetry.readings import SIGNALS
from milops_rt.telemetry.tags import USUAL_SIGNALS
from milops_rt.transports.channels import Tag
from milops_rt.transports.decoding.payloads import Rejected, decode
from milops_rt.transports.decoding.readings import parse_reading
from milops_rt.transports.mqtt.connection import listen_for
from milops_rt.transports.mqtt.topics import TopicMap
from milops_rt.transports.tag_reports import TagReport, TagReports


def check_tags(
    site: Site, seconds: float = 10.0, elsewhere: Collection[str] = ()
) -> list[TagReport]:
    """One for each tag that is usual, mapped or heard, after `seconds` or once all are seen."""
    check = _TagCheck(site, elsewhere)
    listen_for(site, check.filters, check.receive, seconds, lambda _: until(check.is_complete))
    return list(check.reports.values())


class _TagCheck:
    def __init__(self, site: Site, elsewhere: Collection[str]) -> None:
        self._site, self._topics = site, TopicMap(site)
        self._elsewhere, self.filters = elsewhere, self._topics.filters(SIGNALS)
        self.reports = TagReports(site)
        for tag in self._topics.tags:
            is_expected = tag.signal in USUAL_SIGNALS or tag.config.model_fields_set
            if is_expected and tag.name not in elsewhere:
                self.reports.note(tag, "missing", "Nothing arrived.")

    def is_complete(self) -> bool:
        return all(report.state == "seen" for report in self.reports.values())

    def receive(self, topic: str, payload: bytes, retained: bool) -> None:
        site, now = self._site, datetime.now(UTC)
        for tag in self._topics.on_topic(topic):
            if not isinstance(tag, Tag) or self._seen(tag) or tag.name in self._elsewhere:
                continue
            try:
                document = decode(payload, site.config.mqtt.max_payload_bytes)
                reading = parse_reading(tag, document, now, site.clock.zone, retained=retained)
            except Rejected as rejected:
                self.reports.note(tag, "unreadable", f"Rejected: {rejected}.")
            else:
                self.reports.judge(tag, reading, now)

    def _seen(self, tag: Tag) -> bool:
        return tag.name in self.reports and self.reports[tag.name].state == "seen"
