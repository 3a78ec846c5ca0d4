"""An edge node on the broker: its will, its births, and the changes of its metrics."""

import asyncio
import contextlib
import itertools
from collections.abc import Callable, Iterator, Mapping
from datetime import datetime
from typing import Any

from aiomqtt import MqttError, Will

from milops_rt.config.mqtt import MqttConfig
from milops_rt.errors import InputError
from milops_rt.logs import RateLimitedLog
from milops_rt.runtime import race, rest
from milops_rt.transports.decoding.payloads import Rejected
from milops_rt.transports.mqtt.connection import Client, connect, explain_failure, keep_connected
from milops_rt.transports.sparkplug.listener import now_ms
from milops_rt.transports.sparkplug.payloads import Metric, Payload, decode, encode, signed
from milops_rt.transports.sparkplug.topics import (
    BD_SEQ,
    NAMESPACE,
    REBIRTH,
    SEQUENCE_LENGTH,
    Publisher,
    parse_topic,
)

Values = Mapping[Publisher, Mapping[str, tuple[str, Any]]]
"""For the node and each of its devices, every metric's data type and present value."""

_LOOK_EVERY_S = 1.0
_FAREWELL_WAIT_S = 1.0


def sequence_numbers() -> Iterator[int]:
    return itertools.cycle(range(SEQUENCE_LENGTH))


def on_the_wire(value: Any) -> Any:
    return round(value.timestamp() * 1000) if isinstance(value, datetime) else value


class EdgeNode:
    """Its metrics go by name. It waits for no primary host."""

    def __init__(
        self,
        config: MqttConfig,
        node: Publisher,
        values: Callable[[], Values],
        on_command: Callable[[Publisher, str, Any], None],
        next_bd_seq: Callable[[], int] | None = None,
    ) -> None:
        """`next_bd_seq` lets the count of its connections go on from an earlier node's."""
        self.config, self.node = config, node
        self._values, self._on_command = values, on_command
        self._next_bd_seq = next_bd_seq or itertools.count().__next__
        self._seqs = sequence_numbers()
        self._sent: Values = {}
        self._changed, self._log = asyncio.Event(), RateLimitedLog()
        self.failure: str | None = None

    def wake(self) -> None:
        self._changed.set()

    async def run(self) -> None:
        """Until cancelled, and then it publishes its death."""
        await keep_connected(self._live, self._on_failure)

    def _on_failure(self, error: Exception) -> None:
        self.failure = explain_failure(self.config, error)
        self._log.warning("lost", "edge_node_lost", node=str(self.node), detail=self.failure)

    async def _live(self) -> None:
        bd_seq = self._next_bd_seq() % SEQUENCE_LENGTH
        node, death = self.node, encode(Payload((Metric(BD_SEQ, "Int64", bd_seq),)))
        # One identifier for the node, so that its last life has ended before this one is born.
        identifier = f"{self.config.client_id or 'milops'}-{node.group}-{node.node}"
        will = Will(node.topic("DEATH"), death, qos=1, retain=False)
        async with connect(self.config, self._receive, identifier=identifier, will=will) as client:
            try:
                devices = f"{NAMESPACE}/{node.group}/DCMD/{node.node}/+"
                has_devices = any(source.device for source in self._values())
                filters = [node.topic("CMD"), *([devices] if has_devices else [])]
                if refused := await client.listen(filters, qos=1):
                    raise InputError(
                        f"the broker refuses a subscription to {refused[0]!r}. "
                        "Let this login read it, in the broker's access list."
                    )
                self._sent = {}
                await race(client.until_lost(), self._keep_reporting(client, bd_seq))
            finally:
                with contextlib.suppress(MqttError):  # the broker drops the will of one who leaves
                    await client.publish(will.topic, death, qos=1, timeout=_FAREWELL_WAIT_S)

    def _receive(self, topic: str, data: bytes, retained: bool) -> None:
        if retained or not (parsed := parse_topic(topic)):
            return
        try:
            metrics = decode(data).metrics
        except Rejected as error:
            return self._log.warning("command", "message_rejected", topic=topic, detail=str(error))
        for metric in metrics:
            if metric.name != REBIRTH:
                self._on_command(parsed[0], metric.name, signed(metric.value, metric.datatype))
            elif metric.value:
                self._sent = {}
        self.wake()

    async def _keep_reporting(self, client: Client, bd_seq: int) -> None:
        while True:
            values: Values = {self.node: {}, **self._values()}
            sent, self._sent = self._sent, values
            if _layout(values) != _layout(sent):
                await self._be_born(client, bd_seq, values)
            else:
                for source, metrics in values.items():
                    if changed := {n: m for n, m in metrics.items() if m != sent[source][n]}:
                        await self._publish(client, source.topic("DATA"), changed)
            await rest(self._changed, _LOOK_EVERY_S)

    async def _be_born(self, client: Client, bd_seq: int, values: Values) -> None:
        self._seqs = sequence_numbers()
        own = {BD_SEQ: ("Int64", bd_seq), REBIRTH: ("Boolean", False)}
        for source, metrics in values.items():
            declared = metrics if source.device else own | dict(metrics)
            await self._publish(client, source.topic("BIRTH"), declared)
        self.failure = None

    async def _publish(
        self, client: Client, topic: str, values: Mapping[str, tuple[str, Any]]
    ) -> None:
        time_ms = now_ms()
        metrics = [
            Metric(n, kind, on_the_wire(value), time_ms) for n, (kind, value) in values.items()
        ]
        await client.publish(topic, encode(Payload(tuple(metrics), time_ms, next(self._seqs))))


def _layout(values: Values) -> dict[Publisher, dict[str, str]]:
    return {source: {n: m[0] for n, m in metrics.items()} for source, metrics in values.items()}
