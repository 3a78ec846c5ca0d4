"""From a message on a topic to the channels that it carries."""

import asyncio
from collections.abc import Mapping

from milops_rt.runtime import rest
from milops_rt.site.model import Site
from milops_rt.transports.channels import Tag
from milops_rt.transports.interface import Exchange
from milops_rt.transports.mqtt.flood_limit import FloodLimit
from milops_rt.transports.mqtt.topics import TopicMap

_HOLD_S = 0.1
_TOO_MANY = "too many a second"


class Receiver:
    def __init__(self, site: Site, exchange: Exchange) -> None:
        self._exchange, self._messages = exchange, 0
        self._limit, self._flooded = FloodLimit(), asyncio.Event()
        self.elsewhere: Mapping[str, str] = {}
        """The readings that another transport brings, each with the table that says so."""
        self.reconfigure(site)

    def reconfigure(self, site: Site) -> None:
        self.topics, self._limit_bytes = TopicMap(site), site.config.mqtt.max_payload_bytes

    def receive(self, topic: str, payload: bytes, retained: bool) -> None:
        """Runs on the event loop for each message, so it never waits."""
        self._messages += 1
        if not (channels := self.topics.on_topic(topic)):
            return self._exchange.receive_unknown(topic, lambda: self.topics.hint(topic))
        if table := self.elsewhere.get(channels[0].name):
            return self._exchange.receive_unknown(topic, lambda: f"It is mapped in {table}.")
        # Where tags share a topic, a newer message may be about another tag.
        replaceable = len(channels) == 1 and isinstance(channels[0], Tag) and not retained
        small = len(payload) <= self._limit_bytes
        if replaceable and small and self._limit.holds(channels[0].topic, payload):
            self._flooded.set()
        else:
            self._exchange.receive(channels, payload, retained=retained)

    def has_read(self, messages: int) -> bool:
        """So many have arrived, and no reading is held back."""
        return self._messages >= messages and self._limit.is_empty

    async def release_held(self) -> None:
        while True:
            await rest(self._flooded)
            await asyncio.sleep(_HOLD_S)
            for topic, payloads, dropped in self._limit.release():
                if tags := [tag for tag in self.topics.on_topic(topic) if isinstance(tag, Tag)]:
                    if dropped:
                        self._exchange.count_rejected(tags[0], "superseded", _TOO_MANY, dropped)
                    for payload in payloads:
                        self._exchange.receive(tags, payload)
