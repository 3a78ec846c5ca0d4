"""The plan, what-ifs' answers and the handover, which can be over a broker's packet limit.

They have a connection of their own, so that a broker that closes it does not stop the setpoints.
"""

import asyncio
import contextlib
import json
from typing import Any

import structlog
from aiomqtt import MqttError

from milops_rt.config.mqtt import MqttConfig
from milops_rt.errors import InputError
from milops_rt.logs import RateLimitedLog
from milops_rt.runtime import Backoff, Clock, race, rest
from milops_rt.transports.handover import Handover
from milops_rt.transports.interface import Exchange, Fault
from milops_rt.transports.mqtt.connection import Client, connect
from milops_rt.transports.mqtt.delivery import Delivery, Receipt
from milops_rt.transports.mqtt.encoding import Outgoing
from milops_rt.transports.mqtt.handover_parts import handover_filter, split_handover
from milops_rt.transports.mqtt.subscriptions import Subscriptions
from milops_rt.transports.mqtt.topics import TopicMap

log = structlog.get_logger()

_LARGEST_PART_BYTES, _SMALLEST_PART_BYTES = 64_000, 200
_SHRINK, _REMEMBERED = 4, 20
_RETRY_S = 10.0
_PATIENCE_S = 1.0
_LONGEST_BACKOFF_S = 5.0


class BulkSender:
    """Lives for one spell in charge."""

    def __init__(
        self,
        config: MqttConfig,
        topics: TopicMap,
        exchange: Exchange,
        clock: Clock,
        identifier: str | None,
    ) -> None:
        self._config, self._plan_topic, self._identifier = config, topics.topic("plan"), identifier
        self._answer_topic, self.answer_due = topics.channel("answer").topic, asyncio.Event()
        self._answered = list(exchange.answers())
        self._exchange = exchange
        turn = asyncio.Lock()
        self._plans, self._handovers = Delivery(clock, turn), Delivery(clock, turn)
        self._answers = Delivery(clock, turn)
        self._plan: dict[str, Any] | None = None
        self._plan_tried: dict[str, Any] | None = None
        self._handover_tried: Handover | None = None
        self._part_bytes, self._is_refused = _LARGEST_PART_BYTES, False
        self._plan_due, self._handover_due = asyncio.Event(), asyncio.Event()
        self._progress, self._log = asyncio.Condition(), RateLimitedLog(3600)
        self.faults: list[Fault] = []

    def offer(self, plan: dict[str, Any]) -> None:
        if plan is not self._plan:
            self._plan = plan
            self._plan_due.set()

    async def catch_up(self) -> None:
        """Wait a moment for what is due, so that a standby knows of an order before its answer
        goes out, and of a start before the pump does."""
        self._handover_due.set()
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(_PATIENCE_S), self._progress:
                await self._progress.wait_for(self._has_caught_up)

    def _has_caught_up(self) -> bool:
        is_handed_over = self._exchange.handover() in (None, self._handover_tried)
        return self._plan is self._plan_tried and (is_handed_over or self._is_refused)

    async def run(self) -> None:
        backoff, echoes = Backoff(_LONGEST_BACKOFF_S), Subscriptions()
        while True:
            try:
                async with connect(self._config, self._hear, identifier=self._identifier) as client:
                    await self._plans.prepare(client, [self._plan_topic])
                    if not client.gives_codes:
                        await echoes.add(client, [handover_filter(self._config.prefix)], qos=0)
                    backoff = Backoff(_LONGEST_BACKOFF_S)
                    await race(
                        client.until_lost(),
                        self._send_plans(client),
                        self._send_handovers(client),
                        self._send_answers(client, echoes),
                    )
            except (MqttError, InputError) as error:
                self._log.warning("lost", "plan_connection_lost", detail=str(error))
            await asyncio.sleep(backoff.next_delay_s(0))

    def _hear(self, topic: str, payload: bytes, retained: bool) -> None:
        self._plans.hear(topic, payload, retained)
        self._answers.hear(topic, payload, retained)
        self._handovers.hear(topic, payload, retained)

    async def _send_plans(self, client: Client) -> None:
        while True:
            if (plan := self._plan) and (plan is not self._plan_tried or self.faults):
                await self._send_plan(client, plan)
                self._plan_tried = plan
                await self._note_progress()
            await rest(self._plan_due, _RETRY_S)

    async def _send_plan(self, client: Client, plan: dict[str, Any]) -> None:
        outcome = await self._plans.send(client, Outgoing(self._plan_topic, json.dumps(plan)))
        self.faults = self._plans.faults(stop_control=False)
        if outcome is Receipt.TOO_LARGE and plan is not self._plan_tried:
            # An older plan must not stay retained as if it were in force.
            head = {key: plan[key] for key in ("plan_id", "source", "status", "cost")}
            summary = json.dumps(head | {"steps": [], "truncated": True})
            await self._plans.send(client, Outgoing(self._plan_topic, summary))

    async def _send_answers(self, client: Client, echoes: Subscriptions) -> None:
        """Each is tried once, and is not retained. A failure is only logged."""
        topic = self._answer_topic
        while True:
            for answer in self._exchange.answers():
                if any(answer is sent for sent in self._answered):
                    continue
                self._answered = [*self._answered[-_REMEMBERED:], answer]
                if not client.gives_codes:
                    await echoes.add(client, [topic], qos=0)
                if (
                    await self._answers.send(client, Outgoing(topic, json.dumps(answer), False))
                    is Receipt.TOO_LARGE
                ):
                    short = answer | {"steps": [], "baseline_steps": [], "truncated": True}
                    await self._answers.send(client, Outgoing(topic, json.dumps(short), False))
                for fault in self._answers.faults(stop_control=False):
                    log.warning("answer_refused", detail=fault.message)
            await rest(self.answer_due, _PATIENCE_S)

    async def _send_handovers(self, client: Client) -> None:
        while True:
            if (handover := self._exchange.handover()) and handover is not self._handover_tried:
                await self._send_handover(client, handover.text)
                self._handover_tried = handover
                await self._note_progress()
            await rest(self._handover_due, _PATIENCE_S)

    async def _send_handover(self, client: Client, text: str) -> None:
        """A failure is only logged: it matters to a standby alone, which raises the alarm."""
        while (outcome := await self._send_parts(client, text)) is Receipt.TOO_LARGE:
            smaller_bytes = min(self._part_bytes, len(text)) // _SHRINK
            if smaller_bytes < _SMALLEST_PART_BYTES:
                break
            self._part_bytes = smaller_bytes
        self._is_refused = outcome is not Receipt.DELIVERED
        if self._is_refused:
            detail = self._handovers.faults(stop_control=False)[-1].message
            self._log.warning("handover", "handover_refused", detail=detail)
        self._handovers.forget_faults()

    async def _send_parts(self, client: Client, text: str) -> Receipt:
        """The first part goes alone, to try the size and the right to write."""
        first, *others = split_handover(self._config.prefix, text, self._part_bytes)
        outcomes = [await self._handovers.send(client, first)]
        if outcomes[0] is Receipt.DELIVERED:
            outcomes += await asyncio.gather(*(self._handovers.send(client, p) for p in others))
        return next((o for o in outcomes if o is not Receipt.DELIVERED), Receipt.DELIVERED)

    async def _note_progress(self) -> None:
        async with self._progress:
            self._progress.notify_all()
