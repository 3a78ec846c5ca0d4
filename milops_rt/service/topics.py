"""Which topic carries what: the standard names under the prefix, or a site's own."""

import re
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal
from urllib.parse import quote, unquote

from paho.mqtt.client import topic_matches_sub

from milops_rt.config.loading import dotted
from milops_rt.config.service import TopicConfig
from milops_rt.control.messages import Signal
from milops_rt.errors import InputError, suggest
from milops_rt.site.model import Site

Request = Literal["override", "pause", "prices"]
Output = Literal["pump", "link", "plan", "status"]
Kind = Signal | Request | Output

SIGNALS: tuple[Signal, ...] = ("level", "demand", "pump_status", "pump_available", "pump_flow")
REQUESTS: tuple[Request, ...] = ("override", "pause", "prices")
NAMES: dict[Kind, str] = {
    "level": "tank/{}/level",
    "demand": "demand/{}",
    "pump_status": "pump/{}/status",
    "pump_available": "pump/{}/available",
    "pump_flow": "pump/{}/flow",
    "override": "pump/{}/override",
    "pause": "pause",
    "prices": "prices",
    "pump": "pump/{}/setpoint",
    "link": "link/{}/setpoint",
    "plan": "plan",
    "status": "status",
}
_BARE_FIELDS: dict[Kind, tuple[str, ...]] = {"pump": ("on", "speed"), "link": ("open",)}
_RESERVED = re.compile(r"[/+#%\x00-\x1f\x7f-\x9f]")


def tag_name(kind: Kind, subject: str = "") -> str:
    """The standard topic, without the prefix. What MQTT reserves in an ID is percent-encoded."""
    return NAMES[kind].format(_RESERVED.sub(lambda found: quote(found[0], safe=""), subject))


@dataclass(frozen=True)
class Channel:
    """One thing that is sent or received, and the topic that it travels on."""

    name: str
    topic: str
    kind: Kind
    subject: str
    config: TopicConfig


@dataclass(frozen=True)
class Tag(Channel):
    """A channel of telemetry."""

    signal: Signal
    unit_si: float
    """What 1 stands for after scale and offset, in metres or m³/s."""

    @property
    def is_switch(self) -> bool:
        return self.signal in ("pump_status", "pump_available")


class TopicMap:
    def __init__(self, site: Site) -> None:
        self._site = site
        self._prefix = site.config.mqtt.prefix
        subjects = {tag_name(kind, subject): (kind, subject) for kind, subject in _subjects(site)}
        self._spellings = {
            _composed(NAMES[kind].format(subject)): name
            for name, (kind, subject) in subjects.items()
        } | {_composed(name): name for name in subjects}
        configs = self._configs()
        self._channels = {
            name: self._channel(name, kind, subject, configs.get(name, TopicConfig()))
            for name, (kind, subject) in subjects.items()
        }
        self.tags = tuple(tag for tag in self._channels.values() if isinstance(tag, Tag))
        self._by_topic: dict[str, list[Channel]] = {}
        for channel in self._channels.values():
            self._check(channel)
            self._by_topic.setdefault(channel.topic, []).append(channel)

    def topic(self, name: str) -> str:
        return self._channels[name].topic

    def channel(self, kind: Kind, subject: str = "") -> Channel:
        return self._channels[tag_name(kind, subject)]

    def on_topic(self, topic: str) -> list[Channel]:
        """What a message carries. An ID may be spelt raw or encoded, in either Unicode form."""
        if channels := self._by_topic.get(topic):
            return channels
        if not topic.startswith(f"{self._prefix}/"):
            return []
        name = self._name(topic[len(self._prefix) + 1 :])
        return [self._channels[name]] if name and not self._channels[name].config.topic else []

    def filters(self, kinds: tuple[Kind, ...]) -> list[str]:
        """Subscriptions that do not overlap. Wildcards let a mistyped ID be reported."""
        wild = [f"{self._prefix}/{NAMES[kind].format('+')}" for kind in kinds if "{" in NAMES[kind]]
        exact = []
        for channel in self._channels.values():
            if channel.kind in kinds:
                exact.append(channel.topic)
                if not channel.config.topic and not set(channel.subject) & set("+#"):
                    exact.append(f"{self._prefix}/{NAMES[channel.kind].format(channel.subject)}")
        return wild + [
            topic
            for topic in dict.fromkeys(exact)
            if not any(topic_matches_sub(pattern, topic) for pattern in wild)
        ]

    def hint(self, topic: str) -> str:
        """For a topic that carries nothing known."""
        name = self._name(topic.removeprefix(f"{self._prefix}/"))
        if name:
            return f"It is mapped to {self.topic(name)!r}."
        return suggest(topic[:200], self._by_topic)

    def _name(self, spelling: str) -> str | None:
        known = self._spellings
        return known.get(_composed(spelling)) or known.get(_composed(unquote(spelling)))

    def _configs(self) -> dict[str, TopicConfig]:
        configs = {}
        for key, config in self._site.config.mqtt.topics.items():
            if (name := self._name(key.removeprefix(f"{self._prefix}/"))) is None:
                hint = suggest(key, dict.fromkeys(self._spellings.values()))
                raise self._error(key, f"this site has no such topic. {hint}")
            configs[name] = config
        return configs

    def _channel(self, name: str, kind: Kind, subject: str, config: TopicConfig) -> Channel:
        topic = config.topic or f"{self._prefix}/{name}"
        signal = next((signal for signal in SIGNALS if signal == kind), None)
        if signal is None:
            return Channel(name, topic, kind, subject, config)
        network = self._site.network
        unit_si = network.units.flow_m3s if signal in ("demand", "pump_flow") else 1.0
        if signal == "level":
            full_m = next(tank.max_level_m for tank in network.tanks if tank.id == subject)
            unit_si = full_m / 100 if config.percent else network.units.length_m
        return Tag(name, topic, kind, subject, config, signal, unit_si)

    def _check(self, channel: Channel) -> None:
        config = channel.config
        if unused := sorted(config.model_fields_set - _keys_of(channel.kind)):
            raise self._error(channel.name, f"{unused[0]} has no meaning here; remove it.")
        bare = _BARE_FIELDS.get(channel.kind)
        if bare and config.field and config.field not in bare:
            raise self._error(channel.name, f"field: {suggest(config.field, bare)}")
        for other in self._by_topic.get(channel.topic, []):
            both_read = isinstance(channel, Tag) and isinstance(other, Tag)
            if not both_read or config.field == other.config.field:
                remedy = "topic or field" if both_read else "topic"
                raise self._error(
                    channel.name if config.topic else other.name,
                    f"{other.name} and {channel.name} are both on {channel.topic!r}. "
                    f"Give each its own {remedy}.",
                )

    def _error(self, key: str, message: str) -> InputError:
        return InputError(f"{self._site.source}: {dotted(('mqtt', 'topics', key))}: {message}")


def _keys_of(kind: Kind) -> set[str]:
    if kind in SIGNALS:
        return set(TopicConfig.model_fields) - (set() if kind == "level" else {"percent"})
    if kind == "pump":
        return {"topic", "field", "scale", "offset"}
    return {"topic"} if kind in ("plan", "status", "prices") else {"topic", "field"}


def _subjects(site: Site) -> Iterator[tuple[Kind, str]]:
    yield from (("level", tank.id) for tank in site.tanks)
    yield from (("demand", zone) for zone in dict.fromkeys(["total", *site.config.demand.zones]))
    for pump in site.network.pumps:
        yield from ((signal, pump.id) for signal in SIGNALS if signal.startswith("pump_"))
    for limits in site.pumps:
        yield from (("override", limits.id), ("pump", limits.id))
    yield from (("link", link) for link in site.links)
    yield from (("pause", ""), ("prices", ""), ("plan", ""), ("status", ""))


def _composed(text: str) -> str:
    return unicodedata.normalize("NFC", text)
