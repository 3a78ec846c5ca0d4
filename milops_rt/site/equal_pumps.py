"""Finding pumps that work side by side, or can stand in for one another."""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import replace

from milops_rt.config.schema import Config
from milops_rt.network.districts import Districts
from milops_rt.network.model import OPEN, Link, Network, Pipe
from milops_rt.site.groups import swappable
from milops_rt.site.model import PumpLimits, Site


def group_equal_pumps(
    network: Network, config: Config, pumps: Sequence[PumpLimits]
) -> tuple[tuple[int, ...], ...]:
    """Pumps are equal when curves, prices, limits, rules and the pipes to their manifolds are."""
    attached: dict[str, list[Link]] = defaultdict(list)
    for link in network.links.values():
        attached[link.start].append(link)
        attached[link.end].append(link)
    switched = {*config.network.scheduled_links, *network.automatic_links(())}
    switched |= {link for group in config.groups.values() for link in group.links}
    plain = {j.id for j in network.junctions if not any(d.base_m3s for d in j.demands)}
    plain -= {*config.pressure.nodes, *config.pressure.max_nodes}

    def to_manifold(link: Link, node: str) -> Hashable:
        pipes: list[Hashable] = []
        while node in plain and len(attached[node]) == 2:
            onward = next(other for other in attached[node] if other is not link)
            if not isinstance(onward, Pipe) or onward.id in switched:
                break
            direction = onward.check_valve and (onward.start == node, onward.check_valve)
            size = (onward.length_m, onward.diameter_m, onward.roughness, onward.minor_loss)
            pipes.append((*size, direction, onward.initial_state == OPEN))
            link, node = onward, onward.end if onward.start == node else onward.start
        return node, tuple(pipes)

    groups: dict[Hashable, list[int]] = defaultdict(list)
    by_id = {pump.id: pump for pump in network.pumps}
    for n, limits in enumerate(pumps):
        pump = by_id[limits.id]
        machine = replace(pump, id="", start="", end="", initial_state=0.0, speed_pattern=None)
        ends = (to_manifold(pump, pump.start), to_manifold(pump, pump.end))
        role = next(
            other.id
            for other in pumps
            if all(swappable(group, pump.id, other.id) for group in config.groups.values())
        )
        given = config.pump(pump.id)
        meter = next((name for name, m in config.meters.items() if pump.id in m.pumps), None)
        supply = given.power_kw, meter, config.tariff.pumps.get(pump.id)
        groups[machine, replace(limits, id=""), supply, given.flow, ends, role].append(n)
    return tuple(map(tuple, groups.values()))


def parallel_pumps(site: Site) -> list[list[int]]:
    """Places in `site.pumps`, grouped by the districts that they pump from and to."""
    district, banks = Districts(site.network, site.commanded).of_node, defaultdict(list)
    for column, pump in enumerate(site.pumps):
        link = site.network.links[pump.id]
        banks[district[link.start], district[link.end]].append(column)
    return list(banks.values())
