"""From a message on a topic to the channels that it carries."""

import asyncio
import time
from collections import deque
from collections.abc import Callable, Mapping

from milops_rt.runtime import rest
from milops_rt.site.model import Site
from milops_rt.transports.channels import Tag
from milops_rt.transports.decoding.payloads import Rejected
from milops_rt.transports.interface import Intake
from milops_rt.transports.mqtt.topics import TopicMap

BURST = 2000
STEADY_PER_S = 200.0
KEPT = 5
"""More than one, so that a bad last message does not hide the good one before it."""
_HOLD_S = 0.1
_TOO_MANY = "too many a second"


class FloodLimit:
    """Messages within the allowance pass at once. Beyond it, each topic's newest few are held."""

    def __init__(self, seconds: Callable[[], float] = time.monotonic) -> None:
        self._seconds = seconds
        self._allowance, self._filled_s = float(BURST), seconds()
        self._held: dict[str, deque[bytes]] = {}
        self._offered: dict[str, int] = {}

    @property
    def is_empty(self) -> bool:
        return not self._held

    def holds(self, topic: str, payload: bytes) -> bool:
        """False if the message should be read now. Topics must come from a bounded set."""
        if topic not in self._held:
            now_s = self._seconds()
            earned = (now_s - self._filled_s) * STEADY_PER_S
            self._allowance, self._filled_s = min(self._allowance + earned, BURST), now_s
            if self._allowance >= 1:
                self._allowance -= 1
                return False
            self._held[topic], self._offered[topic] = deque(maxlen=KEPT), 0
        self._held[topic].append(payload)
        self._offered[topic] += 1
        return True

    def release(self) -> list[tuple[str, list[bytes], int]]:
        """Each topic, its held messages (oldest first), and how many older ones were dropped."""
        held, self._held = self._held, {}
        return [(t, list(kept), self._offered.pop(t) - len(kept)) for t, kept in held.items()]


class Receiver:
    def __init__(self, site: Site, inbox: Intake) -> None:
        self._inbox, self._messages = inbox, 0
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
            return self._inbox.receive_unknown(topic, lambda: self.topics.hint(topic))
        if table := self.elsewhere.get(channels[0].name):
            return self._inbox.receive_unknown(topic, lambda: f"It is mapped in {table}.")
        # Where tags share a topic, a newer message may be about another tag.
        replaceable = len(channels) == 1 and isinstance(channels[0], Tag) and not retained
        small = len(payload) <= self._limit_bytes
        if replaceable and small and self._limit.holds(channels[0].topic, payload):
            self._flooded.set()
        else:
            self._inbox.receive(channels, payload, retained=retained)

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
                        self._inbox.count(tags[0], Rejected("superseded", _TOO_MANY), dropped)
                    for payload in payloads:
                        self._inbox.receive(tags, payload)
