"""Staying connected to an OPC UA server, to read a site's tags and write its setpoints."""

import asyncio
import time
from collections.abc import Callable, Mapping
from typing import Any

import structlog

from milops_rt.config.opcua import OpcUaConfig
from milops_rt.logs import RateLimitedLog
from milops_rt.runtime import Backoff, Clock, honour_cancel, race, rest
from milops_rt.site.model import Site
from milops_rt.transports.data_types import WrongType
from milops_rt.transports.handover import LIMIT_BYTES, Handover
from milops_rt.transports.interface import Exchange, Fault, LinkState
from milops_rt.transports.lease import LEASE_HEARTBEATS, Lease
from milops_rt.transports.live_values import LiveValues
from milops_rt.transports.opcua.failures import explain_failure
from milops_rt.transports.opcua.leadership import NodeLeadership
from milops_rt.transports.opcua.nodes import find_variables, node_map, uncommanded
from milops_rt.transports.opcua.session import (
    FAILURES,
    Session,
    Variable,
    VariableValue,
    open_session,
)
from milops_rt.transports.tag_map import HANDOVER, LEASE
from milops_rt.transports.tag_writer import TagWriter

log = structlog.get_logger()

_LONGEST_BACKOFF_S = 5.0
_RETRY_TAGS_S = 5.0
_LOOK_EVERY_S = 0.1
_UNLEASED_S = 3
"""Leases that may pass without one, before that is an alarm."""
_HANDOVER_BYTES = 60_000
"""Many servers take 65,535, whatever they declare."""
_SHORT_BYTES = 1000
_NO_BROKER = (
    "nothing is written to the OPC UA server until the broker confirms that this controller is in "
    "charge. Mend the broker; or, if the site has none, remove the [mqtt] table."
)
_NO_NODE = (
    "nothing is written to the OPC UA server until this controller holds opcua.tags.lease. "
    "Check that the node keeps what is written to it, and that nothing else writes it."
)


class TextLimit:
    """The longest String that the server takes. Over it, many end the session without a word."""

    def __init__(self) -> None:
        self.limit_bytes = LIMIT_BYTES
        self._taken_bytes, self._on_trial_bytes = _SHORT_BYTES, 0

    def note_declared(self, limit_bytes: int | None) -> None:
        self.limit_bytes = min(self.limit_bytes, limit_bytes or LIMIT_BYTES)

    def note_sent(self, size_bytes: int) -> None:
        self._on_trial_bytes = max(self._on_trial_bytes, size_bytes)

    def note_answered(self, size_bytes: int) -> None:
        self._taken_bytes = max(self._taken_bytes, size_bytes)

    def note_failure(self) -> None:
        """A text that was on its way, and longer than any that has been answered, is blamed."""
        if self._on_trial_bytes > self._taken_bytes:
            self.limit_bytes = max(self._taken_bytes, self._on_trial_bytes // 2)
        self._on_trial_bytes = 0


class OpcUaTransport:
    """Also the `TagServer` of its writer."""

    is_atomic = False

    def __init__(
        self, site: Site, exchange: Exchange, clock: Clock, broker_lease: Lease | None = None
    ) -> None:
        """With a `broker_lease`, the broker settles who is in charge."""
        self._exchange, self._clock, self._broker_lease = exchange, clock, broker_lease
        self._tags, self._config = node_map(site), _config(site)
        self._values = LiveValues(exchange.inbox, clock, site.config.control.max_age_s)
        self._leadership = NodeLeadership(exchange.instance)
        self._session: Session | None = None
        self._writer: TagWriter | None = None
        self._variables: dict[str, Variable] = {}
        self._unusable: dict[str, str] = {}
        self._handed_over: Handover | None = None
        self._texts, self._handing_over = TextLimit(), asyncio.Lock()
        self._failure: str | None = None
        self._may_decide, self._leased_at_s = False, time.monotonic()
        self._renew, self._log = asyncio.Event(), RateLimitedLog()

    @property
    def state(self) -> LinkState:
        connected, rival, tags = self._session is not None, self._leadership.rival, self._tags
        faults = [Fault("opcua_down", "", self._failure)] if self._failure else []
        for name, why in self._unusable.items():
            stops_control = name in tags.inputs or tags.outputs[name].commands
            faults.append(Fault("tag_unusable", name, tags.describe(name, why), stops_control))
        faults += [Fault("tag_unusable", name, why) for name, why in uncommanded(tags).items()]
        if self._writer:
            faults += [fault for fault in self._writer.faults if fault.subject in self._variables]
        elif connected and not rival and time.monotonic() > self._leased_at_s + self._patience_s:
            faults.append(Fault("no_lease", "", _NO_BROKER if self._broker_lease else _NO_NODE))
        may_decide = self._may_decide and not rival
        return LinkState(connected, may_decide, None, rival, tuple(faults), {"opcua": connected})

    def wake(self) -> None:
        if self._writer:
            self._writer.wake()

    def reconfigure(self, site: Site) -> None:
        """It subscribes again, so that tags which report no change are read anew."""
        self._lose_all()
        self._tags, self._config = node_map(site), _config(site)
        self._variables, self._unusable, self._writer = {}, {}, None
        self._texts = TextLimit()
        self._values.reconfigure(site.config.control.max_age_s)
        self._renew.set()

    async def run(self) -> None:
        await race(self._stay_connected(), self._values.run())

    def refusal(self, name: str, value: Any) -> str | None:
        if name not in self._variables:
            return "it is not usable"
        try:
            typed = self._tags.outputs[name].typed(value, self._variables[name].datatype)
        except WrongType as error:
            return str(error)
        if (size_bytes := _text_bytes(typed)) > self._texts.limit_bytes:
            return (
                f"its text takes {size_bytes} bytes, and the server seems to take only "
                f"{self._texts.limit_bytes}. Raise the server's limit on a String, and then reload"
            )
        return None

    async def write(self, values: Mapping[str, Any]) -> dict[str, str]:
        await self._hand_over()
        if not self._may_command or self._renew.is_set():
            return dict.fromkeys(values, "the lease has run out")
        return await self._write(values)

    @property
    def _may_command(self) -> bool:
        if self._broker_lease:
            return self._broker_lease.is_held
        return LEASE not in self._tags.outputs or self._leadership.lease.is_held

    @property
    def _patience_s(self) -> float:
        return _UNLEASED_S * LEASE_HEARTBEATS * self._config.heartbeat_s

    async def _stay_connected(self) -> None:
        backoff = Backoff(_LONGEST_BACKOFF_S)
        while True:
            began_s = time.monotonic()
            try:
                await race(self._connect(), rest(self._renew))
            except Exception as error:  # nothing that a server sends may end the daemon
                if not isinstance(error, FAILURES):
                    self._log.warning("bug", "opcua_failed", exc_info=True)
                self._lose_all()
                self._texts.note_failure()
                self._failure = await explain_failure(self._config, error)
                self._log.warning(self._failure[:300], "opcua_unreachable", detail=self._failure)
                await rest(self._renew, backoff.next_delay_s(time.monotonic() - began_s))

    async def _connect(self) -> None:
        async with open_session(self._config) as session:
            try:
                self._texts.note_declared(session.longest_text_bytes)
                await session.subscribe(self._config.sampling_s)
                await self._attach(session, list(self._tags.entries))
                self._session, self._failure, self._handed_over = session, None, None
                self._leased_at_s, self._log = time.monotonic(), RateLimitedLog()
                self._exchange.note_connected("opcua")
                log.info("opcua_connected", url=self._config.url, tags=len(self._variables))
                await race(
                    session.until_lost(),
                    self._retry_tags(session),
                    self._keep_lease(session),
                    self._take_turns(),
                )
            finally:
                self._session, self._variables, self._unusable = None, {}, {}

    async def _attach(self, session: Session, names: list[str]) -> None:
        tags = self._tags
        found = await find_variables(session, tags, names)
        watched = {
            name: (variable, self._receiver(name), name != HANDOVER and _is_level(tags.item(name)))
            for name, variable in found.items()
            if not isinstance(variable, str) and (name in tags.inputs or name == HANDOVER)
        }
        refusals = await session.monitor(list(watched.values()), self._config.sampling_s)
        found |= {name: why for name, why in zip(watched, refusals, strict=True) if why}
        for name, variable in found.items():
            if isinstance(variable, str):
                self._unusable[name] = variable
                continue
            self._variables[name] = variable
            self._unusable.pop(name, None)
            if name == HANDOVER:  # before any claim to the lease
                self._exchange.receive_handover(str(variable.sample.value))

    def _receiver(self, name: str) -> Callable[[VariableValue], None]:
        channel, is_first = self._tags.inputs.get(name), True

        def receive(sample: VariableValue) -> None:
            nonlocal is_first
            if channel is None:
                self._exchange.receive_handover(str(sample.value))
            elif sample.fault:
                self._values.lose(channel, f"the server gives {sample.fault}")
                is_first &= sample.fault != "no value"
            else:
                self._values.take(channel, sample.value, sample.measured, is_first)
                is_first = False

        return receive

    def _lose_all(self) -> None:
        for channel in self._tags.inputs.values():
            self._values.lose(channel)

    async def _retry_tags(self, session: Session) -> None:
        """A server that has just started may still be loading its tags."""
        while True:
            await asyncio.sleep(_RETRY_TAGS_S)
            if self._unusable:
                await self._attach(session, list(self._unusable))

    async def _keep_lease(self, session: Session) -> None:
        leadership, heartbeat_s = self._leadership, self._config.heartbeat_s
        lasts_s = LEASE_HEARTBEATS * heartbeat_s
        leadership.extend_patience()
        try:
            while True:
                if variable := self._variables.get(LEASE):
                    asked_s, before = time.monotonic(), leadership.rival
                    (held,) = await session.read([variable.node])
                    is_known = held.fault in (None, "no value") or "Initial" in (held.fault or "")
                    claim = is_known and leadership.hear(str(held.value or ""), heartbeat_s)
                    if claim and not await self._write({LEASE: claim}):
                        # By then the last leader's session has ended, with any write on its way.
                        wait_s = session.timeout_s if leadership.has_seen_another else 0
                        leadership.lease.confirm(asked_s, lasts_s, wait_s)
                    elif leadership.rival and leadership.rival != before:
                        self._may_decide = False
                        log.error("second_controller", other=leadership.rival, url=self._config.url)
                await asyncio.sleep(heartbeat_s)
        finally:
            leadership.lease.give_up()

    async def _take_turns(self) -> None:
        while True:
            while not self._may_command:
                if self._leadership.rival:
                    self._leased_at_s = time.monotonic()
                await asyncio.sleep(_LOOK_EVERY_S)
            self._may_decide = True
            self._exchange.note_in_charge()
            heartbeat_s = self._config.heartbeat_s
            self._writer = TagWriter(self._tags, self, self._exchange, self._clock, heartbeat_s)
            try:
                await race(self._writer.run(), self._keep_handing_over(), self._until_deposed())
            finally:
                self._writer, self._leased_at_s = None, time.monotonic()

    async def _until_deposed(self) -> None:
        while self._may_command:  # noqa: ASYNC110
            await asyncio.sleep(_LOOK_EVERY_S)

    async def _keep_handing_over(self) -> None:
        while True:
            await self._hand_over()
            await asyncio.sleep(_LOOK_EVERY_S)

    async def _hand_over(self) -> None:
        """A failure is only logged: it matters to a standby alone, which raises the alarm."""
        async with self._handing_over:
            handover = self._exchange.handover()
            if not handover or handover is self._handed_over or HANDOVER not in self._variables:
                return
            limit_bytes = min(self._texts.limit_bytes, _HANDOVER_BYTES)
            text = (await asyncio.to_thread(handover.cut_to, limit_bytes)).text
            if not self._may_command:
                return
            self._handed_over = handover
            why = self.refusal(HANDOVER, text) or (await self._write({HANDOVER: text})).get(
                HANDOVER
            )
        if why:
            detail = self._tags.describe(HANDOVER, why)
            self._log.warning(HANDOVER, "handover_refused", detail=detail)

    async def _write(self, values: Mapping[str, Any]) -> dict[str, str]:
        honour_cancel()
        assert self._session
        variables, outputs = self._variables, self._tags.outputs
        typed = [
            (variables[name], outputs[name].typed(value, variables[name].datatype))
            for name, value in values.items()
        ]
        self._texts.note_sent(size_bytes := max(_text_bytes(value) for _, value in typed))
        answers = await self._session.write(typed)
        self._texts.note_answered(size_bytes)
        return {name: why for name, why in zip(values, answers, strict=True) if why}


def _text_bytes(value: Any) -> int:
    return len(value.encode(errors="replace")) if isinstance(value, str) else 0


def _config(site: Site) -> OpcUaConfig:
    assert site.config.opcua
    return site.config.opcua


def _is_level(item: object) -> bool:
    """A steady level whose time moves on is worth hearing; a repeated order is not."""
    return getattr(item, "kind", None) == "level"
