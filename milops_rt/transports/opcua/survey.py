"""Looking at a server without writing to it, for `check` and `tags`."""

import base64
from collections.abc import Awaitable, Callable
from typing import TypeVar
from urllib.parse import quote

from asyncua import ua

from milops_rt.config.opcua import NodeConfig
from milops_rt.errors import InputError
from milops_rt.runtime import run_loop
from milops_rt.site.model import Site
from milops_rt.telemetry.tag_guessing import quoted
from milops_rt.transports.opcua.failures import explain_failure
from milops_rt.transports.opcua.nodes import find_variables, node_map
from milops_rt.transports.opcua.session import FAILURES, Session, Variable, open_session
from milops_rt.transports.tag_map import SWITCH_OF, TagMap
from milops_rt.transports.tag_proposal import Offered
from milops_rt.transports.tag_reports import TagReport, TagReports

T = TypeVar("T")
_MOST_NODES = 200_000
_ROUNDING = 1e-6


def check_nodes(site: Site) -> list[TagReport]:
    """Raises InputError if the server cannot be reached."""
    tags, reports = node_map(site), TagReports(site)
    for name, found in _ask(site, lambda session: _examine(session, tags)).items():
        if isinstance(found, str):
            reports.note_unusable(tags, name, found)
        else:
            value = None if found.sample.fault else found.sample.value
            reports.note_usable(tags, name, found.datatype, value, found.sample.measured)
    return list(reports.values())


async def _examine(session: Session, tags: TagMap[NodeConfig]) -> dict[str, Variable | str]:
    """Not every server enforces a range, so the daemon itself goes by the answer to each write."""
    found = await find_variables(session, tags, tags.entries)
    amounts = {
        name: variable.node
        for name, output in tags.outputs.items()
        if output.field in SWITCH_OF and isinstance(variable := found[name], Variable)
    }
    for name, ranges in zip(amounts, await session.ranges([*amounts.values()]), strict=True):
        output = tags.outputs[name]
        sent = [output.value(example) for example in output.examples]
        for low, high in ranges:
            limit = f"its range is {low:g} to {high:g}"
            if min(sent) < low - _ROUNDING or max(sent) > high + _ROUNDING:
                found[name] = (
                    f"{limit}, and it would be sent {min(sent):g} to {max(sent):g}. "
                    "Check its scale and the configured limits, or widen the range at the server"
                )
            elif not (tags.has_switch(output) or low <= 0 <= high):
                switch = f"{output.message}/{SWITCH_OF[output.field or '']}"
                found[name] = f"{limit}, so it cannot be sent 0 for off. Map {switch} as well"
    return found


def browse_nodes(site: Site) -> list[Offered]:
    """Every variable under Objects but the standard ones. Raises InputError."""
    return _ask(site, _browse)


def _ask(site: Site, question: Callable[[Session], Awaitable[T]]) -> T:
    async def ask() -> T:
        config = site.config.opcua
        assert config
        try:
            async with open_session(config) as session:
                return await question(session)
        except FAILURES as error:
            raise InputError(f"{site.source}: {await explain_failure(config, error)}") from None

    return run_loop(ask())


async def _browse(session: Session) -> list[Offered]:
    await session.read_namespaces()
    paths, variables = {ua.NodeId(ua.ObjectIds.ObjectsFolder): ""}, []
    level = list(paths)
    while level:
        parents, level = level, []
        for parent, children in zip(parents, await session.children(parents), strict=True):
            for child in children:
                node = ua.NodeId(child.NodeId.Identifier, child.NodeId.NamespaceIndex)
                is_property = child.ReferenceTypeId.Identifier == ua.ObjectIds.HasProperty
                if node.NamespaceIndex and node not in paths and not is_property:
                    paths[node] = f"{paths[parent]}/{child.BrowseName.Name}".lstrip("/")
                    level.append(node)
                    variables += [node] if child.NodeClass == ua.NodeClass.Variable else []
        if len(paths) > _MOST_NODES:
            raise InputError(
                f"the server shows over {_MOST_NODES} nodes. Use a login that sees only this site."
            )
    return [
        Offered(
            paths[found.node],
            quoted(_address(found.node, session.namespaces)),
            found.datatype,
            found.may_write,
            found.sample.fault or found.sample.value,
        )
        for found in await session.describe(variables)
        if not isinstance(found, str)
    ]


def _address(node: ua.NodeId, namespaces: list[str]) -> str:
    index, name = node.NamespaceIndex, node.Identifier
    namespace = f"ns={index}"
    if index < len(namespaces):
        namespace = "nsu=" + "".join(quote(c) if c in ";%" else c for c in namespaces[index])
    if isinstance(name, bytes):
        return f"{namespace};b={base64.b64encode(name).decode()}"
    kind = "s" if isinstance(name, str) else "i" if isinstance(name, int) else "g"
    return f"{namespace};{kind}={name}"
