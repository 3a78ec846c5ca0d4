"""The real daemon, a simulated plant and an embedded broker, talking MQTT on a fast clock."""

import asyncio
import contextlib
import logging
import secrets
import socket
import tempfile
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator
from dataclasses import replace
from datetime import datetime, timedelta
from pathlib import Path

from amqtt.broker import Broker

from milops_rt.config.http import is_loopback
from milops_rt.config.mqtt import MqttConfig
from milops_rt.control.timetable import RELEASE, Timetable
from milops_rt.daemon.daemon import Daemon, prepare
from milops_rt.daemon.systemd import Notifier
from milops_rt.reporting.saving import Saving, compare
from milops_rt.runtime import SteppedClock, race, stop_signal, until
from milops_rt.simulation.plant import Plant
from milops_rt.simulation.replay import run_baseline
from milops_rt.site.model import Site
from milops_rt.transports.mqtt.connection import Client, connect
from milops_rt.transports.mqtt.plant_gateway import Gateway
from milops_rt.web.users import set_account

LOOPBACK = "127.0.0.1"
_READING_INTERVAL = timedelta(minutes=15)


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind((LOOPBACK, 0))
        return int(probe.getsockname()[1])


@contextlib.asynccontextmanager
async def embedded_broker(port: int) -> AsyncIterator[None]:
    """MQTT 3.1.1 on loopback, open to anyone there."""
    for chatty in ("amqtt", "transitions"):
        logging.getLogger(chatty).setLevel(logging.CRITICAL)
    broker = Broker(
        {
            "listeners": {"default": {"type": "tcp", "bind": f"{LOOPBACK}:{port}"}},
            "plugins": {
                "amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True}
            },
        }
    )
    await broker.start()
    try:
        yield
    finally:
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(broker.shutdown(), 2)


class Demo:
    """The clock moves only when both ends have heard each other, so a slow machine takes longer
    and gets the same day."""

    _client: Client

    def __init__(self, site: Site, clock: SteppedClock, daemon: Daemon) -> None:
        self.site, self._clock, self._daemon = site, clock, daemon
        assert daemon.transport.mqtt
        self.start, self._mqtt = clock.now(), daemon.transport.mqtt
        self.plant, self._gateway = Plant(site, self.start), Gateway(site, clock)
        self.page = self.broker = ""

    @property
    def state(self) -> str:
        return self._daemon.status().state

    async def advance_to(self, end: datetime) -> None:
        """With a stop for each set of readings, and for each of the daemon's appointments."""
        timetable = Timetable(self.site)
        while (now := self._clock.now()) < end:
            reading = now + _READING_INTERVAL - (now - self.start) % _READING_INTERVAL
            stop = min(reading, timetable.next_appointment(now), end)
            async with self._daemon.between_cycles:
                self._clock.set(stop)
                if stop != timetable.next_boundary(now) - RELEASE:
                    await self._send_readings()
            await self._follow_setpoints()

    def saving(self) -> Saving:
        baseline = run_baseline(self.site, self.start, self.plant.time)
        return compare(self.site, self.plant.record(), baseline)

    async def play(self, show: "Show") -> None:
        daemon, connection = self._daemon, connect(self.site.config.mqtt, self._gateway.receive)
        async with contextlib.AsyncExitStack() as stack:
            async with daemon.between_cycles:
                self._client = await stack.enter_async_context(connection)
                await self._client.listen(self._gateway.filters, qos=1)
                await until(lambda: self._mqtt.state.may_decide)
                await self._send_readings()
            await self._follow_setpoints()
            await show(self)

    async def _send_readings(self) -> None:
        self.plant.advance_to(self._clock.now())
        await self._gateway.send(self._client, self.plant.readings())
        await until(lambda: self._mqtt.receiver.has_read(self._gateway.messages_sent))

    async def _follow_setpoints(self) -> None:
        await self._daemon.catch_up()
        await until(lambda: self._gateway.setpoints_received >= self._mqtt.delivery.setpoints_sent)
        self.plant.apply(self._gateway.take_setpoints())


Show = Callable[[Demo], Awaitable[None]]
"""Moves a demo on, and reports what happens."""


@contextlib.contextmanager
def with_operator(site: Site) -> Iterator[tuple[Site, str | None]]:
    """The site with an operator called `demo`, and the password; but only on loopback."""
    if site.config.http.users_file or not is_loopback(site.config.http.host):
        yield site, None
        return
    with tempfile.TemporaryDirectory(prefix="milops-") as folder:
        path, password = Path(folder, "users.toml"), secrets.token_hex(5)
        set_account(path, "demo", "operator", password)
        http = site.config.http.model_copy(update={"users_file": path, "open_to_view": True})
        yield replace(site, config=site.config.model_copy(update={"http": http})), password


async def run_demo(site: Site, show: Show) -> None:
    """Until `show` returns, or SIGTERM or SIGINT. Only its own broker is ever contacted."""
    port = free_port()
    own = site.config.mqtt
    # A long keep-alive, so that the connections outlast a Ctrl+Z.
    mqtt = MqttConfig(
        host=LOOPBACK, port=port, keepalive_s=3600, prefix=own.prefix, topics=own.topics
    )
    only_mqtt = {"mqtt": mqtt, "opcua": None, "sparkplug": None}
    site = replace(site, config=site.config.model_copy(update=only_mqtt))
    clock, components = SteppedClock(site.clock.time_zero), prepare(site)
    with components.planner:
        daemon = Daemon(components, None, clock, Notifier({}))
        demo = Demo(site, clock, daemon)
        async with embedded_broker(port), daemon.serving_http() as demo.page:
            demo.broker = f"{LOOPBACK}:{port}"
            await race(demo.play(show), daemon.run(), stop_signal())
