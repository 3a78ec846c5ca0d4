"""One spell in charge, on the connection that carries the will: claiming, setpoints and status."""

import asyncio
import math
import time
from collections.abc import Callable, Coroutine
from typing import Any, Protocol

from aiomqtt import MqttError

from milops_rt.limits.wording import local_time
from milops_rt.runtime import Clock, race, rest
from milops_rt.site.model import Site
from milops_rt.transports.interface import Exchange, Fault, Publication
from milops_rt.transports.mqtt.bulk import BulkSender
from milops_rt.transports.mqtt.connection import Client
from milops_rt.transports.mqtt.delivery import ECHO_WAIT_S, Delivery, Receipt
from milops_rt.transports.mqtt.encoding import setpoint_message, status_message
from milops_rt.transports.mqtt.leadership import Leadership
from milops_rt.transports.mqtt.topics import TopicMap
from milops_rt.transports.setpoint_json import switching_rank

_LOOK_EVERY_S = 0.5
_RETRY_S = 2.0

CommandTask = Callable[[Client], Coroutine[Any, Any, None]]
"""Commands on the same connection, and so only for as long as this controller is in charge."""


class Setting(Protocol):
    """What a reload can change under a commander."""

    site: Site
    topics: TopicMap


class Commander:
    def __init__(
        self,
        setting: Setting,
        client: Client,
        delivery: Delivery,
        leadership: Leadership,
        exchange: Exchange,
        clock: Clock,
    ) -> None:
        self._setting, self._client, self._delivery = setting, client, delivery
        self._leadership, self._exchange, self._clock = leadership, exchange, clock
        config, topics = setting.site.config.mqtt, setting.topics
        identifier = config.client_id and f"{config.client_id}-{leadership.instance}-plan"
        self._bulk = BulkSender(config, topics, exchange, clock, identifier)
        self._said: tuple[dict[str, Any], float] | None = None
        self._setpoints_due, self._status_due = asyncio.Event(), asyncio.Event()

    @property
    def faults(self) -> list[Fault]:
        faults = self._bulk.faults
        if self._leadership.since and not self._leadership.echoed:
            topic = self._setting.topics.topic("status")
            message = (
                f"{topic!r} does not come back from the broker, so a second controller would not "
                "be noticed. Let the controller's login write and read it."
            )
            faults = [Fault("subscription_refused", topic, message), *faults]
        return faults

    def wake(self, *, repeat_status: bool = False) -> None:
        if repeat_status:
            self._said = None
        self._setpoints_due.set()
        self._status_due.set()
        self._bulk.answer_due.set()

    async def claim(self) -> bool:
        """Two that start together both claim; the broker's order of delivery settles it."""
        leadership = self._leadership
        leadership.step_down()
        await self._delivery.prepare(self._client, self._setting.topics.commands)
        deadline_s = time.monotonic() + ECHO_WAIT_S
        outcome = await self._send_status()
        while not (leadership.echoed or leadership.rival) and time.monotonic() < deadline_s:
            await rest(self._status_due, _LOOK_EVERY_S)
        is_deaf = leadership.has_heard and not (leadership.echoed or leadership.rival)
        if is_deaf and outcome is Receipt.DELIVERED:
            raise MqttError("its messages have stopped arriving")
        if not leadership.rival:
            leadership.take_charge(self._clock.now())
            self._said = None
        return not leadership.rival

    async def run(self, command_tasks: list[CommandTask]) -> None:
        """Until another controller outranks this one."""
        await race(self._keep_reporting(), self._bulk.run(), self._command_in_turn(command_tasks))

    async def _command_in_turn(self, command_tasks: list[CommandTask]) -> None:
        """The last leader may go on writing to an OPC UA server until its lease has run out."""
        while self._setting.site.config.opcua and not self._leadership.lease.is_held:
            await rest(self._setpoints_due, _LOOK_EVERY_S)
        await race(self._keep_commanding(), *(task(self._client) for task in command_tasks))

    async def _keep_commanding(self) -> None:
        tried, retry_s = None, math.inf
        while not self._leadership.rival:
            publication = self._exchange.current()
            if publication and (publication is not tried or time.monotonic() > retry_s):
                is_taken = await self._send(publication)
                tried, retry_s = publication, math.inf if is_taken else time.monotonic() + _RETRY_S
                self._status_due.set()
            if publication and publication.plan:
                self._bulk.offer(publication.plan)
            await rest(self._setpoints_due, _LOOK_EVERY_S)

    async def _send(self, publication: Publication) -> bool:
        await self._bulk.catch_up()
        if self._leadership.rival or publication is not self._exchange.current():
            self._setpoints_due.set()
            return False
        site, topics = self._setting.site, self._setting.topics
        setpoints = sorted(publication.setpoints, key=switching_rank)
        messages = [setpoint_message(site, topics, setpoint) for setpoint in setpoints]
        outcomes = await asyncio.gather(*(self._delivery.send(self._client, m) for m in messages))
        if {Receipt.REFUSED, Receipt.TOO_LARGE} & {*outcomes}:
            return False
        self._exchange.confirm(publication, outcomes.count(Receipt.DELIVERED))
        return True

    async def _keep_reporting(self) -> None:
        while not self._leadership.rival:
            await self._send_status()
            await rest(self._status_due, min(_LOOK_EVERY_S, self._heartbeat_s / 4))

    @property
    def _heartbeat_s(self) -> float:
        """Writes to an OPC UA server rest on this status, so its lease sets the pace."""
        config = self._setting.site.config
        return min(config.mqtt.keepalive_s, config.opcua.heartbeat_s if config.opcua else math.inf)

    async def _send_status(self) -> Receipt | None:
        leadership, status = self._leadership, self._exchange.status()
        if self._said and self._said[0] == status and time.monotonic() < self._said[1]:
            return None
        if leadership.since and not (self._said and self._said[0] == status):
            await self._bulk.catch_up()
        if leadership.rival:
            return None
        self._said = status, time.monotonic() + self._heartbeat_s
        body = status | {
            "time": local_time(self._setting.site, self._clock.now()),
            "instance": leadership.instance,
            "in_charge_since": leadership.since,
            "heartbeat_s": self._heartbeat_s,
        }
        topic = self._setting.topics.topic("status")
        message = status_message(topic, body, self._delivery.limit_bytes(self._client, topic))
        leadership.note_said(message.payload.encode(), self._heartbeat_s)
        return await self._delivery.send(self._client, message)
