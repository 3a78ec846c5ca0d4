"""Which topic carries what: the standard names under the prefix, or a site's own."""

from paho.mqtt.client import topic_matches_sub

from milops_rt.config.loading import dotted
from milops_rt.config.mqtt import TopicConfig
from milops_rt.errors import InputError, suggest
from milops_rt.site.model import Site
from milops_rt.telemetry.readings import SIGNALS
from milops_rt.transports.channels import (
    NAMES,
    REQUESTS,
    Channel,
    Channels,
    Kind,
    Tag,
    alike,
    tag_name,
)

_BARE_FIELDS: dict[Kind, tuple[str, ...]] = {"pump": ("on", "speed"), "link": ("open", "setting")}


class TopicMap:
    def __init__(self, site: Site) -> None:
        self._site = site
        self._prefix = site.config.mqtt.prefix
        self._standard = standard = Channels(site)
        configs = dict.fromkeys(standard.names, TopicConfig()) | self._configs()
        self._channels = {
            name: standard.channel(name, config.topic or f"{self._prefix}/{name}", config)
            for name, config in configs.items()
        }
        self.tags = tuple(tag for tag in self._channels.values() if isinstance(tag, Tag))
        self.remapped = [tag.name for tag in self.tags if tag.config.model_fields_set]
        self._by_topic: dict[str, list[Channel]] = {}
        for channel in self._channels.values():
            self._check(channel)
            self._by_topic.setdefault(channel.topic, []).append(channel)

    @property
    def commands(self) -> list[str]:
        """The topics of the setpoints and the status."""
        others = (*SIGNALS, *REQUESTS, "plan", "answer")
        return [channel.topic for channel in self._channels.values() if channel.kind not in others]

    def topic(self, name: str) -> str:
        return self._channels[name].topic

    def channel(self, kind: Kind, subject: str = "") -> Channel:
        return self._channels[tag_name(kind, subject)]

    def on_topic(self, topic: str) -> list[Channel]:
        """What a message carries."""
        if channels := self._by_topic.get(topic):
            return channels
        if not topic.startswith(f"{self._prefix}/"):
            return []
        name = self._standard.name(topic[len(self._prefix) + 1 :])
        return [self._channels[name]] if name and not self._channels[name].config.topic else []

    def filters(self, kinds: tuple[Kind, ...]) -> list[str]:
        """Subscriptions that do not overlap. Wildcards let a mistyped ID be reported."""
        wild = [f"{self._prefix}/{NAMES[kind].format('+')}" for kind in kinds if "{" in NAMES[kind]]
        exact = []
        for channel in self._channels.values():
            standard = not channel.config.topic
            under_wildcard = standard and channel.subject and "/" not in channel.subject
            if channel.kind in kinds and not under_wildcard:
                exact.append(channel.topic)
                if standard and not set(channel.subject) & set("+#"):
                    exact.append(f"{self._prefix}/{NAMES[channel.kind].format(channel.subject)}")
        return wild + [
            topic
            for topic in dict.fromkeys(exact)
            if not any(topic_matches_sub(pattern, topic) for pattern in wild)
        ]

    def hint(self, topic: str) -> str:
        """For a topic that carries nothing known."""
        name = self._standard.name(topic.removeprefix(f"{self._prefix}/"))
        if name:
            return f"It is mapped to {self.topic(name)!r}."
        return suggest(topic[:200], alike(topic, self._by_topic))

    def _configs(self) -> dict[str, TopicConfig]:
        configs = {}
        for key, config in self._site.config.mqtt.topics.items():
            if (name := self._standard.name(key.removeprefix(f"{self._prefix}/"))) is None:
                hint = self._standard.hint(key)
                raise self._error(key, f"this site has no such topic. {hint}")
            configs[name] = config
        return configs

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
    return (
        {"topic"}
        if kind in ("plan", "status", "prices", "what_if", "answer")
        else {"topic", "field"}
    )
