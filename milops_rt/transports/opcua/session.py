"""One session with an OPC UA server: finding nodes, reading, writing and monitoring them."""

import asyncio
import contextlib
import logging
import socket
import struct
import sys
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Mapping, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any, TypeVar

from asyncua import Client, ua

from milops_rt.config.opcua import NodeAddress, OpcUaConfig
from milops_rt.errors import InputError, suggest
from milops_rt.runtime import honour_cancel
from milops_rt.transports.lease import LEASE_HEARTBEATS
from milops_rt.transports.opcua.failures import explain_status
from milops_rt.transports.opcua.security import secure

A = TypeVar("A")
B = TypeVar("B")

FAILURES = (OSError, ua.UaError, InputError)
"""All that a session raises. A time-out is an OSError."""
ANSWER_WAIT_S = 10.0
_CLOSE_WAIT_S = 1.0
_KEEP_ALIVE_S, _LEAST_TIMEOUT_S = 1.0, 3.0
_MOST_AT_ONCE = 500
_READ, _WRITE, _BROWSE = "MaxNodesPerRead", "MaxNodesPerWrite", "MaxNodesPerBrowse"
_MONITOR = "MaxMonitoredItemsPerCall"
_SPARKPLUG_NAMES = {"SByte": "Int8", "Byte": "UInt8"}
_VARIANT_NAMES = {ours: theirs for theirs, ours in _SPARKPLUG_NAMES.items()}
_LAST_PLAIN_TYPE = ua.VariantType.LocalizedText.value
_NO_TIME = datetime(1970, 1, 2, tzinfo=UTC)

# The library logs every failure that it also raises, most with a traceback.
logging.getLogger("asyncua").setLevel(logging.CRITICAL + 1)


@dataclass(frozen=True, slots=True)
class VariableValue:
    value: Any
    measured: datetime | None
    fault: str | None
    """The status code, unless it is good."""

    @classmethod
    def of(cls, data: ua.DataValue) -> "VariableValue":
        value, status = data.Value and data.Value.Value, data.StatusCode
        fault = status.name if status and not status.is_good() else None
        stamp = data.SourceTimestamp or data.ServerTimestamp
        measured = stamp if stamp and stamp > _NO_TIME else None
        return cls(value, measured, fault or ("no value" if value is None else None))


@dataclass(frozen=True, slots=True)
class Variable:
    node: ua.NodeId
    datatype: str
    may_read: bool
    may_write: bool
    sample: VariableValue


def variant(value: Any, datatype: str) -> ua.Variant:
    return ua.Variant(value, ua.VariantType[_VARIANT_NAMES.get(datatype, datatype)])


class Session:
    def __init__(self, client: Client) -> None:
        self._client, self._server = client, client.uaclient
        self.namespaces: list[str] = []
        self._at_once = dict.fromkeys((_READ, _WRITE, _BROWSE, _MONITOR), _MOST_AT_ONCE)
        self.longest_text_bytes: int | None = None
        """The server's limit on a String, if it declares one."""
        self._subscription = 0
        self._receivers: list[Callable[[VariableValue], None]] = []
        self._sequence: int | None = None
        self._silent_at_s, self._patience_s = float("inf"), 0.0
        self._lost, self._cause = asyncio.Event(), "the connection was lost"
        client.connection_lost_callback = self._on_lost

    @property
    def timeout_s(self) -> float:
        """After so long without a word from us, the server ends the session."""
        return float(self._client.session_timeout) / 1000

    async def read_limits(self) -> None:
        names, prefix = list(self._at_once), "Server_ServerCapabilities_OperationLimits_"
        limits = await self.read([ua.NodeId(getattr(ua.ObjectIds, prefix + n)) for n in names])
        for name, limit in zip(names, limits, strict=True):
            self._at_once[name] = min(limit.value or _MOST_AT_ONCE, _MOST_AT_ONCE)
        (text,) = await self.read(
            [ua.NodeId(ua.ObjectIds.Server_ServerCapabilities_MaxStringLength)]
        )
        self.longest_text_bytes = text.value or None

    async def read_namespaces(self) -> None:
        """Their indexes can differ after each restart of the server."""
        self.namespaces = await self._client.get_namespace_array()

    async def find(self, addresses: Mapping[A, NodeAddress]) -> dict[A, Variable | str]:
        """Each variable, or why it cannot be used."""
        await self.read_namespaces()
        nodes = {key: self._node(address) for key, address in addresses.items()}
        known = {key: node for key, node in nodes.items() if not isinstance(node, str)}
        found = dict(zip(known, await self.describe(list(known.values())), strict=True))
        return {key: node if isinstance(node, str) else found[key] for key, node in nodes.items()}

    async def describe(self, nodes: Sequence[ua.NodeId]) -> list[Variable | str]:
        names = ("DataType", "ValueRank", "AccessLevel", "UserAccessLevel", "Value")
        columns = [await self._read(nodes, ua.AttributeIds[name]) for name in names]
        return [_variable(*row) for row in zip(nodes, *columns, strict=True)]

    async def read(self, nodes: Sequence[ua.NodeId]) -> list[VariableValue]:
        return [VariableValue.of(data) for data in await self._read(nodes, ua.AttributeIds.Value)]

    async def write(self, values: Sequence[tuple[Variable, Any]]) -> list[str | None]:
        """None for each that was taken as it is, and else why not. No time or status goes with a
        value, since many servers refuse those."""
        items = [
            ua.WriteValue(
                NodeId=variable.node,
                AttributeId=ua.AttributeIds.Value,
                Value=ua.DataValue(variant(value, variable.datatype), StatusCode=None),
            )
            for variable, value in values
        ]
        statuses = await self._in_batches(
            _WRITE, items, lambda some: self._server.write(ua.WriteParameters(NodesToWrite=some))
        )
        return [
            None if status.is_good() and status.name != "GoodClamped" else explain_status(status)
            for status in statuses
        ]

    async def children(self, nodes: Sequence[ua.NodeId]) -> list[list[ua.ReferenceDescription]]:
        """The objects and variables below each node."""
        asked = [
            ua.BrowseDescription(
                NodeId=node,
                ReferenceTypeId=ua.NodeId(ua.ObjectIds.HierarchicalReferences),
                IncludeSubtypes=True,
                NodeClassMask=ua.NodeClass.Object | ua.NodeClass.Variable,
                ResultMask=ua.BrowseResultMask.All,
            )
            for node in nodes
        ]
        return await self._in_batches(_BROWSE, asked, self._browse)

    async def ranges(self, nodes: Sequence[ua.NodeId]) -> list[list[tuple[float, float]]]:
        """What each node declares, as an AnalogItem does."""
        found = []
        for children in await self.children(nodes):
            own = [
                c.NodeId for c in children if c.BrowseName.Name in ("EURange", "InstrumentRange")
            ]
            limits = [read.value for read in await self.read(own)]
            found.append([(r.Low, r.High) for r in limits if r and r.Low < r.High])
        return found

    async def subscribe(self, interval_s: float) -> None:
        keep_alive = max(round(_KEEP_ALIVE_S / interval_s), 1)
        wanted = ua.CreateSubscriptionParameters(
            RequestedPublishingInterval=interval_s * 1000,
            RequestedLifetimeCount=100 * keep_alive,
            RequestedMaxKeepAliveCount=keep_alive,
            PublishingEnabled=True,
        )
        granted = await self._server.create_subscription(wanted, self._on_notification)
        quiet_s = granted.RevisedPublishingInterval / 1000 * granted.RevisedMaxKeepAliveCount
        self._subscription, self._patience_s = granted.SubscriptionId, quiet_s + ANSWER_WAIT_S
        self._silent_at_s = time.monotonic() + self._patience_s

    async def monitor(
        self,
        items: Sequence[tuple[Variable, Callable[[VariableValue], None], bool]],
        interval_s: float,
    ) -> list[str | None]:
        """Each item is a variable, its receiver, and whether a new time alone counts as a change.
        Returns None for each that is monitored, and else why not."""
        requests = []
        for variable, receiver, by_time in items:
            trigger = ua.DataChangeTrigger.StatusValueTimestamp
            parameters = ua.MonitoringParameters(
                ClientHandle=len(self._receivers),
                SamplingInterval=interval_s * 1000,
                Filter=ua.DataChangeFilter(Trigger=trigger) if by_time else ua.ExtensionObject(),
                QueueSize=1,
                DiscardOldest=True,
            )
            target = ua.ReadValueId(NodeId=variable.node, AttributeId=ua.AttributeIds.Value)
            requests.append(
                ua.MonitoredItemCreateRequest(target, ua.MonitoringMode.Reporting, parameters)
            )
            self._receivers.append(receiver)
        results = await self._in_batches(_MONITOR, requests, self._monitor)
        refusals = []
        for request, result in zip(requests, results, strict=True):
            if "Filter" in result.StatusCode.name:
                request.RequestedParameters.Filter = ua.ExtensionObject()
                (result,) = await self._monitor([request])
            status = result.StatusCode
            refusals.append(None if status.is_good() else explain_status(status))
        return refusals

    async def until_lost(self) -> None:
        """Raises ConnectionError when the connection or the subscription ends."""
        while not self._lost.is_set():
            if time.monotonic() > self._silent_at_s:
                raise ConnectionError("it has stopped sending")
            honour_cancel()
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(1.0):
                    await self._lost.wait()
        raise ConnectionError(self._cause)

    async def _on_lost(self, _error: Exception) -> None:
        self._lost.set()

    def _on_notification(self, result: ua.PublishResult) -> None:
        self._silent_at_s, message = time.monotonic() + self._patience_s, result.NotificationMessage
        for notification in message.NotificationData or ():
            if not isinstance(notification, ua.DataChangeNotification):
                return self._lost.set()
            for item in notification.MonitoredItems or ():
                self._receivers[item.ClientHandle](VariableValue.of(item.Value))
        if message.NotificationData:
            if self._sequence not in (None, message.SequenceNumber - 1):
                self._cause = "a notification was missed"
                self._lost.set()
            self._sequence = message.SequenceNumber

    def _node(self, address: NodeAddress) -> ua.NodeId | str:
        namespace, identifier = address
        if isinstance(namespace, int):
            return ua.NodeId(identifier, namespace)
        if namespace not in self.namespaces:
            hint = suggest(namespace, self.namespaces).rstrip(".")
            return f"the server has no namespace {namespace!r}. {hint}"
        return ua.NodeId(identifier, self.namespaces.index(namespace))

    async def _read(self, nodes: Sequence[ua.NodeId], attribute: int) -> list[ua.DataValue]:
        async def read(some: list[ua.ReadValueId]) -> list[ua.DataValue]:
            asked = ua.ReadParameters(
                TimestampsToReturn=ua.TimestampsToReturn.Both, NodesToRead=some
            )
            return list(await self._server.read(asked))

        items = [ua.ReadValueId(NodeId=node, AttributeId=attribute) for node in nodes]
        return await self._in_batches(_READ, items, read)

    async def _browse(self, some: list[ua.BrowseDescription]) -> list[list[Any]]:
        lists = []
        results = await self._server.browse(ua.BrowseParameters(NodesToBrowse=some))
        for asked, result in zip(some, results, strict=True):
            if result.StatusCode.name == "BadNoContinuationPoints":
                (result,) = await self._server.browse(ua.BrowseParameters(NodesToBrowse=[asked]))
            lists.append(references := list(result.References or ()))
            while point := result.ContinuationPoint:
                onward = ua.BrowseNextParameters(False, [point])
                (result,) = await self._server.browse_next(onward)
                references += result.References or ()
        return lists

    async def _monitor(
        self, some: list[ua.MonitoredItemCreateRequest]
    ) -> list[ua.MonitoredItemCreateResult]:
        both = ua.TimestampsToReturn.Both
        parameters = ua.CreateMonitoredItemsParameters(self._subscription, both, some)
        return list(await self._server.create_monitored_items(parameters))

    async def _in_batches(
        self, limit: str, items: list[A], call: Callable[[list[A]], Awaitable[list[B]]]
    ) -> list[B]:
        results: list[B] = []
        at_once = self._at_once[limit]
        for at in range(0, len(items), at_once):
            results += await call(items[at : at + at_once])
            honour_cancel()
        if len(results) != len(items):
            raise ua.UaError("its answer is incomplete")
        return results


@contextlib.asynccontextmanager
async def open_session(config: OpcUaConfig) -> AsyncIterator[Session]:
    """A new client each time; the caller reconnects, and finds its nodes again. Raises FAILURES."""
    client = Client(config.url, ANSWER_WAIT_S, watchdog_intervall=ANSWER_WAIT_S)
    client.name = client.description = "milops-rt"
    client.product_uri = "urn:milops-rt"
    timeout_s = max(2 * LEASE_HEARTBEATS * config.heartbeat_s, 3 * config.sampling_s)
    client.session_timeout = round(max(timeout_s, _LEAST_TIMEOUT_S) * 1000)
    secure(client, config)
    session, link = Session(client), None
    try:
        await _connect(client)
        link = client.uaclient.protocol and client.uaclient.protocol.transport
        await session.read_limits()
        yield session
    finally:
        link = link or (client.uaclient.protocol and client.uaclient.protocol.transport)
        closing = asyncio.ensure_future(client.disconnect())
        try:
            await asyncio.wait([closing], timeout=_CLOSE_WAIT_S)
        finally:
            _reset(link)


async def _connect(client: Client) -> None:
    try:
        await client.connect()
    except FAILURES:
        raise
    except Exception as error:  # a refused handshake can end in an assertion, or worse
        raise ConnectionError("the secure handshake failed") from error


def _reset(link: Any) -> None:
    """Drop what has not been sent, so that no write arrives late when a partition heals."""
    with contextlib.suppress(OSError, AttributeError):
        linger = struct.pack("HH" if sys.platform == "win32" else "ii", 1, 0)
        link.get_extra_info("socket").setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, linger)
    if link:
        link.abort()


def _variable(node: ua.NodeId, *attributes: ua.DataValue) -> Variable | str:
    if (status := attributes[0].StatusCode) and not status.is_good():
        return explain_status(status)
    declared, rank, access, own_access = (
        data.Value and data.Value.Value for data in attributes[:4]
    )
    held = attributes[4].Value
    if isinstance(rank, int) and rank >= 0:
        return "it is an array. Name a variable that holds one value"
    number = declared.Identifier if declared and declared.NamespaceIndex == 0 else None
    if isinstance(number, int) and 0 < number <= _LAST_PLAIN_TYPE:
        datatype = ua.VariantType(number).name
    elif held and held.Value is not None:  # an enumeration, or a type such as Number or UtcTime
        datatype = held.VariantType.name
    else:
        datatype = "DateTime" if number == ua.ObjectIds.UtcTime else "Double"
    rights = (access or 0) & (3 if own_access is None else own_access)
    datatype = _SPARKPLUG_NAMES.get(datatype, datatype)
    return Variable(
        node, datatype, bool(rights & 1), bool(rights & 2), VariableValue.of(attributes[4])
    )
