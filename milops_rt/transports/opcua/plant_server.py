"""The OPC UA server of a simulated plant, with the nodes that a configuration maps."""

import asyncio
from collections.abc import Sequence
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import structlog
from asyncua import Server, ua
from asyncua.common.callback import CallbackType

from milops_rt.config.opcua import NodeConfig, OpcUaConfig
from milops_rt.errors import InputError
from milops_rt.runtime import Clock
from milops_rt.site.model import Site
from milops_rt.telemetry.readings import Reading
from milops_rt.telemetry.tags import USUAL_SIGNALS, tag_keys
from milops_rt.transports.channels import tag_name
from milops_rt.transports.data_types import convert
from milops_rt.transports.opcua.nodes import node_map
from milops_rt.transports.opcua.security import application_uri, read_certificate, read_key
from milops_rt.transports.opcua.session import VariableValue, variant
from milops_rt.transports.plant_tags import PlantTags
from milops_rt.transports.tag_map import HEARTBEAT, outputs_of

log = structlog.get_logger()

_NAMESPACE = "urn:milops-rt:plant"


class PlantServer:
    """It trusts every client and takes any login."""

    def __init__(self, site: Site, clock: Clock, server_key: Path | None) -> None:
        assert site.config.opcua
        self._config, self._source = site.config.opcua, site.source
        self.plc = PlantTags(node_map(site if self._config.tags else _with_own_tags(site)), clock)
        self._server, self._nodes = Server(), dict[str, ua.NodeId]()
        self._names: dict[ua.NodeId, str] = {}
        self._serving = asyncio.Event()
        self._uri = self._secure(self._config, server_key)

    async def run(self) -> None:
        server = self._server
        await server.init()
        await server.set_application_uri(self._uri)
        server.set_endpoint(self._config.url)
        server.set_server_name("milops-rt simulated plant")
        await self._add_nodes()
        server.subscribe_server_callback(CallbackType.PostWrite, self._on_write)
        try:
            await server.start()
        except OSError as error:
            raise InputError(
                f"{self._source}: opcua.url: cannot serve on {self._config.url}: "
                f"{error.strerror}. simulate is the server, so give it a free port on this "
                "machine, as in --set opcua.url=opc.tcp://127.0.0.1:4840."
            ) from None
        try:
            log.info("opcua_serving", url=self._config.url, tags=len(self._nodes))
            self._serving.set()
            await asyncio.Future()
        finally:
            await server.stop()

    async def exchange(self, readings: Sequence[Reading]) -> None:
        await self._serving.wait()
        for name in self.plc.show(readings):
            await self._show(name)

    def _secure(self, config: OpcUaConfig, server_key: Path | None) -> str:
        server, policies = self._server, ua.SecurityPolicyType
        if not config.server_cert_file:
            server.set_security_policy([policies.NoSecurity])
            return "urn:milops-rt:simulate"
        if not server_key:
            raise InputError(
                f"{self._source}: opcua.server_cert_file: to serve with this certificate, give its "
                "key with --server-key. docs/scada.md shows how to make a pair for a rehearsal."
            )
        certificate = read_certificate(config.server_cert_file, "opcua.server_cert_file")
        server.iserver.certificate = certificate
        server.iserver.private_key = read_key(server_key, "--server-key", certificate)
        server.set_security_policy([policies.Basic256Sha256_SignAndEncrypt])
        return application_uri(certificate, "opcua.server_cert_file")

    async def _add_nodes(self) -> None:
        server, tags = self._server, self.plc.tags
        folder = await server.nodes.objects.add_folder(ua.NodeId("simulated plant", 1), "1:Plant")
        for name, entry in tags.entries.items():
            namespace, identifier = entry.address
            if isinstance(namespace, str):
                namespace = await server.register_namespace(namespace)
            while (count := len(await server.get_namespace_array())) <= namespace:
                await server.register_namespace(f"{_NAMESPACE}:{count}")
            self._nodes[name] = node = ua.NodeId(identifier, namespace)
            if self._names.setdefault(node, name) == name:
                datatype = self.plc.datatypes[name]
                zero = variant(convert(None, datatype), datatype)
                added = await folder.add_variable(node, ua.QualifiedName(name, namespace), zero)
                await added.set_writable(name not in tags.readings)
                await self._show(name)

    async def _show(self, name: str) -> None:
        value, now = self.plc.values[name], datetime.now(UTC)
        data = ua.DataValue(StatusCode=ua.StatusCode(ua.StatusCodes.BadWaitingForInitialData))
        if value is not None:
            data = ua.DataValue(variant(value, self.plc.datatypes[name]), SourceTimestamp=now)
        await self._server.write_attribute_value(self._nodes[name], data)

    def _on_write(self, event: Any, _dispatcher: object) -> None:
        for item, status in zip(
            event.request_params.NodesToWrite, event.response_params, strict=True
        ):
            is_value = item.AttributeId == ua.AttributeIds.Value
            if event.is_external and is_value and status.is_good() and item.NodeId in self._names:
                self.plc.write(self._names[item.NodeId], VariableValue.of(item.Value).value)


def _with_own_tags(site: Site) -> Site:
    """With nothing mapped yet, it serves the usual tags, for `milops-rt tags` to find."""
    assert site.config.opcua
    names = [tag_name(*key) for key in tag_keys(site) if key[0] in USUAL_SIGNALS]
    names += [name for name, o in outputs_of(site).items() if o.is_setpoint and o.field]
    tags = {name: NodeConfig(node=f"nsu={_NAMESPACE};s={name}") for name in (*names, HEARTBEAT)}
    opcua = site.config.opcua.model_copy(update={"tags": tags})
    return replace(site, config=site.config.model_copy(update={"opcua": opcua}))
