"""Altering a network's file in place: its pumps, pipes, tanks, demands and source heads.

The text is edited and not saved from the toolkit, which would round numbers, drop comments, and
write sections that EPANET 2.2 cannot read.
"""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

from milops_rt.network.model import Curve, Network, Pump
from milops_rt.network.reading import parse_network

_WORD = re.compile(r'"[^"]*"|[^ \t\r]+')


@dataclass(frozen=True)
class Alterations:
    """Factors on the file's own numbers, by ID."""

    pump_head: Mapping[str, float] = field(default_factory=dict)
    """On the head at every flow, and so on a constant-power pump's power."""
    pump_efficiency: Mapping[str, float] = field(default_factory=dict)
    roughness: Mapping[str, float] = field(default_factory=dict)
    demand: Mapping[str, float] = field(default_factory=dict)
    """On a junction's positive demands."""
    reservoir_head_m: Mapping[str, float] = field(default_factory=dict)
    """Not a factor: the new base head."""
    tank_area: Mapping[str, float] = field(default_factory=dict)
    bore: Mapping[str, float] = field(default_factory=dict)
    """On a pipe's diameter."""


def altered(network: Network, alterations: Alterations) -> Network:
    return parse_network("\n".join(_Editor(network, alterations).lines()), network.source)


class _Editor:
    def __init__(self, network: Network, alterations: Alterations) -> None:
        self.network, self.changes = network, alterations
        self.pumps = {pump.id: pump for pump in network.pumps}
        self.added: dict[str, list[str]] = {"[CURVES]": [], "[ENERGY]": []}
        self.curve_count, self.flow_m3s = 0, network.units.flow_m3s

    def lines(self) -> Iterator[str]:
        section, lines = "", self.network.text.split("\n")
        end = len(lines)
        for n, line in enumerate(lines):
            words = [word.strip('"') for word in _WORD.findall(line.partition(";")[0])]
            if words and line.lstrip().startswith("["):
                section = words[0].upper()
                if section.startswith("[END"):
                    end = n
                    break
            elif words:
                line = self.edited(section, line, words)
            yield line
        for pump in self.network.pumps:
            if (factor := self.changes.pump_efficiency.get(pump.id, 1.0)) != 1:
                self.replace_efficiency(pump, factor)
        for name, added in self.added.items():  # where a setting appears twice, the later holds
            yield from (name, *added, "") if added else ()
        yield from lines[end:]

    def edited(self, section: str, line: str, words: list[str]) -> str:
        changes, name = self.changes, words[0]
        if section.startswith("[PIPES"):
            line = _scaled(line, 4, changes.bore.get(name, 1.0))
            return _scaled(line, 5, changes.roughness.get(name, 1.0))
        if section.startswith("[TANKS") and name in changes.tank_area:
            return self.tank_line(line, words)
        if section.startswith("[JUNCTIONS") and name in changes.demand:
            return _scaled(line, 2, changes.demand[name])
        if section.startswith("[DEMANDS") and name in changes.demand:
            return _scaled(line, 1, changes.demand[name])
        if section.startswith("[RESERVOIRS") and name in changes.reservoir_head_m:
            head = changes.reservoir_head_m[name] / self.network.units.length_m
            return _replaced(line, 1, f"{head:.7g}")
        if section.startswith("[PUMPS") and changes.pump_head.get(name, 1.0) != 1:
            return self.pump_line(line, words, self.pumps[name])
        return line

    def pump_line(self, line: str, words: list[str], pump: Pump) -> str:
        factor = self.changes.pump_head[pump.id]
        for n in range(3, len(words) - 1, 2):
            if words[n].upper().startswith("HEAD") and pump.head_curve:
                scale = factor / self.network.units.length_m
                curve = self.add_curve(
                    f"PUMP: pump {pump.id}", pump.head_curve, self.flow_m3s, scale
                )
                line = _replaced(line, n + 1, curve)
            elif words[n].upper().startswith("POWER"):
                line = _scaled(line, n + 1, factor)
        return line

    def tank_line(self, line: str, words: list[str]) -> str:
        factor, metre = self.changes.tank_area[words[0]], self.network.units.length_m
        if words[7:8] not in ([], ["*"]):
            tank = next(tank for tank in self.network.tanks if tank.id == words[0])
            title, scale = f"VOLUME: tank {tank.id}", factor / metre**3
            line = _replaced(line, 7, self.add_curve(title, tank.volume_curve, metre, scale))
        return _scaled(_scaled(line, 5, factor**0.5), 6, factor)

    def replace_efficiency(self, pump: Pump, factor: float) -> None:
        points = tuple((flow, min(share * factor, 1.0)) for flow, share in pump.efficiency_curve)
        if len(points) == 1:  # constant, at whatever flow it is given
            points = ((points[0][0] or self.network.units.flow_m3s, points[0][1]),)
        curve = self.add_curve(f"EFFICIENCY: pump {pump.id}", points, self.flow_m3s, 100.0)
        name = f'"{pump.id}"' if " " in pump.id else pump.id
        self.added["[ENERGY]"].append(f" Pump {name} Efficiency {curve}")

    def add_curve(self, title: str, points: Curve, x_unit: float, scale: float) -> str:
        """A pump or tank gets a curve of its own, since others may share the one that it has."""
        name = ""
        while not name or name in self.network.text:
            self.curve_count += 1
            name = f"fitted-{self.curve_count}"
        self.added["[CURVES]"] += [
            f";{title}, fitted to its readings",
            *(f" {name} {x / x_unit:.10g} {y * scale:.7g}" for x, y in points),
        ]
        return name


def _replaced(line: str, position: int, text: str) -> str:
    word = list(_WORD.finditer(line.partition(";")[0]))[position]
    return line[: word.start()] + text + line[word.end() :]


def _scaled(line: str, position: int, factor: float) -> str:
    words = _WORD.findall(line.partition(";")[0])
    if factor == 1 or position >= len(words) or (value := float(words[position].strip('"'))) <= 0:
        return line
    return _replaced(line, position, f"{value * factor:.6g}")
