"""A real broker on a free loopback port, and a client that records what passes through it."""

import getpass
import os
import shutil
import signal
import socket
import subprocess
import sys
import threading
import time

import paho.mqtt.client as paho
import pytest

from milops_rt.demo import LOOPBACK, free_port

PATIENCE_S = 90
MOSQUITTO = shutil.which("mosquitto") or shutil.which("mosquitto", path="/usr/sbin:/usr/local/sbin")
_EMBEDDED = """
import asyncio, sys
from milops_rt.demo import embedded_broker
async def serve():
    async with embedded_broker(int(sys.argv[1])):
        await asyncio.Event().wait()
asyncio.run(serve())
"""


def require_mosquitto():
    """Skips a test that the embedded broker cannot serve; in CI, fails it instead."""
    if MOSQUITTO is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("Mosquitto is not installed")


def wait_for(condition, timeout_s=PATIENCE_S):
    """The first true value of `condition()`."""
    deadline = time.monotonic() + timeout_s
    while not (value := condition()):
        assert time.monotonic() < deadline, f"still waiting after {timeout_s} s"
        time.sleep(0.02)
    return value


class Broker:
    """Mosquitto, else the embedded broker. `settings` are lines of mosquitto.conf."""

    def __init__(self, folder, settings=()):
        if settings or os.environ.get("CI"):
            require_mosquitto()
        self.port = free_port()
        self.log = folder / f"broker-{self.port}.log"
        self._process = None
        self._command = [sys.executable, "-c", _EMBEDDED, str(self.port)]
        if MOSQUITTO:
            # Started as root, Mosquitto would become a user who cannot read the test's files.
            lines = [f"user {getpass.getuser()}", f"listener {self.port} {LOOPBACK}", *settings]
            if not any(line.startswith("allow_anonymous") for line in settings):
                lines.append("allow_anonymous true")
            path = folder / f"broker-{self.port}.conf"
            path.write_text("\n".join([*lines, "set_tcp_nodelay true", ""]))
            self._command = [MOSQUITTO, "-c", str(path)]

    def start(self):
        with self.log.open("a") as log:
            self._process = subprocess.Popen(self._command, stdout=log, stderr=log)
        wait_for(self._listens)
        return self

    def stop(self):
        """Ends it as a power cut would: retained messages are lost and no will is sent."""
        if self._process:
            self._process.kill()
            self._process.wait()

    def reload(self):
        """Reads its access list again."""
        self._process.send_signal(signal.SIGHUP)

    def freeze(self, frozen=True):
        """As a cut cable: connections stay open, and nothing answers."""
        self._process.send_signal(signal.SIGSTOP if frozen else signal.SIGCONT)

    def _listens(self):
        assert self._process.poll() is None, self.log.read_text()
        with socket.socket() as probe:
            return probe.connect_ex((LOOPBACK, self.port)) == 0

    def __enter__(self):
        return self.start()

    def __exit__(self, *_):
        self.stop()


class Listener:
    """Subscribes, to everything unless told otherwise, and publishes."""

    def __init__(
        self,
        port,
        *,
        username=None,
        password=None,
        tls=None,
        protocol=paho.MQTTv311,
        filters=("#",),
    ):
        self.messages = []
        self._port = port
        self._subscribed = threading.Event()
        self._client = client = paho.Client(
            paho.CallbackAPIVersion.VERSION2, f"listener-{os.urandom(4).hex()}", protocol=protocol
        )
        client.on_connect = lambda *_: client.subscribe([(f, 1) for f in filters])
        client.on_subscribe = lambda *_: self._subscribed.set()
        client.on_message = lambda _client, _data, message: self.messages.append(message)
        if username:
            client.username_pw_set(username, password)
        if tls:
            client.tls_set_context(tls)

    def publish(self, topic, payload, *, retain=False):
        self._client.publish(topic, payload, qos=1, retain=retain).wait_for_publish(PATIENCE_S)

    def publish_many(self, topic, payloads):
        for payload in payloads:
            self._client.publish(topic, payload)

    def on(self, topic):
        """The payloads seen so far on the topics that a filter matches, oldest first."""
        return [m.payload for m in list(self.messages) if paho.topic_matches_sub(topic, m.topic)]

    def __enter__(self):
        self._client.connect(LOOPBACK, self._port)
        self._client.loop_start()
        assert self._subscribed.wait(PATIENCE_S), "the broker refused the listener"
        return self

    def __exit__(self, *_):
        self._client.disconnect()
        self._client.loop_stop()
