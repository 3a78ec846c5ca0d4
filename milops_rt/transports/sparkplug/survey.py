"""Listening for births, for `check --broker` and `tags`. It sends only requests for them."""

import asyncio
import contextlib
from collections.abc import Callable, Sequence

from aiomqtt import MqttError

from milops_rt.errors import InputError
from milops_rt.runtime import race, until
from milops_rt.site.model import Site
from milops_rt.transports.mqtt.connection import check_credentials, connect, explain_failure
from milops_rt.transports.sparkplug.host import Declared
from milops_rt.transports.sparkplug.listener import HostListener, node_filter
from milops_rt.transports.sparkplug.metrics import SiteMetrics
from milops_rt.transports.sparkplug.topics import BD_SEQ, NAMESPACE, Source
from milops_rt.transports.tag_proposal import Offered, quoted
from milops_rt.transports.tag_reports import TagReport, TagReports


class _Unobserved:
    """The host's own record of each metric is enough here."""

    def on_birth(self, source: Source) -> None: ...
    def on_value(self, source: Source, metric: Declared, *, at_birth: bool) -> None: ...
    def on_loss(self, source: Source) -> None: ...


def check_metrics(site: Site, seconds: float) -> list[TagReport]:
    """After `seconds`, or once every mapped node and device is born. Raises InputError."""
    listener = HostListener(_Unobserved())
    host, metrics, reports = listener.host, SiteMetrics(site, listener.host), TagReports(site)
    sources = {metrics.source(name) for name in metrics.tags.entries}
    filters = [node_filter(node) for node in metrics.nodes]
    _listen(site, listener, filters, metrics.nodes, seconds, lambda: sources <= {*host.sources()})
    for source in sources & {*host.sources()}:
        metrics.review(source)
    for name in metrics.tags.entries:
        if problem := metrics.problem(name):
            reports.note_unusable(metrics.tags, name, problem)
        else:
            found = metrics.declared(name)
            reports.note_usable(metrics.tags, name, found.datatype, found.value, found.time)
    return list(reports.values())


def browse_metrics(site: Site, seconds: float) -> list[Offered]:
    """Of the group's nodes that are mapped already, or that speak within `seconds`."""
    listener = HostListener(_Unobserved())
    host, metrics = listener.host, SiteMetrics(site, listener.host)
    group, own = metrics.config.group, Source(metrics.config.group, metrics.config.node)
    filters = [f"{NAMESPACE}/{name}/#" for name in {group, *(n.group for n in metrics.nodes)}]
    _listen(site, listener, filters, metrics.nodes, seconds, lambda: False)
    offered = []
    for source in (source for source in host.sources() if source != own):
        place = source._asdict() | {"group": "" if source.group == group else source.group}
        for name, found in (host.metrics(source) or {}).items():
            if name != BD_SEQ and not name.startswith(("Node Control/", "Device Control/")):
                pairs = (f"{k} = {quoted(v)}" for k, v in (place | {"metric": name}).items() if v)
                path = "/".join(filter(None, (source.node, source.device, name)))
                address = f"{{ {', '.join(pairs)} }}"
                offered.append(Offered(path, address, found.datatype, True, found.value))
    return offered


def _listen(
    site: Site,
    listener: HostListener,
    filters: Sequence[str],
    nodes: Sequence[Source],
    seconds: float,
    is_done: Callable[[], bool],
) -> None:
    async def listen() -> None:
        async with connect(site.config.mqtt, listener.receive) as client:
            if refused := await client.listen(filters, qos=1):
                raise MqttError(f"it refuses a subscription to {refused[0]!r}")
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(seconds):
                    await race(listener.ask_for_births(client, nodes), until(is_done))

    check_credentials(site.config.mqtt, site.source)
    try:
        asyncio.run(listen())
    except MqttError as error:
        raise InputError(f"{site.source}: {explain_failure(site.config.mqtt, error)}") from None
