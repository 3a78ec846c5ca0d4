"""Named sets of links: a station, a source, a main."""

from collections.abc import Sequence, Set
from dataclasses import dataclass

from milops_rt.config.rules import GroupConfig
from milops_rt.network.model import Network


@dataclass(frozen=True)
class Group:
    name: str
    config: GroupConfig
    links: tuple[int, ...]
    """Places in `Setup.metered_links`."""
    pumps: tuple[int, ...]
    """Places in `Network.pumps`."""
    pump_kw: float
    """About what one of its pumps draws."""

    @classmethod
    def of(
        cls, name: str, config: GroupConfig, network: Network, metered: Sequence[str]
    ) -> "Group":
        pumps = {n: pump for n, pump in enumerate(network.pumps) if pump.id in config.links}
        links = tuple(n for n, link in enumerate(metered) if link in config.links)
        pump_kw = sum(pump.rated_kw for pump in pumps.values()) / max(len(pumps), 1)
        return cls(name, config, links, tuple(pumps), max(pump_kw, 1.0))

    def surely_allows(self, on: Set[str], pumps: Set[str]) -> bool:
        """Whether these links may be on together, as far as that can be told without a model."""
        config, running = self.config, on & pumps & set(self.config.links)
        ceilings = (config.max_flow, config.max_flow_change, config.max_power_kw)
        licences = (config.max_daily_volume_m3, config.max_annual_volume_m3)
        return (
            all(limit is None for limit in (*ceilings, *licences))
            and not any(set(links) <= on for links in config.never_together)
            and (config.max_running is None or len(running) <= config.max_running)
            and (config.allowed is None or running in [set(), *map(set, config.allowed)])
        )


def swappable(config: GroupConfig, a: str, b: str) -> bool:
    """No rule of the group tells two pumps apart."""
    swap = {a: b, b: a}
    return (a in config.links) == (b in config.links) and all(
        {frozenset(links) for links in sets}
        == {frozenset(swap.get(link, link) for link in links) for links in sets}
        for sets in (config.allowed or (), config.never_together)
    )
