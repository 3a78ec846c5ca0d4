"""One connection to the broker: credentials, TLS, and messages handed over as they arrive."""

import asyncio
import contextlib
import secrets
import socket
import ssl
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Coroutine, Sequence
from typing import Any, TypeVar

import aiomqtt
from aiomqtt.exceptions import MqttConnectError
from paho.mqtt.client import MQTTMessage
from paho.mqtt.enums import MQTTErrorCode
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode

from milops_rt.config.mqtt import MqttConfig
from milops_rt.config.secrets import MQTT_PASSWORD, load_certificate
from milops_rt.errors import InputError
from milops_rt.runtime import Backoff, honour_cancel, race, rest, run_loop
from milops_rt.site.model import Site

T = TypeVar("T")

_FIRST_REFUSAL_CODE = 128
_BATCH, _LONGEST_BATCH_S = 64, 0.02
"""One message may hold thousands of readings, and a backlog must not hold up the keep-alives."""
_FILTERS_AT_ONCE = 8
_ANSWER_WAIT_S = 10.0
LONGEST_BACKOFF_S = 15.0

OnMessage = Callable[[str, bytes, bool], None]
"""Takes a topic, its payload, and whether the broker had it retained."""


def read_password(config: MqttConfig) -> str | None:
    return MQTT_PASSWORD.read(config.password_file)


def tls_context(config: MqttConfig) -> ssl.SSLContext | None:
    if not config.uses_tls:
        return None
    try:
        context = ssl.create_default_context(cafile=config.ca_file)
    except OSError as error:
        raise InputError(
            f"mqtt.ca_file: cannot use {config.ca_file}: {error.strerror}. "
            "Give a readable file of PEM certificates."
        ) from None
    if config.cert_file:
        load_certificate(context, config.cert_file, config.key_file, "mqtt")
    return context


def check_credentials(config: MqttConfig, source: str) -> None:
    """Find at the start, or at a reload, what would make every connection fail."""
    try:
        if config.password_file and not config.username:
            raise InputError("mqtt.password_file needs mqtt.username.")
        read_password(config)
        tls_context(config)
    except InputError as error:
        raise InputError(f"{source}: {error}") from None


def explain_failure(config: MqttConfig, error: Exception) -> str:
    text = str(error)
    if isinstance(error, InputError):
        return text
    if isinstance(error, MqttConnectError):
        remedy = "Check mqtt.username, the password and mqtt.protocol."
    elif "CERTIFICATE" in text:
        remedy = "Check mqtt.ca_file, and that the broker's certificate names mqtt.host."
    else:
        remedy = "Check mqtt.host, mqtt.port and the TLS settings, and that the broker is running."
    return f"broker {config.host}:{config.port}: {text.rstrip('.')}. {remedy}"


class Client(aiomqtt.Client):
    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self.gives_codes = options["protocol"] == aiomqtt.ProtocolVersion.V5
        self.max_packet_bytes: int | None = None
        """The broker's limit, if it has declared one."""
        self._answers: dict[int, asyncio.Future[ReasonCode]] = {}

    @property
    def is_lost(self) -> bool:
        return self._disconnected.done()

    async def deliver(
        self, topic: str, payload: str, retain: bool, expires_in_s: float | None = None
    ) -> ReasonCode:
        """Publish at QoS 1, and return the broker's answer, which aiomqtt would drop."""
        properties = None
        if expires_in_s and self.gives_codes:
            properties = Properties(PacketTypes.PUBLISH)  # type: ignore[no-untyped-call]
            properties.MessageExpiryInterval = max(int(expires_in_s), 1)
        sent = self._client.publish(topic, payload, 1, retain, properties)
        if sent.rc != MQTTErrorCode.MQTT_ERR_SUCCESS:
            raise aiomqtt.MqttError("the connection was lost")
        self._answers[sent.mid] = answer = asyncio.Future[ReasonCode]()
        try:
            return await self._wait_for(answer, _ANSWER_WAIT_S)
        finally:
            del self._answers[sent.mid]

    async def _wait_for(self, fut: Awaitable[T], timeout: float | None) -> T:  # noqa: ASYNC109
        """As aiomqtt's, which on Python 3.11 swallows a cancellation that comes with the answer."""
        try:
            async with asyncio.timeout(timeout or self.timeout):
                return await fut
        except TimeoutError:
            raise aiomqtt.MqttError("it does not answer") from None

    def _on_publish(self, client: Any, userdata: Any, mid: int, code: Any, properties: Any) -> None:
        if (answer := self._answers.get(mid)) and not answer.done():
            answer.set_result(code)
        super()._on_publish(client, userdata, mid, code, properties)

    def _on_subscribe(
        self, client: Any, userdata: Any, mid: int, codes: Any, properties: Any = None
    ) -> None:
        """aiomqtt logs a traceback for an answer that comes after the wait for it was cancelled."""
        if mid in self._pending_subscribes:
            super()._on_subscribe(client, userdata, mid, codes, properties)

    def _on_connect(
        self, client: Any, userdata: Any, flags: Any, code: Any, properties: Any = None
    ) -> None:
        self.max_packet_bytes = getattr(properties, "MaximumPacketSize", None)
        super()._on_connect(client, userdata, flags, code, properties)

    def _on_disconnect(
        self, client: Any, userdata: Any, flags: Any, code: Any, properties: Any = None
    ) -> None:
        """aiomqtt fails with a traceback if the wait for the connection was cancelled."""
        if not self._connected.cancelled():
            super()._on_disconnect(client, userdata, flags, code, properties)

    def _on_socket_register_write(self, client: Any, userdata: Any, sock: Any) -> None:
        """As aiomqtt's, which fails with a traceback if the socket has closed meanwhile."""

        def write() -> None:
            try:
                client.loop_write()
            except Exception as error:
                if not self._disconnected.done():
                    self._disconnected.set_exception(error)

        def register() -> None:
            if sock.fileno() >= 0:
                self._loop.add_writer(sock.fileno(), write)

        self._loop.call_soon_threadsafe(register)

    def hand_over_to(self, receive: OnMessage) -> None:
        """Bypass aiomqtt's queue, which either grows without bound or drops the newest message:
        TCP holds a flood back instead. Reading in batches halves what a message costs."""
        paho, read_packet, arrived = self._client, self._client.loop_read, False

        def on_message(_client: object, _userdata: object, message: MQTTMessage) -> None:
            nonlocal arrived
            arrived = True
            receive(message.topic, bytes(message.payload), message.retain)

        def read_batch(max_packets: int = _BATCH) -> MQTTErrorCode:
            nonlocal arrived
            end_s = time.monotonic() + _LONGEST_BATCH_S
            for _ in range(max_packets):
                arrived = False
                result = read_packet()
                if not arrived or time.monotonic() > end_s:
                    break
            return result

        paho.on_message = on_message
        paho.loop_read = read_batch  # type: ignore[method-assign]

    async def listen(self, filters: Sequence[str], qos: int) -> list[str]:
        """Subscribe, and return the filters that the broker refused.

        A few go in each packet, since brokers limit both its size and their number."""
        codes: list[int | ReasonCode] = []
        for at in range(0, len(filters), _FILTERS_AT_ONCE):
            some = filters[at : at + _FILTERS_AT_ONCE]
            codes += await self.subscribe([(pattern, qos) for pattern in some])
        numbers = [code.value if isinstance(code, ReasonCode) else code for code in codes]
        return [f for f, code in zip(filters, numbers, strict=False) if code >= _FIRST_REFUSAL_CODE]

    async def until_lost(self) -> None:
        """Raises MqttError when the connection ends."""
        with contextlib.suppress(aiomqtt.MqttError):
            await anext(self.messages)
        raise aiomqtt.MqttError("the connection was lost")

    def abandon(self) -> None:
        """aiomqtt leaves the socket of a timed-out attempt open, and a late answer would be kept
        alive for ever, with its will. It also leaves the cause of a loss unretrieved."""
        self._client.disconnect()
        for outcome in (self._connected, self._disconnected):
            outcome.add_done_callback(lambda done: done.cancelled() or done.exception())


@contextlib.asynccontextmanager
async def connect(
    config: MqttConfig,
    receive: OnMessage,
    *,
    identifier: str | None = None,
    will: aiomqtt.Will | None = None,
) -> AsyncIterator[Client]:
    """A new client each time, since a reused one sends its failed messages later.

    Secrets are read anew, so renewed ones are picked up. Raises MqttError or InputError.
    """
    client = Client(
        config.host,
        config.port,
        username=config.username,
        password=read_password(config),
        identifier=identifier or f"milops-{secrets.token_hex(8)}",
        protocol=aiomqtt.ProtocolVersion["V5" if config.protocol == "5" else "V311"],
        will=will,
        keepalive=config.keepalive_s,
        tls_context=tls_context(config),
        socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
    )
    client.hand_over_to(receive)
    client.pending_calls_threshold = 10_000
    try:
        async with client:
            yield client
    except aiomqtt.MqttError:
        honour_cancel()  # a goodbye that fails would pass for a lost connection
        raise
    finally:
        client.abandon()


async def keep_connected(
    session: Callable[[], Coroutine[Any, Any, None]],
    on_failure: Callable[[Exception], None],
    renew: asyncio.Event | None = None,
    longest_s: float = LONGEST_BACKOFF_S,
) -> None:
    """Run one session after another, until cancelled. `renew` starts the next at once."""
    backoff, renew = Backoff(longest_s), renew or asyncio.Event()
    while True:
        began_s = time.monotonic()
        try:
            await race(session(), rest(renew))
        except (aiomqtt.MqttError, InputError) as error:
            on_failure(error)
            await rest(renew, backoff.next_delay_s(time.monotonic() - began_s))


def listen_for(
    site: Site,
    filters: Sequence[str],
    receive: OnMessage,
    seconds: float,
    until_done: Callable[[Client], Coroutine[Any, Any, None]],
) -> None:
    """For `check` and `tags`, and for at most `seconds`. Raises InputError."""

    async def listen() -> None:
        async with connect(site.config.mqtt, receive) as client:
            if refused := await client.listen(filters, qos=1):
                raise aiomqtt.MqttError(f"it refuses a subscription to {refused[0]!r}")
            await race(until_done(client), asyncio.sleep(seconds))

    check_credentials(site.config.mqtt, site.source)
    try:
        run_loop(listen())
    except aiomqtt.MqttError as error:
        raise InputError(f"{site.source}: {explain_failure(site.config.mqtt, error)}") from None
