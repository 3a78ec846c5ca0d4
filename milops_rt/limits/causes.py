"""Why nodes lose pressure or supply, in words that are the same for all that share a cause."""

from collections.abc import Collection
from functools import lru_cache

from milops_rt.network.districts import Districts
from milops_rt.network.model import CLOSED, Link, Network, Pump, Valve
from milops_rt.network.outcome import Outcome
from milops_rt.site.model import Site
from milops_rt.wording import named

_EMPTY_M = 0.002


class Causes:
    """For one run. Nodes of one district are looked into once for each step."""

    def __init__(self, site: Site, outcome: Outcome) -> None:
        self._site, self._outcome = site, outcome
        self._found: dict[tuple[str, int], tuple[str, str]] = {}

    def at(self, node: str, row: int, duration_s: int) -> tuple[str, str]:
        """The place, as in "behind pump P1", and what was amiss, as in "pump P1 is off"."""
        districts = _districts(self._site.network, self._site.commanded)
        key = (districts.of_node[node], row)
        if key not in self._found:
            amiss = self._amiss(districts, node, row, duration_s)
            valves = "" if amiss else _behind_valves(districts, node)
            self._found[key] = (valves or _place(districts, node), amiss)
        return self._found[key]

    def _amiss(self, districts: Districts, node: str, row: int, duration_s: int) -> str:
        network, outcome = self._site.network, self._outcome
        running_s = zip(network.pumps, outcome.running_s[row], strict=True)
        automatic = network.automatic_links(self._site.commanded)
        shut = {pump.id for pump, seconds in running_s if seconds < duration_s}
        shut |= {k for k, s in zip(automatic, outcome.link_states[row], strict=True) if s == CLOSED}
        levels_m = zip(network.tanks, outcome.lowest_levels_m[row], strict=True)
        empty = {tank.id for tank, level_m in levels_m if level_m < tank.min_level_m + _EMPTY_M}
        sources = {t.id for t in network.tanks} - empty | {r.id for r in network.reservoirs}
        supplied = {districts.of_node[source] for source in sources}

        def matters(link: Link) -> bool:
            """What feeds a tank is beside the point for as long as that tank holds water."""
            return districts.of_node[link.end] not in supplied or not isinstance(link, Pump)

        upstream = districts.upstream(
            node, lambda k: matters(k) and not (k.id in shut or districts.is_always_closed(k))
        )
        off = [k.id for k in upstream.boundary if isinstance(k, Pump) and matters(k)]
        closed = [k.id for k in upstream.boundary if not isinstance(k, Pump)]
        states = [
            _being("tank", [tank for tank in upstream.tanks if tank in empty], "empty"),
            _being("pump", off, "off"),
            _being("link", [] if upstream.nodes & sources else closed, "closed"),
        ]
        return " and ".join(filter(None, states))


def _behind_valves(districts: Districts, node: str) -> str:
    """With nothing amiss further up, the valves that are a district's only inlets are to blame."""
    district = districts.upstream(node, lambda _: False)
    inlets = [link for link in district.boundary if not districts.is_always_closed(link)]
    valves = [link for link in inlets if isinstance(link, Valve)]
    if district.tanks or district.reservoirs or not valves or len(valves) < len(inlets):
        return ""
    return f"behind {named('valve', [f'{valve.id} ({valve.kind})' for valve in valves])}"


def _place(districts: Districts, node: str) -> str:
    """By the tanks that serve the node, else by the links that water must pass to reach it."""
    zone = districts.zone(node)
    if zone.tanks:
        return f"served by {named('tank', zone.tanks)}"
    if pumps := [link.id for link in zone.boundary if isinstance(link, Pump)]:
        return f"behind {named('pump', pumps)}"
    if zone.reservoirs:
        return f"served by {named('reservoir', zone.reservoirs)}"
    if zone.boundary:
        return f"behind {named('link', [link.id for link in zone.boundary])}"
    return "with no path from any source"


def _being(noun: str, names: Collection[str], state: str) -> str:
    return f"{named(noun, names)} {'is' if len(names) == 1 else 'are'} {state}" if names else ""


@lru_cache(maxsize=2)
def _districts(network: Network, commanded: tuple[str, ...]) -> Districts:
    return Districts(network, commanded)
