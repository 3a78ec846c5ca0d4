"""EPANET's steady state at given levels, demands and link states, on a network that can be varied.

No control or rule acts: the caller says what every link does.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

import epanet
import numpy as np

from milops_rt.arrays import Floats
from milops_rt.network.corrections import open_project
from milops_rt.network.model import CLOSED, OPEN, Network
from milops_rt.network.tank_limits import LevelBounds
from milops_rt.network.toolkit import (
    FIRST_ERROR,
    UNBALANCED_WARNING,
    Count,
    LinkValue,
    NodeValue,
    Option,
    Time,
)

Quantity = Literal["inflow", "pressure", "flow", "power"]
"""Into a tank, in m³/s; at a node, in m; through a link, in m³/s; of a pump, in kW."""

_ACCURACY_OPTION = 1
_TRIALS, _EXTRA_TRIALS, _ACCURACY = 40, 10, 1e-4
_FRESH_FLOWS = 10


@dataclass(frozen=True, eq=False)
class Moments:
    """One row for each steady state."""

    model_times_s: Floats
    """Sets the patterns that nothing below replaces: of inflows, and of reservoirs."""
    levels_m: Floats
    states: Floats
    """Of each switched link: CLOSED, OPEN, or a setting."""
    multipliers: Floats
    """For each class of demand, in place of its pattern."""
    reservoir_heads_m: Floats
    """Of each gauged reservoir."""


class SteadyStates:
    """A class of demand is some junctions' positive demands that follow one pattern."""

    def __init__(
        self,
        network: Network,
        switched: Sequence[str],
        gauged: Sequence[str],
        demand_classes: Sequence[tuple[Collection[str], str | None]],
        probes: Sequence[tuple[Quantity, str]],
    ) -> None:
        self._network, units = network, network.units
        self._project = project = open_project(network.text, network.source)
        for kind, delete in ((Count.CONTROLS, "deletecontrol"), (Count.RULES, "deleterule")):
            for index in reversed(project.indices(kind)):
                project(delete, index)
        project("settimeparam", Time.DURATION, 2**30)
        project("setoption", Option.TRIALS, _TRIALS)
        project("setoption", _ACCURACY_OPTION, _ACCURACY)
        project("setoption", Option.EXTRA_TRIALS, _EXTRA_TRIALS)
        self._tanks = [project("getnodeindex", tank.id) for tank in network.tanks]
        self._limits = LevelBounds(project, self._tanks)
        self._switched = [project("getlinkindex", link) for link in switched]
        self._gauged = [project("getnodeindex", reservoir) for reservoir in gauged]
        for index in self._gauged:
            project("setnodevalue", index, NodeValue.PATTERN, 0)
        self._patterns = [self._own_pattern(n, *kind) for n, kind in enumerate(demand_classes)]
        self._pumps = [self._own_curve(pump.id) for pump in network.pumps]
        self._pipes = [project("getlinkindex", pipe.id) for pipe in network.pipes]
        self._roughness = np.array([pipe.roughness for pipe in network.pipes])
        self._head_factors = np.ones(len(self._pumps))
        self._roughness_factors = np.ones(len(self._pipes))
        self._bores = np.ones(len(self._pipes))
        ways = {
            "inflow": (epanet.EN_getnodevalue, "getnodeindex", NodeValue.DEMAND, units.flow_m3s),
            "pressure": (
                epanet.EN_getnodevalue,
                "getnodeindex",
                NodeValue.PRESSURE,
                units.pressure_m,
            ),
            "flow": (epanet.EN_getlinkvalue, "getlinkindex", LinkValue.FLOW, units.flow_m3s),
            "power": (epanet.EN_getlinkvalue, "getlinkindex", LinkValue.POWER_KW, 1.0),
        }
        self._probes = [(ways[q][0], project(ways[q][1], i), int(ways[q][2])) for q, i in probes]
        self._probe_units = np.array([ways[quantity][3] for quantity, _ in probes])
        project("openH")

    def vary(self, head_factors: Floats, roughness_factors: Floats, bores: Floats) -> None:
        """Scale the file's head for each pump, and its roughness and diameter for each pipe."""
        project, network = self._project, self._network
        for n in np.flatnonzero(bores != self._bores).tolist():
            diameter = float(network.pipes[n].diameter_m * bores[n]) / network.units.diameter_m
            project("setlinkvalue", self._pipes[n], LinkValue.DIAMETER, diameter)
        self._bores = bores.copy()
        for n in np.flatnonzero(roughness_factors != self._roughness_factors).tolist():
            roughness = float(self._roughness[n] * roughness_factors[n])
            project("setlinkvalue", self._pipes[n], LinkValue.ROUGHNESS, roughness)
        if changed := np.flatnonzero(head_factors != self._head_factors).tolist():
            project("closeH")  # EPANET fits its pump curves when hydraulics open
            for n in changed:
                index, curve, flows, values = self._pumps[n]
                scaled = [value * float(head_factors[n]) for value in values]
                if curve:
                    project("setcurve", curve, flows, scaled, len(flows))
                else:
                    project("setlinkvalue", index, LinkValue.RATED_POWER, scaled[0])
            project("openH")
        self._head_factors, self._roughness_factors = head_factors.copy(), roughness_factors.copy()

    def solve(self, moments: Moments) -> Floats:
        """Each probe at each moment; a row of NaN where EPANET does not converge."""
        handle, metre = self._project.handle, self._network.units.length_m
        set_node, set_link = epanet.EN_setnodevalue, epanet.EN_setlinkvalue
        levels = self._limits.clip(moments.levels_m / metre)
        found = np.full((len(levels), len(self._probes)), np.nan)
        applied: Mapping[int, float] | None = None
        # EPANET converges sooner from a like solution.
        for row in np.lexsort([moments.multipliers.sum(axis=1), *moments.states.T]).tolist():
            if applied is None:
                self._project("initH", _FRESH_FLOWS)
            epanet.EN_settimeparam(handle, int(Time.NOW), int(moments.model_times_s[row]))
            for index, level in zip(self._tanks, levels[row].tolist(), strict=True):
                set_node(handle, index, int(NodeValue.TANK_LEVEL), level)
            for index, head_m in zip(self._gauged, moments.reservoir_heads_m[row], strict=True):
                set_node(handle, index, int(NodeValue.ELEVATION), float(head_m) / metre)
            for index, value in zip(self._patterns, moments.multipliers[row].tolist(), strict=True):
                epanet.EN_setpatternvalue(handle, index, 1, value)
            states = dict(zip(self._switched, moments.states[row].tolist(), strict=True))
            for index, state in states.items():
                if applied is not None and applied[index] == state:
                    continue
                if state in (CLOSED, OPEN):
                    set_link(handle, index, int(LinkValue.STATUS), float(state == OPEN))
                else:
                    set_link(handle, index, int(LinkValue.SETTING), state)
            code = epanet.EN_runH(handle)[0]
            if code <= FIRST_ERROR and code != UNBALANCED_WARNING:
                found[row] = [read(handle, index, value)[1] for read, index, value in self._probes]
            applied = None if np.isnan(found[row]).any() else states
        return np.asarray(found * self._probe_units)

    def pipe_flows_m3s(self) -> Floats:
        """At the last moment that was solved."""
        flows = np.array(self._project("getlinkvalues", LinkValue.FLOW))
        return np.asarray(
            flows[np.array(self._pipes, dtype=int) - 1] * self._network.units.flow_m3s
        )

    def _own_pattern(self, number: int, junctions: Collection[str], pattern: str | None) -> int:
        project, name = self._project, f"~milops-class-{number}"
        project("addpattern", name)
        own = int(project("getpatternindex", name))
        for index, junction in enumerate(self._network.junctions, 1):
            if junction.id in junctions:
                for n, demand in enumerate(junction.demands, 1):
                    if demand.base_m3s > 0 and demand.pattern == pattern:
                        project("setdemandpattern", index, n, own)
        return own

    def _own_curve(self, pump: str) -> tuple[int, int, list[float], list[float]]:
        """The pump's index, its own copy of its curve, and that curve's flows and heads."""
        project = self._project
        index = project("getlinkindex", pump)
        project("setlinkvalue", index, LinkValue.SPEED_PATTERN, 0)
        if not (shared := int(project("getlinkvalue", index, LinkValue.HEAD_CURVE))):
            return index, 0, [], [project("getlinkvalue", index, LinkValue.RATED_POWER)]
        flows, heads = map(list, project("getcurve", shared))
        project("addcurve", name := f"~milops-pump-{index}")
        curve = project("getcurveindex", name)
        project("setcurve", curve, flows, heads, len(flows))
        project("setlinkvalue", index, LinkValue.HEAD_CURVE, curve)
        return index, curve, flows, heads
