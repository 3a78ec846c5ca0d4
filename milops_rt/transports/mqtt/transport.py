"""Staying connected to the broker, and commanding only when no other controller does.

One connection listens. A second, which carries the will, is opened to command: so a standby's
death does not mark the site offline, and a flood of readings does not delay a setpoint.
"""

import asyncio
import contextlib

import structlog
from aiomqtt import MqttError, Will

from milops_rt.logs import RateLimitedLog
from milops_rt.runtime import Clock, race, rest
from milops_rt.site.model import Site
from milops_rt.telemetry.readings import SIGNALS
from milops_rt.transports.channels import REQUESTS, Kind
from milops_rt.transports.interface import Exchange, LinkState
from milops_rt.transports.lease import LEASE_HEARTBEATS
from milops_rt.transports.mqtt.commander import Commander, CommandTask
from milops_rt.transports.mqtt.connection import (
    LONGEST_BACKOFF_S,
    Client,
    connect,
    explain_failure,
    keep_connected,
)
from milops_rt.transports.mqtt.delivery import Delivery
from milops_rt.transports.mqtt.encoding import offline_status
from milops_rt.transports.mqtt.handover_parts import HandoverParts, handover_filter
from milops_rt.transports.mqtt.leadership import Leadership
from milops_rt.transports.mqtt.receiver import Receiver
from milops_rt.transports.mqtt.subscriptions import DroppedOnOptional, Subscriptions

log = structlog.get_logger()

_RETAINED_WAIT_S = 0.1
_FAREWELL_WAIT_S = 1.0
_ESSENTIAL: tuple[Kind, ...] = (
    *("level", "demand", "pump_status", "pump_available", "pump_flow"),
    *("override", "pause", "prices"),
)
"""Do not add to these: a site's access list may be older than a topic."""


class MqttTransport:
    def __init__(self, site: Site, exchange: Exchange, clock: Clock) -> None:
        self.receiver = Receiver(site, exchange.inbox)
        self.site, self.topics, self._config = site, self.receiver.topics, site.config.mqtt
        self._exchange, self._clock = exchange, clock
        self.leadership = Leadership(instance=exchange.instance)
        self.command_tasks: list[CommandTask] = []
        self.commander: Commander | None = None
        self._failure: str | None = None
        self._may_decide = False
        self._is_connected = False
        self.delivery, self._subscriptions = Delivery(clock), Subscriptions()
        self._changed, self._renew = asyncio.Event(), asyncio.Event()
        self._log = RateLimitedLog()

    @property
    def state(self) -> LinkState:
        connected, rival = self._is_connected, self.leadership.rival
        faults = (
            # Only a standby needs the handover, and it has an alarm of its own.
            *(f for f in self._subscriptions.faults if f.subject != self._handovers),
            *self.delivery.faults(stop_control=True),
            *(self.commander.faults if self.commander else ()),
        )
        may_decide = self._may_decide and not rival
        return LinkState(connected, may_decide, self._failure, rival, faults, {"mqtt": connected})

    @property
    def _handovers(self) -> str:
        return handover_filter(self._config.prefix)

    def wake(self, *, repeat_status: bool = False) -> None:
        self._changed.set()
        if self.commander:
            self.commander.wake(repeat_status=repeat_status)

    def reconfigure(self, site: Site) -> None:
        """Reconnects only if the broker or the subscriptions differ, or one was given up."""
        self.receiver.reconfigure(site)
        inputs, old, new = (*SIGNALS, *REQUESTS), self.topics, self.receiver.topics
        differ = (new.filters(inputs), new.commands) != (old.filters(inputs), old.commands)
        if differ or site.config.mqtt != self._config or self._subscriptions.given_up:
            self.delivery, self._subscriptions = Delivery(self._clock), Subscriptions()
            self._renew.set()
        self.delivery.forget_faults()
        self.site, self.topics, self._config = site, new, site.config.mqtt

    async def run(self) -> None:
        longest_s = min(LONGEST_BACKOFF_S, self._config.keepalive_s)
        connected = keep_connected(self._connect, self._on_failure, self._renew, longest_s)
        await race(connected, self.receiver.release_held())

    async def _connect(self) -> None:
        try:
            with contextlib.suppress(DroppedOnOptional):
                await self._session()
        finally:
            self._is_connected = False

    def _on_failure(self, error: Exception) -> None:
        self._failure = explain_failure(self._config, error)
        self._log.warning(type(error).__name__, "broker_unreachable", detail=self._failure)

    async def _session(self) -> None:
        config, status_topic = self._config, self.topics.topic("status")
        handovers, parts = self._handovers, HandoverParts()

        def receive(topic: str, payload: bytes, retained: bool) -> None:
            if topic == status_topic:
                self.wake(repeat_status=self.leadership.hear(payload, config.keepalive_s))
            elif not topic.startswith(handovers[:-1]):
                self.receiver.receive(topic, payload, retained)
            elif text := parts.add(topic, payload):
                in_charge = bool(self.leadership.since) and not self.leadership.rival
                self._exchange.receive_handover(text, overtaken=in_charge and not retained)

        # A second controller with the same client_id must be able to look without evicting us.
        identifier = config.client_id and f"{config.client_id}-{self.leadership.instance}"
        async with connect(config, receive, identifier=identifier) as watcher:
            self.leadership.extend_patience(LEASE_HEARTBEATS * config.keepalive_s)
            subscriptions = self._subscriptions
            subscriptions.begin([status_topic, *self.topics.filters(_ESSENTIAL)])
            await subscriptions.add(watcher, [status_topic, *self.topics.filters(REQUESTS)], qos=1)
            await subscriptions.add(watcher, [handovers], qos=1)
            await subscriptions.add(watcher, self.topics.filters(SIGNALS), qos=0)
            await asyncio.sleep(_RETAINED_WAIT_S)
            await race(
                watcher.until_lost(), subscriptions.retry(watcher), self._take_turns(status_topic)
            )

    async def _take_turns(self, status_topic: str) -> None:
        config, leadership = self._config, self.leadership
        last_words = offline_status(leadership.instance, "connection lost")
        will = Will(status_topic, last_words, qos=1, retain=True)
        while True:
            await self._stand_by()
            await self._evict_silent_rival()
            identifier, delivery = self._identifier(leadership.instance), self.delivery
            async with connect(config, delivery.hear, identifier=identifier, will=will) as client:
                self.commander = commander = Commander(
                    self, client, delivery, leadership, self._exchange, self._clock
                )
                try:
                    self._note_connected()
                    await race(client.until_lost(), self._command(commander))
                finally:
                    self.commander = None
                    leadership.step_down()
                    if not leadership.rival:
                        await self._say_farewell(client, status_topic)

    async def _command(self, commander: Commander) -> None:
        if await commander.claim():
            self._may_decide = True
            self._exchange.note_in_charge()
            await commander.run(self.command_tasks)

    def _identifier(self, instance: str) -> str:
        return self._config.client_id or f"milops-{instance}"

    async def _evict_silent_rival(self) -> None:
        """A broker closes a connection whose identifier is taken. So nothing that a cut-off leader
        has written to its socket can arrive once the partition heals."""
        rival = self.leadership.silent_rival
        if rival and rival.isalnum() and not self._config.client_id:
            async with connect(self._config, lambda *_: None, identifier=self._identifier(rival)):
                pass

    def _note_connected(self) -> None:
        if not self._is_connected:
            self._is_connected, self._failure = True, None
            self._exchange.note_connected("mqtt")
            self._log = RateLimitedLog()
            log.info("broker_connected", host=self._config.host, port=self._config.port)

    async def _stand_by(self) -> None:
        if self.leadership.rival:
            self._may_decide = False
            self.delivery.forget_faults()
            self._note_connected()
            log.error("second_controller", other=self.leadership.rival, prefix=self._config.prefix)
        while self.leadership.rival:
            await rest(self._changed, 0.5)

    async def _say_farewell(self, client: Client, topic: str) -> None:
        """The broker drops the will when a client leaves in good order."""
        farewell = offline_status(self.leadership.instance, "stopped")
        with contextlib.suppress(MqttError):
            await client.publish(topic, farewell, qos=1, retain=True, timeout=_FAREWELL_WAIT_S)
