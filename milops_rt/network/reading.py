"""Reading an `.inp` file. EPANET parses it, so whatever EPANET opens, opens here."""

import math
from functools import cached_property
from itertools import pairwise
from pathlib import Path
from typing import Any

from milops_rt.errors import InputError, MilopsError
from milops_rt.files.text import read_text
from milops_rt.network.corrections import open_project, rated_power_kw
from milops_rt.network.inp_text import data_lines, word
from milops_rt.network.model import (
    CLOSED,
    OPEN,
    Control,
    Curve,
    Demand,
    Junction,
    Network,
    Pipe,
    Pump,
    Reservoir,
    Tank,
    Valve,
)
from milops_rt.network.older_formats import upgraded
from milops_rt.network.rule_actions import rule_actions
from milops_rt.network.toolkit import (
    ACTIVE,
    SET_CLOSED,
    SET_OPEN,
    Count,
    LinkType,
    LinkValue,
    NodeValue,
    Option,
    Time,
)
from milops_rt.network.units import Units

LIMIT_MB = 200
_JUNCTION, _RESERVOIR, _TANK = range(3)
_PIPE, _PUMP = LinkType.PIPE, LinkType.PUMP
_LONGEST_LINE = 1022


def read_network(path: Path) -> Network:
    return parse_network(read_text(path, limit_mb=LIMIT_MB), str(path))


def parse_network(text: str, source: str) -> Network:
    if "[JUNCTIONS]" not in text.upper():
        raise InputError(
            f"{source}: no [JUNCTIONS] section, so this is not an EPANET input file. "
            "In EPANET, use File > Export > Network to get one."
        )
    text = upgraded(_without_inert_text(text, source))
    try:
        return _Reader(text, source).network()
    except InputError:
        if "\xa0" not in text:
            raise
    # A no-break space may be part of an ID, so it is a separator only if the file fails without.
    return _Reader(text.replace("\xa0", " "), source).network()


def _without_inert_text(text: str, source: str) -> str:
    """Drop disabled controls, and comments so long that EPANET would read their ends as data."""
    lines, section = text.split("\n"), ""
    for n, line in enumerate(lines):
        data = line.partition(";")[0].strip()
        if data.startswith("["):
            section = data.upper()
        elif section.startswith("[CONTROLS") and data.upper().split()[-1:] == ["DISABLED"]:
            lines[n] = line = f";{line}"
        if len(line.encode()) <= _LONGEST_LINE:
            continue
        lines[n] = line[:79] if section.startswith("[TITLE") else " ".join(data.split())
        if len(lines[n].encode()) > _LONGEST_LINE:
            raise InputError(
                f"{source}, line {n + 1}: EPANET reads at most {_LONGEST_LINE} characters of a "
                "line. Split it, and start each part with the same ID."
            )
    return "\n".join(lines)


class _Reader:
    def __init__(self, text: str, source: str) -> None:
        self.text, self.source = text, source
        self.project = project = open_project(text, source)
        self.units = Units.from_codes(
            project("getflowunits"),
            int(self.option(Option.PRESSURE_UNITS)),
            self.option(Option.SPECIFIC_GRAVITY),
        )
        self.node_ids = {i: project("getnodeid", i) for i in project.indices(Count.NODES)}
        self.link_ids = {i: project("getlinkid", i) for i in project.indices(Count.LINKS)}
        self.pattern_ids = {i: project("getpatternid", i) for i in project.indices(Count.PATTERNS)}

    def network(self) -> Network:
        project = self.project
        nodes = {i: project("getnodetype", i) for i in self.node_ids}
        links = {i: project("getlinktype", i) for i in self.link_ids}
        return Network(
            source=self.source,
            text=self.text,
            units=self.units,
            junctions=tuple(self.junction(i) for i, kind in nodes.items() if kind == _JUNCTION),
            reservoirs=tuple(self.reservoir(i) for i, kind in nodes.items() if kind == _RESERVOIR),
            tanks=tuple(self.tank(i) for i, kind in nodes.items() if kind == _TANK),
            pipes=tuple(self.pipe(i, kind) for i, kind in links.items() if kind <= _PIPE),
            pumps=tuple(self.pump(i) for i, kind in links.items() if kind == _PUMP),
            valves=tuple(self.valve(i, kind) for i, kind in links.items() if kind > _PUMP),
            controls=tuple(self.control(i) for i in project.indices(Count.CONTROLS)),
            ruled_links=frozenset(self.link_ids[a.link] for a in rule_actions(project, self.text)),
            patterns={name: self.pattern(i) for i, name in self.pattern_ids.items()},
            coordinates=self.coordinates(),
            head_loss_formula=("H-W", "D-W", "C-M")[int(self.option(Option.HEAD_LOSS_FORMULA))],
            specific_gravity=self.option(Option.SPECIFIC_GRAVITY),
            relative_viscosity=self.option(Option.VISCOSITY),
            pressure_driven=bool(project("getdemandmodel")[0]),
            no_flow_pressure_m=project("getdemandmodel")[1] * self.units.pressure_m,
            duration_s=project("gettimeparam", Time.DURATION),
            hydraulic_step_s=project("gettimeparam", Time.HYDRAULIC_STEP),
            rule_step_s=max(project("gettimeparam", Time.RULE_STEP), 1),
            pattern_step_s=project("gettimeparam", Time.PATTERN_STEP),
            pattern_start_s=project("gettimeparam", Time.PATTERN_START),
            start_clock_s=project("gettimeparam", Time.START_CLOCK),
        )

    @cached_property
    def control_lines(self) -> list[str]:
        return data_lines(self.text, "CONTROLS")

    def option(self, option: Option) -> float:
        return float(self.project("getoption", option))

    def node(self, index: int, value: NodeValue) -> float:
        return float(self.project("getnodevalue", index, value))

    def link(self, index: int, value: LinkValue) -> float:
        return float(self.project("getlinkvalue", index, value))

    def length_m(self, index: int, value: NodeValue) -> float:
        return self.node(index, value) * self.units.length_m

    def pattern(self, index: int) -> tuple[float, ...]:
        periods = range(1, self.project("getpatternlen", index) + 1)
        return tuple(self.project("getpatternvalue", index, n) for n in periods) or (1.0,)

    def curve(self, index: float, x_unit: float, y_unit: float) -> Curve:
        xs, ys = self.project("getcurve", int(index)) if index else ((), ())
        return tuple((x * x_unit, y * y_unit) for x, y in zip(xs, ys, strict=True))

    def coordinates(self) -> dict[str, tuple[float, float]]:
        found = {}
        for index, name in self.node_ids.items():
            try:
                x, y = self.project("getcoord", index)
            except MilopsError:
                continue
            found[name] = (x, y)
        return found

    def junction(self, index: int) -> Junction:
        project = self.project
        unit_m3s = self.units.flow_m3s * self.option(Option.DEMAND_MULTIPLIER)
        default = int(self.option(Option.DEMAND_PATTERN))
        demands = tuple(
            Demand(
                project("getbasedemand", index, n) * unit_m3s,
                self.pattern_ids.get(project("getdemandpattern", index, n) or default),
            )
            for n in range(1, project("getnumdemands", index) + 1)
        )
        return Junction(
            self.node_ids[index],
            self.length_m(index, NodeValue.ELEVATION),
            demands,
            tag=project("gettag", 0, index),
            has_emitter=self.node(index, NodeValue.EMITTER) > 0,
        )

    def reservoir(self, index: int) -> Reservoir:
        pattern = self.pattern_ids.get(int(self.node(index, NodeValue.PATTERN)))
        # A tank of diameter 0 is a reservoir that stands at its initial level.
        head_m = sum(self.length_m(index, v) for v in (NodeValue.ELEVATION, NodeValue.TANK_LEVEL))
        return Reservoir(self.node_ids[index], head_m, pattern)

    def tank(self, index: int) -> Tank:
        metre, top_m = self.units.length_m, self.length_m(index, NodeValue.MAX_LEVEL)
        area_m2 = math.pi / 4 * self.length_m(index, NodeValue.TANK_DIAMETER) ** 2
        curve = self.curve(self.node(index, NodeValue.VOLUME_CURVE), metre, metre**3)
        if any(upper[1] < lower[1] for lower, upper in pairwise(curve)):
            name = self.project("getcurveid", int(self.node(index, NodeValue.VOLUME_CURVE)))
            raise InputError(
                f"{self.source}: curve {name}, the volume of tank {self.node_ids[index]}, falls as "
                "the level rises. In [CURVES], give the water that the tank holds at each level."
            )
        return Tank(
            self.node_ids[index],
            elevation_m=self.length_m(index, NodeValue.ELEVATION),
            initial_level_m=self.length_m(index, NodeValue.TANK_LEVEL),
            min_level_m=self.length_m(index, NodeValue.MIN_LEVEL),
            max_level_m=top_m,
            volume_curve=curve or ((0.0, 0.0), (top_m, area_m2 * top_m)),
            can_overflow=bool(self.node(index, NodeValue.CAN_OVERFLOW)),
        )

    def ends(self, index: int) -> tuple[str, str, str]:
        start, end = self.project("getlinknodes", index)
        return self.link_ids[index], self.node_ids[start], self.node_ids[end]

    def pipe(self, index: int, kind: int) -> Pipe:
        return Pipe(
            *self.ends(index),
            initial_state=OPEN if self.link(index, LinkValue.INITIAL_STATUS) else CLOSED,
            length_m=self.link(index, LinkValue.LENGTH) * self.units.length_m,
            diameter_m=self.link(index, LinkValue.DIAMETER) * self.units.diameter_m,
            roughness=self.link(index, LinkValue.ROUGHNESS),
            minor_loss=self.link(index, LinkValue.MINOR_LOSS),
            check_valve=kind == LinkType.CHECK_VALVE,
            leaks=self.link(index, LinkValue.LEAK_AREA) > 0,
        )

    def pump(self, index: int) -> Pump:
        units = self.units
        head = self.curve(self.link(index, LinkValue.HEAD_CURVE), units.flow_m3s, units.length_m)
        efficiency = self.curve(self.link(index, LinkValue.EFFICIENCY_CURVE), units.flow_m3s, 0.01)
        running = self.link(index, LinkValue.INITIAL_STATUS) > 0
        price_pattern = self.link(index, LinkValue.PRICE_PATTERN)
        return Pump(
            *self.ends(index),
            initial_state=self.link(index, LinkValue.INITIAL_SETTING) if running else CLOSED,
            head_curve=head,
            constant_power_kw=None if head else rated_power_kw(self.project, index),
            efficiency_curve=efficiency or ((0.0, self.option(Option.EFFICIENCY) / 100),),
            speed_pattern=self.pattern_ids.get(int(self.link(index, LinkValue.SPEED_PATTERN))),
            price_per_kwh=self.link(index, LinkValue.PRICE) or self.option(Option.PRICE),
            price_pattern=self.pattern_ids.get(
                int(price_pattern or self.option(Option.PRICE_PATTERN))
            ),
        )

    def valve(self, index: int, kind: int) -> Valve:
        status = self.link(index, LinkValue.INITIAL_STATUS)
        state = OPEN if status else CLOSED
        if status == ACTIVE and kind != LinkType.GPV:
            state = self.link(index, LinkValue.INITIAL_SETTING)
        return Valve(
            *self.ends(index),
            initial_state=state,
            kind=LinkType(kind).name,
            diameter_m=self.link(index, LinkValue.DIAMETER) * self.units.diameter_m,
            minor_loss=self.link(index, LinkValue.MINOR_LOSS),
        )

    def control(self, index: int) -> Control:
        kind, link, setting, node, threshold = self.project("getcontrol", index)
        link_kind = self.project("getlinktype", link)
        state = {SET_CLOSED: CLOSED, SET_OPEN: OPEN}.get(setting, setting)
        if link_kind == LinkType.GPV:  # the toolkit gives the number of its curve for either state
            state = (
                OPEN
                if word(self.control_lines[index - 1], 2).upper().startswith("OPEN")
                else CLOSED
            )
        elif state != CLOSED and link_kind <= _PIPE:
            state = OPEN
        elif state == OPEN and link_kind == _PUMP:
            state = 1.0
        if node:
            at_junction = self.project("getnodetype", node) == _JUNCTION
            threshold *= self.units.pressure_m if at_junction else self.units.length_m
        when: Any = ("below", "above", "time", "clock")[kind]
        return Control(self.link_ids[link], state, when, self.node_ids.get(node), threshold)
