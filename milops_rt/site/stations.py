"""The network as operators think of it: pressure zones, and the stations between them."""

from dataclasses import dataclass
from functools import lru_cache

from milops_rt.network.districts import joined_by
from milops_rt.site.model import Site


@dataclass(frozen=True)
class Station:
    name: str
    """That of a group with just these pumps, or else its links' IDs."""
    links: tuple[str, ...]
    """The commanded links that join the same two zones: pumps side by side, and their bypass."""


@lru_cache(maxsize=4)
def zones_of(site: Site) -> dict[str, str]:
    """For each node, one that stands for all those that pipes join it to."""
    pipes = (p for p in site.network.pipes if p.initial_state and p.id not in site.commanded)
    return joined_by(site.network, pipes)


def stations_of(site: Site) -> list[Station]:
    zones, between = zones_of(site), dict[frozenset[str], list[str]]()
    for link in (site.network.links[name] for name in site.commanded):
        between.setdefault(frozenset((zones[link.start], zones[link.end])), []).append(link.id)
    pumps = {pump.id for pump in site.pumps}
    names = {frozenset(group.config.links) & pumps: group.name for group in site.groups}
    names.pop(frozenset(), None)
    return [
        Station(names.get(frozenset(links) & pumps) or ", ".join(links), tuple(links))
        for links in between.values()
    ]
