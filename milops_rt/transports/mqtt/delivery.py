"""Publishing, and finding out whether the broker took the message.

MQTT 5 answers with a code, and declares its packet limit. With 3.1.1 a broker acknowledges what it
denies, so the message is read back; and it closes the connection on a packet that is too large.
"""

import asyncio
import contextlib
import math
import time
from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum, auto

from aiomqtt import MqttError
from paho.mqtt.reasoncodes import ReasonCode

from milops_rt.runtime import Clock
from milops_rt.transports.interface import Fault
from milops_rt.transports.mqtt.connection import Client
from milops_rt.transports.mqtt.encoding import HEADER_BYTES, Outgoing

ECHO_WAIT_S = 4.0
REMEMBER_S = 900.0
"""How long a size that was dropped is not tried again."""
_DROPS_TO_BELIEVE = 2
_PACKET_TOO_LARGE = 149


class Receipt(Enum):
    DELIVERED = auto()
    EXPIRED = auto()
    REFUSED = auto()
    TOO_LARGE = auto()


@dataclass(frozen=True)
class _Drops:
    """Connections that ended, one after another, while a topic's message was on its way."""

    count: int
    size_bytes: int
    at_s: float


def packet_bytes(message: Outgoing) -> int:
    return len(message.topic.encode()) + len(message.payload.encode()) + HEADER_BYTES


class Delivery:
    """Serves one connection at a time, and remembers what the earlier ones showed."""

    def __init__(self, clock: Clock, turn: asyncio.Lock | None = None) -> None:
        """Those that share a connection share `turn`."""
        self._clock, self._turn = clock, turn or asyncio.Lock()
        self._faults: dict[str, tuple[str, str]] = {}
        self._echoes: dict[str, tuple[bytes, asyncio.Event]] = {}
        self._drops: dict[str, _Drops] = {}
        self._largest_taken_bytes = 0
        self.setpoints_sent = 0

    def faults(self, *, stop_control: bool) -> list[Fault]:
        return [
            Fault(name, topic, message, stop_control)
            for topic, (name, message) in self._faults.items()
        ]

    def forget_faults(self) -> None:
        self._faults.clear()

    async def prepare(self, client: Client, filters: Sequence[str]) -> None:
        """`filters` cover all that will be sent. The client's messages must go to `hear`."""
        if not client.gives_codes:
            await client.listen(filters, qos=0)

    def hear(self, topic: str, payload: bytes, _retained: bool) -> None:
        if (echo := self._echoes.get(topic)) and echo[0] == payload:
            echo[1].set()

    def limit_bytes(self, client: Client, topic: str) -> float:
        """The largest packet that is worth sending."""
        drops, declared = self._drops.get(topic), client.max_packet_bytes or math.inf
        if not drops or drops.count < _DROPS_TO_BELIEVE:
            return declared
        if time.monotonic() > drops.at_s + REMEMBER_S:
            return declared
        return min(declared, self._largest_taken_bytes, drops.size_bytes - 1)

    async def send(self, client: Client, message: Outgoing) -> Receipt:
        """Raises MqttError if the connection ends."""
        topic, size_bytes = message.topic, packet_bytes(message)
        left_s = (message.expires - self._clock.now()).total_seconds() if message.expires else None
        if left_s is not None and left_s <= 0:
            return Receipt.EXPIRED
        if size_bytes > self.limit_bytes(client, topic) and self._was_tried(client, message):
            return self._too_large(client, topic, size_bytes)
        self._echoes[topic] = message.payload.encode(), (echoed := asyncio.Event())
        if size_bytes <= self._largest_taken_bytes:
            code = await client.deliver(topic, message.payload, message.retain, left_s)
        else:
            code = await self._try_size(client, message, left_s)
        if code.value == _PACKET_TOO_LARGE:
            return self._too_large(client, topic, size_bytes)
        if code.is_failure:
            remedy = "Let the controller's login write it, in the broker's access list."
            return self._refuse(
                topic, f"the broker refuses {topic!r}: {code} ({code.value})", remedy
            )
        if not client.gives_codes and not await _is_set_in_time(echoed):
            remedy = (
                "Let the controller's login write and read it, in the broker's access list, "
                f"and allow messages of {size_bytes} bytes."
            )
            return self._refuse(topic, f"the broker does not pass on {topic!r}", remedy)
        self._faults.pop(topic, None)
        self.setpoints_sent += message.expires is not None
        return Receipt.DELIVERED

    async def _try_size(
        self, client: Client, message: Outgoing, left_s: float | None
    ) -> ReasonCode:
        """One at a time, so that a connection that is dropped has one suspect."""
        topic, size_bytes = message.topic, packet_bytes(message)
        async with self._turn:
            if client.is_lost:
                raise MqttError("the connection was lost")
            try:
                code = await client.deliver(topic, message.payload, message.retain, left_s)
            except (MqttError, asyncio.CancelledError):
                if client.is_lost:
                    count = self._drops[topic].count if topic in self._drops else 0
                    self._drops[topic] = _Drops(count + 1, size_bytes, time.monotonic())
                raise
        self._largest_taken_bytes = max(self._largest_taken_bytes, size_bytes)
        if (drops := self._drops.get(topic)) and size_bytes >= drops.size_bytes:
            del self._drops[topic]
        return code

    def _was_tried(self, client: Client, message: Outgoing) -> bool:
        """A message much smaller than the one that was dropped deserves a try of its own."""
        size_bytes, drops = packet_bytes(message), self._drops.get(message.topic)
        if size_bytes > (client.max_packet_bytes or math.inf):
            return True
        return drops is not None and size_bytes > 0.8 * drops.size_bytes

    def _refuse(self, topic: str, problem: str, remedy: str) -> Receipt:
        self._faults[topic] = "publish_refused", f"{problem}. {remedy}"
        return Receipt.REFUSED

    def _too_large(self, client: Client, topic: str, size_bytes: int) -> Receipt:
        limit_bytes = client.max_packet_bytes
        cause = (
            f"is over the broker's packet limit of {limit_bytes} bytes"
            if limit_bytes and size_bytes > limit_bytes
            else "seems to be over the broker's packet limit, as the broker drops it"
        )
        self._faults[topic] = (
            "message_too_large",
            f"{topic!r} takes {size_bytes} bytes, and {cause}. Raise the limit (Mosquitto's "
            "max_packet_size), and see that the controller's login may write the topic.",
        )
        return Receipt.TOO_LARGE


async def _is_set_in_time(event: asyncio.Event) -> bool:
    with contextlib.suppress(TimeoutError):
        async with asyncio.timeout(ECHO_WAIT_S):
            await event.wait()
    return event.is_set()
