"""Listening for births, for `check --broker` and `tags`. It sends only requests for them."""

from functools import partial

from milops_rt.runtime import race, until
from milops_rt.site.model import Site
from milops_rt.telemetry.tag_guessing import quoted
from milops_rt.transports.mqtt.connection import Client, listen_for
from milops_rt.transports.sparkplug.host import Declared
from milops_rt.transports.sparkplug.listener import HostListener, node_filter
from milops_rt.transports.sparkplug.metrics import SiteMetrics
from milops_rt.transports.sparkplug.topics import BD_SEQ, NAMESPACE, Publisher
from milops_rt.transports.tag_proposal import Offered
from milops_rt.transports.tag_reports import TagReport, TagReports


class _Unobserved:
    """The host's own record of each metric is enough here."""

    def on_birth(self, source: Publisher) -> None: ...
    def on_value(self, source: Publisher, metric: Declared, *, at_birth: bool) -> None: ...
    def on_loss(self, source: Publisher) -> None: ...


def check_metrics(site: Site, seconds: float) -> list[TagReport]:
    """After `seconds`, or once every mapped node and device is born. Raises InputError."""
    listener = HostListener(_Unobserved())
    host, metrics, reports = listener.host, SiteMetrics(site, listener.host), TagReports(site)
    sources = {metrics.source(name) for name in metrics.tags.entries}
    filters = [node_filter(node) for node in metrics.nodes]

    async def until_born(client: Client) -> None:
        all_born = until(lambda: sources <= {*host.sources()})
        await race(listener.ask_for_births(client, metrics.nodes), all_born)

    listen_for(site, filters, listener.receive, seconds, until_born)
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
    group, own = metrics.config.group, Publisher(metrics.config.group, metrics.config.node)
    filters = [f"{NAMESPACE}/{name}/#" for name in {group, *(n.group for n in metrics.nodes)}]
    ask = partial(listener.ask_for_births, nodes=metrics.nodes)
    listen_for(site, filters, listener.receive, seconds, ask)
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
