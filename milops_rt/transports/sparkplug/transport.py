"""Readings from other edge nodes, setpoints to them as commands, and the controller's own node."""

import asyncio
import math
import time
from collections.abc import Mapping
from typing import Any

from milops_rt.logs import RateLimitedLog
from milops_rt.runtime import Clock, race, rest
from milops_rt.site.model import Site
from milops_rt.transports.channels import REQUESTS, Channel, Channels, tag_name
from milops_rt.transports.data_types import WrongType, convert, datatype_for
from milops_rt.transports.interface import Exchange, Fault, LinkState
from milops_rt.transports.live_values import LiveValues
from milops_rt.transports.mqtt.connection import Client, connect, explain_failure, keep_connected
from milops_rt.transports.mqtt.subscriptions import Subscriptions
from milops_rt.transports.setpoint_json import setpoint_json
from milops_rt.transports.sparkplug.edge_node import EdgeNode, Values, on_the_wire
from milops_rt.transports.sparkplug.host import Declared
from milops_rt.transports.sparkplug.listener import HostListener, node_filter, now_ms
from milops_rt.transports.sparkplug.metrics import SiteMetrics
from milops_rt.transports.sparkplug.payloads import Payload, encode
from milops_rt.transports.sparkplug.topics import Publisher
from milops_rt.transports.tag_map import ANSWER, HEARTBEAT, outputs_of
from milops_rt.transports.tag_writer import TagWriter

_BIRTH_WAIT_S = 5.0
_ECHO_WAIT_S = 10.0
_UNCONFIRMED = (
    "the edge node has not reported the value that it was sent. Make the metric writable there, "
    "and let the controller's login write "
)


class OwnMetrics:
    """Of the controller's edge node: its status, its setpoints, and its orders."""

    def __init__(self, site: Site, node: Publisher, exchange: Exchange) -> None:
        self._site, self._node, self._exchange = site, node, exchange
        self._channels = Channels(site)
        self._outputs = [
            (output, datatype_for(output.example))
            for output in outputs_of(site).values()
            if output.field and output.name != output.message
        ]
        # Any pipe or node can be given an order, but a birth that declared them all would be huge.
        pipes = {pipe for pipe in site.network.links if pipe not in site.commanded}
        self._orders = {
            channel.name: ""
            for channel in map(self._channels.channel, self._channels.names)
            if channel.kind in REQUESTS and not _is_undeclared(channel, pipes)
        }

    def values(self) -> Values:
        """A setpoint's fields are null while none is in force."""
        payloads, publication = {"status": self._exchange.status()}, self._exchange.current()
        for setpoint in publication.setpoints if publication else ():
            name = tag_name(setpoint.kind, setpoint.subject)
            payloads[name] = setpoint_json(self._site, setpoint)
        metrics: dict[str, tuple[str, Any]] = {n: ("String", v) for n, v in self._orders.items()}
        answers = self._exchange.answers()
        metrics[ANSWER] = "String", convert(answers[-1], "String") if answers else None
        for output, datatype in self._outputs:
            value = output.value(payloads.get(output.message, {}))
            metrics[output.name] = datatype, None if value is None else convert(value, datatype)
        return {self._node: metrics}

    def on_command(self, _source: Publisher, metric: str, value: Any) -> None:
        name = self._channels.name(metric)
        if not name or (channel := self._channels.channel(name)).kind not in REQUESTS:
            return self._exchange.inbox.receive_unknown(
                metric, lambda: "Only orders can be written."
            )
        self._exchange.inbox.receive([channel], str(value).encode())
        if name in self._orders and channel.kind != "prices":
            self._orders[name] = str(value)[:200]


def _is_undeclared(channel: Channel, links: set[str]) -> bool:
    is_link = channel.name.startswith("link/")
    return channel.kind == "node_override" or (is_link and channel.subject in links)


class SparkplugTransport:
    """Also the `Observer` of its host, and the `TagServer` of its writer. `command` must run on the
    connection of the controller that is in charge of the broker's prefix."""

    is_atomic = True

    def __init__(self, site: Site, exchange: Exchange, clock: Clock) -> None:
        self._exchange, self._clock = exchange, clock
        self._listener = HostListener(self)
        self._site, self._metrics = site, SiteMetrics(site, self._listener.host)
        self._values = LiveValues(
            exchange.inbox, clock, site.config.control.max_age_s, self._is_doubtful
        )
        self._subscriptions, self._expected_by_s = Subscriptions(), math.inf
        self._client: Client | None = None
        self._writer: TagWriter | None = None
        self._edge: EdgeNode | None = None
        self._renew, self._recommand, self._reported = (asyncio.Event() for _ in range(3))
        self._beat_reported: Any = None
        self._beat_due_s = math.inf
        """By when the node must have reported a change of the heartbeat."""
        self._log = RateLimitedLog()

    @property
    def state(self) -> LinkState:
        faults = [*self._subscriptions.faults, *self._metrics.faults(self._expected_by_s)]
        if self._writer:
            faults += [f for f in self._writer.faults if not self._metrics.problem(f.subject)]
        if self._edge and self._edge.failure:
            message = f"the controller's edge node is not online: {self._edge.failure}"
            faults.append(Fault("edge_node_down", str(self._edge.node), message, False))
        return LinkState(connected=True, may_decide=True, faults=tuple(faults))

    def wake(self) -> None:
        for part in (self._writer, self._edge):
            if part:
                part.wake()

    def reconfigure(self, site: Site) -> None:
        self._listener.host.forget_all()
        self._site, self._metrics = site, SiteMetrics(site, self._listener.host)
        self._writer, self._expected_by_s = None, math.inf
        self._values.reconfigure(site.config.control.max_age_s)
        self._renew.set()
        self._recommand.set()

    async def run(self) -> None:
        await race(keep_connected(self._listen, self._on_failure, self._renew), self._values.run())

    async def command(self, client: Client) -> None:
        self._client = client
        try:
            while True:
                self._recommand.clear()
                config, site = self._metrics.config, self._site
                node = Publisher(config.group, config.node)
                own = OwnMetrics(site, node, self._exchange)
                self._edge = EdgeNode(
                    site.config.mqtt, node, own.values, own.on_command, self._exchange.next_bd_seq
                )
                self._writer = TagWriter(
                    self._metrics.tags, self, self._exchange, self._clock, config.heartbeat_s
                )
                await race(self._writer.run(), self._edge.run(), rest(self._recommand))
        finally:
            self._client = self._writer = self._edge = None

    def on_value(self, source: Publisher, metric: Declared, *, at_birth: bool) -> None:
        for name in self._metrics.named(source, metric.name):
            if (channel := self._metrics.tags.inputs.get(name)) is None:
                self._reported.set()
                if name == HEARTBEAT and (at_birth or metric.value != self._beat_reported):
                    self._beat_reported, self._beat_due_s = metric.value, math.inf
            elif metric.value is not None:
                self._values.take(channel, metric.value, metric.time, at_birth)
            else:
                self._values.lose(channel, "the metric is null, or its quality is bad")

    def on_birth(self, source: Publisher) -> None:
        self._metrics.review(source)
        if self._writer:
            self._writer.repeat()

    def on_loss(self, source: Publisher) -> None:
        for name in self._metrics.of(source):
            if channel := self._metrics.tags.inputs.get(name):
                self._values.lose(channel)
        self._metrics.note_loss(source)

    def refusal(self, name: str, value: Any) -> str | None:
        if problem := self._metrics.problem(name):
            return problem
        try:
            self._typed(name, value)
        except WrongType as error:
            return str(error)
        return None

    async def write(self, values: Mapping[str, Any]) -> dict[str, str]:
        """A command has no answer, so a setpoint counts once its node reports the new value."""
        assert self._client
        typed = {name: self._typed(name, value) for name, value in values.items()}
        commands: dict[Publisher, list[Any]] = {}
        for name, value in typed.items():
            command = self._metrics.declared(name).command(value, now_ms())
            commands.setdefault(self._metrics.source(name), []).append(command)
        if HEARTBEAT in typed:  # the next beat does not wait for this one's echo
            self._beat_due_s = min(self._beat_due_s, time.monotonic() + _ECHO_WAIT_S)
        for source, metrics in commands.items():
            payload = encode(Payload(tuple(metrics), now_ms()))
            await self._client.publish(source.topic("CMD"), payload)
        outputs = self._metrics.tags.outputs
        awaited = {n: v for n, v in typed.items() if outputs[n].commands and n != HEARTBEAT}
        deadline_s, publication = time.monotonic() + _ECHO_WAIT_S, self._exchange.current()
        while awaited := {n: v for n, v in awaited.items() if not self._metrics.reports(n, v)}:
            if time.monotonic() > deadline_s or publication is not self._exchange.current():
                break
            await rest(self._reported, 0.1)
        silent = [HEARTBEAT] if HEARTBEAT in typed and time.monotonic() > self._beat_due_s else []
        return {n: _UNCONFIRMED + self._metrics.source(n).topic("CMD") for n in (*awaited, *silent)}

    def _typed(self, name: str, value: Any) -> Any:
        datatype = self._metrics.declared(name).datatype
        return on_the_wire(self._metrics.tags.outputs[name].typed(value, datatype))

    def _is_doubtful(self, name: str) -> bool:
        return self._listener.host.is_doubtful(self._metrics.source(name))

    def _on_failure(self, error: Exception) -> None:
        self._listener.host.forget_all()
        detail = explain_failure(self._site.config.mqtt, error)
        self._log.warning("lost", "sparkplug_unreachable", detail=detail)

    async def _listen(self) -> None:
        config, nodes = self._site.config.mqtt, self._metrics.nodes
        identifier = config.client_id and f"{config.client_id}-{self._exchange.instance}-host"
        async with connect(config, self._listener.receive, identifier=identifier) as client:
            filters = [node_filter(node) for node in nodes]
            (subscriptions := self._subscriptions).begin(filters)
            await subscriptions.add(client, filters, qos=1)
            self._expected_by_s = min(self._expected_by_s, time.monotonic() + _BIRTH_WAIT_S)
            await race(
                client.until_lost(),
                subscriptions.retry(client),
                self._listener.ask_for_births(client, nodes),
            )
