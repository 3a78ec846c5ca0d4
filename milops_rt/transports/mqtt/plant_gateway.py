"""The plant's side of MQTT, as a SCADA gateway would have it: readings out, setpoints in."""

import asyncio
import json
from collections.abc import Iterable, Sequence
from datetime import datetime
from typing import Any

import structlog

from milops_rt.guard.setpoints import Setpoint
from milops_rt.logs import RateLimitedLog
from milops_rt.runtime import Clock, race, rest
from milops_rt.site.model import Site
from milops_rt.telemetry.readings import Reading
from milops_rt.transports.channels import Channel
from milops_rt.transports.decoding.payloads import Rejected, decode, number
from milops_rt.transports.mqtt.connection import Client, connect, explain_failure, keep_connected
from milops_rt.transports.mqtt.topics import TopicMap
from milops_rt.transports.setpoint_json import read_setpoint

log = structlog.get_logger()


class Gateway:
    """Uses the site's own topics, fields and scales where the configuration has them."""

    def __init__(self, site: Site, clock: Clock) -> None:
        self._site, self._clock, self._topics = site, clock, TopicMap(site)
        self._tags = {(tag.signal, tag.subject): tag for tag in self._topics.tags}
        self._arrived: list[Setpoint] = []
        self._log = RateLimitedLog()
        self.filters = self._topics.filters(("pump", "link"))
        self.messages_sent = self.setpoints_received = 0

    async def send(self, client: Client, readings: Iterable[Reading]) -> None:
        for topic, document in self.documents(readings).items():
            await client.publish(topic, json.dumps(document))
            self.messages_sent += 1

    def documents(self, readings: Iterable[Reading]) -> dict[str, dict[str, Any]]:
        """The JSON for each topic."""
        documents: dict[str, dict[str, Any]] = {}
        for reading in readings:
            tag = self._tags[reading.signal, reading.subject]
            config, document = tag.config, documents.setdefault(tag.topic, {})
            value = (reading.value / tag.unit_si - config.offset) / config.scale
            _put(document, config.field or "value", value)
            if reading.time:
                _put(document, config.time_field or "ts", reading.time.isoformat())
            _put(document, config.quality_field or "quality", "good" if reading.good else "bad")
        return documents

    def receive(self, topic: str, payload: bytes, _retained: bool) -> None:
        for channel in self._topics.on_topic(topic):
            if channel.kind in ("pump", "link"):
                self.setpoints_received += 1
                try:
                    self._arrived.append(self._setpoint(channel, payload, self._clock.now()))
                except Rejected as error:
                    self._log.warning(
                        channel.name, "setpoint_rejected", topic=topic, detail=str(error)
                    )

    def take_setpoints(self) -> list[Setpoint]:
        arrived, self._arrived = self._arrived, []
        return arrived

    def _setpoint(self, channel: Channel, payload: bytes, now: datetime) -> Setpoint:
        site, config = self._site, channel.config
        body = decode(payload, site.config.mqtt.max_payload_bytes)
        if config.field:
            body = {config.field: number(body)}
        if not isinstance(body, dict):
            raise Rejected("wrong_type", "a setpoint is an object")
        if body.get("speed"):
            body["speed"] = (number(body["speed"]) - config.offset) / config.scale
        return read_setpoint(site, channel, body, now)


class LiveGateway(Gateway):
    """With a connection of its own."""

    def __init__(self, site: Site, clock: Clock) -> None:
        super().__init__(site, clock)
        self.has_connected = False
        self._readings: Sequence[Reading] = ()
        self._due = asyncio.Event()

    def offer(self, readings: Sequence[Reading]) -> None:
        self._readings = readings
        self._due.set()

    async def run(self) -> None:
        await keep_connected(self._session, self._on_failure)

    async def _session(self) -> None:
        config = self._site.config.mqtt
        async with connect(config, self.receive) as client:
            if refused := await client.listen(self.filters, qos=1):
                log.error("subscription_refused", topics=refused)
            log.info("broker_connected", host=config.host, port=config.port)
            self.has_connected = True
            await race(client.until_lost(), self._keep_sending(client))

    def _on_failure(self, error: Exception) -> None:
        detail = explain_failure(self._site.config.mqtt, error)
        self._log.warning(type(error).__name__, "broker_unreachable", detail=detail)

    async def _keep_sending(self, client: Client) -> None:
        while True:
            await self.send(client, self._readings)
            await rest(self._due)


def _put(document: dict[str, Any], path: str, value: Any) -> None:
    *parents, key = path.split(".")
    for parent in parents:
        document = document.setdefault(parent, {})
    document[key] = value
