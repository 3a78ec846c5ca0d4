"""Everything that a site sends and receives, under the standard names that all transports use."""

import heapq
import re
import unicodedata
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from typing import Literal, get_args
from urllib.parse import quote, unquote

from milops_rt.config.mqtt import TopicConfig
from milops_rt.errors import suggest
from milops_rt.site.model import Site
from milops_rt.telemetry.orders import links_to_hold
from milops_rt.telemetry.readings import SIGNALS, SWITCHES, Signal
from milops_rt.telemetry.tags import TAG_NAMES, tag_keys, unit_of

Request = Literal[
    "override",
    "tank_override",
    "link_override",
    "group_override",
    "node_override",
    "pause",
    "prices",
    "what_if",
    "peak",
]

Output = Literal["pump", "link", "plan", "status", "answer"]

Kind = Signal | Request | Output

REQUESTS: tuple[Request, ...] = get_args(Request)
NAMES: dict[Kind, str] = {
    **{signal: TAG_NAMES[signal] for signal in SIGNALS},
    "override": "pump/{}/override",
    "tank_override": "tank/{}/override",
    "link_override": "link/{}/override",
    "group_override": "group/{}/override",
    "node_override": "node/{}/override",
    "pause": "pause",
    "prices": "prices",
    "what_if": "what-if",
    "answer": "what-if/answer",
    "peak": "meter/{}/peak",
    "pump": "pump/{}/setpoint",
    "link": "link/{}/setpoint",
    "plan": "plan",
    "status": "status",
}
_MOST_COMPARED = 200
_RESERVED = re.compile(r"[/+#%\x00-\x1f\x7f-\x9f]")


def tag_name(kind: Kind, subject: str = "") -> str:
    """The standard topic, without the prefix. What MQTT reserves in an ID is percent-encoded."""
    return NAMES[kind].format(_RESERVED.sub(lambda found: quote(found[0], safe=""), subject))


@dataclass(frozen=True)
class Channel:
    """One thing that is sent or received, and where it travels."""

    name: str
    topic: str
    """The transport's own address for it, which messages to the user name."""
    kind: Kind
    subject: str
    config: TopicConfig


@dataclass(frozen=True)
class Tag(Channel):
    """A channel of telemetry."""

    signal: Signal
    unit_si: float
    """What 1 stands for after scale and offset, in SI units."""

    @property
    def is_switch(self) -> bool:
        return self.signal in SWITCHES


class Channels:
    """A site's channels by name. A transport gives those that it maps their own address."""

    def __init__(self, site: Site) -> None:
        self._site = site
        self._subjects = {
            tag_name(kind, subject): (kind, subject) for kind, subject in _subjects(site)
        }
        self.names = tuple(self._subjects)
        self._spellings = {
            _composed(NAMES[kind].format(subject)): name
            for name, (kind, subject) in self._subjects.items()
        } | {_composed(name): name for name in self.names}

    def name(self, spelling: str) -> str | None:
        """An ID may be spelt raw or percent-encoded, in either Unicode form."""
        known = self._spellings
        return known.get(_composed(spelling)) or known.get(_composed(unquote(spelling)))

    def hint(self, spelling: str) -> str:
        return suggest(spelling[:200], alike(spelling, self.names))

    def channel(self, name: str, topic: str = "", config: TopicConfig | None = None) -> Channel:
        kind, subject = self._subjects[name]
        topic, config = topic or name, config or TopicConfig()
        signal = next((signal for signal in SIGNALS if signal == kind), None)
        if signal is None:
            return Channel(name, topic, kind, subject, config)
        network = self._site.network
        unit_si = unit_of(network.units, signal)[1]
        if signal == "level" and config.percent:
            full_m = next(tank.max_level_m for tank in network.tanks if tank.id == subject)
            unit_si = full_m / 100
        return Tag(name, topic, kind, subject, config, signal, unit_si)


def _subjects(site: Site) -> Iterator[tuple[Kind, str]]:
    yield from tag_keys(site)
    for limits in site.pumps:
        yield from (("override", limits.id), ("pump", limits.id))
    yield from (("tank_override", tank.id) for tank in site.tanks)
    yield from (("link_override", link) for link in links_to_hold(site.network))
    yield from (("group_override", group.name) for group in site.groups if group.pumps)
    yield from (("node_override", junction.id) for junction in site.network.junctions)
    yield from (("peak", meter.name) for meter in site.meters if meter.charges)
    yield from (("link", link) for link in site.links)
    yield from (("pause", ""), ("prices", ""), ("plan", ""), ("status", ""))
    yield from (("what_if", ""), ("answer", ""))


def alike(topic: str, topics: Collection[str]) -> Collection[str]:
    """Those worth comparing with a mistyped one: a large network has too many to try them all."""
    if len(topics) <= _MOST_COMPARED:
        return topics
    letters = set(topic)
    return heapq.nsmallest(_MOST_COMPARED, topics, lambda other: len(letters ^ set(other)))


def _composed(text: str) -> str:
    return unicodedata.normalize("NFC", text)
