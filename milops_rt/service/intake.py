"""Every message that comes in: passed to the controller, or rejected, counted and logged."""

import asyncio
from collections.abc import Callable
from datetime import datetime
from typing import Any

import structlog

from milops_rt.control.controller import Controller
from milops_rt.errors import InputError
from milops_rt.logs import RateLimitedLog
from milops_rt.planning.plan_json import local_time
from milops_rt.service.clocks import Clock
from milops_rt.service.metrics import Metrics
from milops_rt.service.orders import parse_order
from milops_rt.service.payloads import Rejected, check_size, decode
from milops_rt.service.readings import parse_reading
from milops_rt.service.situation import Answer
from milops_rt.service.tasks import race, rest
from milops_rt.service.thinning import Thinner
from milops_rt.service.topics import REQUESTS, Channel, Tag, TopicMap

log = structlog.get_logger()

PRICES_LIMIT_BYTES = 1_000_000
_WAITING_REQUESTS = 100
_HOLD_S = 0.1


class Intake:
    def __init__(
        self,
        controller: Controller,
        topics: TopicMap,
        clock: Clock,
        metrics: Metrics,
        wake: Callable[[], None],
    ) -> None:
        self.topics = topics
        self._messages = 0
        self.last_order: Answer | None = None
        self._controller, self._clock, self._metrics, self._wake = controller, clock, metrics, wake
        self._requests = asyncio.Queue[tuple[Channel, bytes]](_WAITING_REQUESTS)
        self._thinner, self._flooded = Thinner(), asyncio.Event()
        self._heard: set[str] = set()
        self._log = RateLimitedLog()

    def receive(self, topic: str, payload: bytes, retained: bool) -> None:
        """Runs on the event loop for each message, so it never waits."""
        self._messages += 1
        try:
            channels = self.topics.on_topic(topic)
            if tags := [tag for tag in channels if isinstance(tag, Tag)]:
                if not self._is_held(tags, payload, retained):
                    self._telemetry(tags, payload, retained)
            elif not channels:
                self._unknown(topic)
            elif channels[0].kind in REQUESTS:
                self._enqueue(channels[0], payload, retained)
        except Exception:
            self._failed(topic)

    def has_read(self, messages: int) -> bool:
        """So many have arrived, and no reading is held back."""
        return self._messages >= messages and self._thinner.is_empty

    async def run(self) -> None:
        await race(self._serve_requests(), self._release_held())

    def _is_held(self, tags: list[Tag], payload: bytes, retained: bool) -> bool:
        """Not where tags share a topic: there a newer message may be about another tag."""
        limit_bytes = self._controller.site.config.mqtt.max_payload_bytes
        if retained or len(tags) > 1 or len(payload) > limit_bytes:
            return False
        if held := self._thinner.holds(tags[0].topic, payload):
            self._flooded.set()
        return held

    async def _release_held(self) -> None:
        while True:
            await rest(self._flooded)
            await asyncio.sleep(_HOLD_S)
            for topic, payloads, dropped in self._thinner.release():
                tags = [tag for tag in self.topics.on_topic(topic) if isinstance(tag, Tag)]
                if tags and dropped:
                    self._count(tags[0], Rejected("superseded", "too many a second"), dropped)
                for payload in payloads:
                    try:
                        self._telemetry(tags, payload, retained=False)
                    except Exception:
                        self._failed(topic)

    async def _serve_requests(self) -> None:
        """Orders and prices in turn, on a thread: one waits for the disk, the other is long."""
        while True:
            channel, payload = await self._requests.get()
            try:
                self._answer(channel, await asyncio.to_thread(self._serve, channel, payload))
            except Exception:
                self._failed(channel.topic)

    def _failed(self, topic: str) -> None:
        """No message may end the connection or the daemon."""
        self._metrics.count_rejection("unknown", "internal_error")
        self._log.warning("internal_error", "message_failed", topic=topic[:200], exc_info=True)

    def _telemetry(self, tags: list[Tag], payload: bytes, retained: bool) -> None:
        """A gateway may pack several tags in one message, and leave out those with no news."""
        now = self._clock.now()
        try:
            document = decode(payload, self._controller.site.config.mqtt.max_payload_bytes)
        except Rejected as rejected:
            outcomes: list[Rejected | None] = [rejected] * len(tags)
        else:
            outcomes = [self._observe(tag, document, now, retained) for tag in tags]
        absent = [outcome is not None and outcome.reason == "no_value" for outcome in outcomes]
        for tag, outcome, is_absent in zip(tags, outcomes, absent, strict=True):
            if not is_absent or all(absent):
                self._count(tag, outcome)

    def _observe(self, tag: Tag, document: Any, now: datetime, retained: bool) -> Rejected | None:
        zone = self._controller.site.clock.zone
        try:
            reading = parse_reading(tag, document, now, zone, retained=retained)
        except Rejected as rejected:
            return rejected
        if reason := self._controller.observe(reading, now):
            sent = (reading.value / tag.unit_si - tag.config.offset) / tag.config.scale
            value = f"{sent:.6g}" if reading.good else "a value"
            return Rejected(reason, f"{value}, measured at {reading.time or 'an unknown time'}")
        if tag.name not in self._heard:
            self._heard.add(tag.name)
            self._wake()
        return None

    def _enqueue(self, channel: Channel, payload: bytes, retained: bool) -> None:
        limit_bytes = self._controller.site.config.mqtt.max_payload_bytes
        try:
            check_size(payload, PRICES_LIMIT_BYTES if channel.kind == "prices" else limit_bytes)
            if retained and channel.kind != "prices":
                raise Rejected("retained", "a retained order could undo a later one; send it live")
            if self._requests.full():
                raise Rejected("busy", "too many orders or prices at once; send it again")
        except Rejected as rejected:
            return self._answer(channel, rejected)
        self._requests.put_nowait((channel, payload))

    def _serve(self, channel: Channel, payload: bytes) -> str | Rejected:
        """What was done, or why not."""
        controller, now = self._controller, self._clock.now()
        try:
            if channel.kind == "prices":
                return f"{controller.receive_prices(payload, now)} prices"
            document = decode(payload, controller.site.config.mqtt.max_payload_bytes)
            override = parse_order(channel, document, now, controller.site.clock.zone)
            controller.order(override, now)
        except Rejected as rejected:
            return rejected
        except InputError as error:
            return Rejected("bad_prices" if channel.kind == "prices" else "bad_order", str(error))
        return override.action

    def _answer(self, channel: Channel, outcome: str | Rejected) -> None:
        accepted = isinstance(outcome, str)
        self._count(channel, outcome if isinstance(outcome, Rejected) else None)
        if accepted:
            log.info("request_accepted", topic=channel.topic, detail=outcome)
        if channel.kind != "prices":
            self._acknowledge(channel.topic, accepted, str(outcome))

    def _acknowledge(self, topic: str, accepted: bool, detail: str) -> None:
        time = local_time(self._controller.site, self._clock.now())
        self.last_order = Answer(topic[:200], time, accepted, detail)
        self._wake()

    def _unknown(self, topic: str) -> None:
        self._metrics.count_message("unknown")
        self._metrics.count_rejection("unknown", "unknown_tag")
        hint = self.topics.hint(topic) if self._log.is_due("unknown_tag") else ""
        self._log.warning(
            "unknown_tag", "message_rejected", topic=topic[:200], reason="unknown_tag", detail=hint
        )
        if topic.endswith("/override"):
            self._acknowledge(topic, False, "there is no such scheduled pump")

    def _count(self, channel: Channel, rejected: Rejected | None, times: int = 1) -> None:
        self._metrics.count_message(channel.kind, times)
        if rejected:
            reason = rejected.reason
            self._metrics.count_rejection(channel.kind, reason, times)
            self._log.warning(
                (channel.name, reason),
                "message_rejected",
                topic=channel.topic,
                tag=channel.name,
                reason=reason,
                detail=str(rejected),
            )
