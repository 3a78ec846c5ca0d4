"""A host application on the broker: hearing edge nodes, and asking them to be born again."""

import asyncio
import time
from collections.abc import Callable, Collection

from milops_rt.config.sparkplug import MetricConfig, SparkplugConfig
from milops_rt.logs import RateLimitedLog
from milops_rt.runtime import rest
from milops_rt.site.model import Site
from milops_rt.transports.decoding.payloads import Rejected
from milops_rt.transports.mqtt.connection import Client
from milops_rt.transports.sparkplug.host import Host, Observer
from milops_rt.transports.sparkplug.payloads import Metric, Payload, decode, encode
from milops_rt.transports.sparkplug.topics import NAMESPACE, REBIRTH, Publisher, parse_topic
from milops_rt.transports.tag_map import HANDOVER, LEASE, TagMap

_FIRST_PAUSE_S, _LONGEST_PAUSE_S = 2.0, 300.0
"""Between requests to one node. A birth is large, and every other host has to read it too."""
_ANSWER_WAIT_S = 5.0


def source_of(config: SparkplugConfig, entry: MetricConfig) -> Publisher:
    return Publisher(entry.group or config.group, entry.node, entry.device or "")


def metric_map(site: Site) -> TagMap[MetricConfig]:
    """Raises InputError."""
    config = site.config.sparkplug
    assert config
    unavailable = dict.fromkeys((LEASE, HANDOVER), "the broker's own topics carry this; remove it")
    tags = TagMap(
        site, "sparkplug", config.tags, lambda e: (source_of(config, e), e.metric), unavailable
    )
    for name, entry in tags.entries.items():
        if source_of(config, entry).edge_node == (config.group, config.node, ""):
            raise tags.error(name, "that is the controller's own edge node. Name the plant's")
    return tags


def node_filter(node: Publisher) -> str:
    return f"{NAMESPACE}/{node.group}/+/{node.node}/#"


def now_ms() -> int:
    return round(time.time() * 1000)


class HostListener:
    def __init__(self, observer: Observer, seconds: Callable[[], float] = time.monotonic) -> None:
        self.host, self._seconds = Host(observer), seconds
        self._asked: dict[Publisher, tuple[float, float]] = {}
        """When each node was last asked, and the pause that follows."""
        self._doubted_at_s: dict[Publisher, float] = {}
        self._wanted, self._log = asyncio.Event(), RateLimitedLog()

    def receive(self, topic: str, payload: bytes, retained: bool) -> None:
        """Sparkplug retains nothing of this, so what is retained says nothing of the present."""
        if retained or not (parsed := parse_topic(topic)) or parsed[1] == "CMD":
            return
        try:
            self.host.receive(*parsed, decode(payload))
        except Rejected as error:
            fields = {"topic": topic[:200], "reason": error.reason, "detail": str(error)}
            self._log.warning(error.reason, "message_rejected", **fields)
        if parsed[1] == "DEATH" and parsed[0] in self.host.maybe_dead:
            detail = "Its NDEATH has another bdSeq than its birth. It is asked for a rebirth."
            self._log.warning("doubted", "edge_node_doubted", node=str(parsed[0]), detail=detail)
        if self.host.rebirths_wanted:
            self._wanted.set()

    async def ask_for_births(self, client: Client, nodes: Collection[Publisher]) -> None:
        """Until cancelled. A host that comes late has missed the births, so it asks all first."""
        self.host.rebirths_wanted |= {node for node in nodes if self.host.metrics(node) is None}
        self._asked.clear()
        while True:
            for node in [node for node in self.host.rebirths_wanted if self._is_due(node)]:
                request = Payload((Metric(REBIRTH, "Boolean", True, now_ms()),), now_ms())
                await client.publish(node.topic("CMD"), encode(request))
            self._forget_the_silent()
            await rest(self._wanted, 0.5)

    def _forget_the_silent(self) -> None:
        now_s = self._seconds()
        self._doubted_at_s = {n: self._doubted_at_s.get(n, now_s) for n in self.host.maybe_dead}
        for node, doubted_at_s in self._doubted_at_s.items():
            if now_s > doubted_at_s + _ANSWER_WAIT_S:
                self.host.forget(node)

    def _is_due(self, node: Publisher) -> bool:
        now_s = self._seconds()
        asked_s, pause_s = self._asked.get(node, (-_LONGEST_PAUSE_S, 0.0))
        if now_s < asked_s + pause_s:
            return False
        is_settled = now_s > asked_s + 2 * pause_s
        self._asked[node] = (
            now_s,
            _FIRST_PAUSE_S if is_settled else min(2 * pause_s, _LONGEST_PAUSE_S),
        )
        return True
