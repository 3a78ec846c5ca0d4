"""EPANET, run in process one period at a time, from any moment and any levels."""

import struct
from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import starmap
from operator import itemgetter

import epanet
import numpy as np

from milops_rt.arrays import Floats
from milops_rt.network.corrections import open_project
from milops_rt.network.demand_scaling import DemandScaler
from milops_rt.network.model import Network
from milops_rt.network.outcome import (
    Detail,
    Outcome,
    Period,
    Setup,
    Snapshot,
    State,
    Switch,
    Switches,
)
from milops_rt.network.switching import Switchboard
from milops_rt.network.tank_limits import LevelBounds
from milops_rt.network.tank_room import extend_tank
from milops_rt.network.toolkit import (
    FIRST_ERROR,
    UNBALANCED_WARNING,
    Count,
    LinkValue,
    NodeValue,
    Option,
    Time,
)

_FOR_EVER_S = 2**30
_FRESH_FLOWS = 10
_EXTRA_TRIALS = 10
_TRIALS_TO_CONVERGE = 500  # a pump that starts from rest can take 200 on Net6
_PUMP_VALUES = (LinkValue.POWER_KW, LinkValue.FLOW, LinkValue.SETTING, LinkValue.INTERNAL_STATUS)
_SWITCHED_OFF = 2
_value = itemgetter(1)  # the binding returns an error code first


class Log:
    """Raw readings of every hydraulic step. They become arrays once, which is much faster."""

    def __init__(self) -> None:
        self.first_steps: list[int] = []
        self.seconds: list[int] = []
        self.heads: list[float] = []
        self.pumps: list[float] = []
        self.flows: list[float] = []
        self.statuses: list[float] = []
        self.highest: list[Floats] = []
        self.switch_steps: list[int] = []
        self.pressures: list[Floats] = []
        self.link_states: list[list[float]] = []
        self.overridden: list[list[bool]] = []
        self.worst_codes: list[int] = []

    def mark(self) -> list[int]:
        return [*map(len, vars(self).values())]

    def go_back(self, mark: list[int]) -> None:
        for readings, length in zip(vars(self).values(), mark, strict=True):
            del readings[length:]


class Simulator:
    """Commands come as one row for each period, and one column for each `Setup.commanded` link.

    A command is a pump's speed, a regulated valve's setting, or 1 for an open link; 0 is off or
    closed, and NaN leaves the link to the file's controls. Not for use by two threads at once.
    """

    def __init__(self, network: Network, setup: Setup) -> None:
        self.network, self.setup = network, setup
        self.project = project = open_project(network.text, network.source)
        self.hydraulic_step_s = min(
            setup.hydraulic_step_s or network.hydraulic_step_s, network.pattern_step_s
        )
        self.solutions = 0
        """Hydraulic solutions so far: a repeatable measure of work."""
        self.after_step: Callable[[int], None] | None = None
        """Told the length of each sound hydraulic step, while EPANET still has its flows."""
        project("settimeparam", Time.DURATION, _FOR_EVER_S)
        project("settimeparam", Time.REPORT_STEP, _FOR_EVER_S)
        project("settimeparam", Time.HYDRAULIC_STEP, self.hydraulic_step_s)
        # EPANET shortens this to the hydraulic step, as it does when it reads a file.
        project("settimeparam", Time.RULE_STEP, network.rule_step_s)
        project("setoption", Option.EXTRA_TRIALS, _EXTRA_TRIALS)
        if setup.must_converge:
            project("setoption", Option.TRIALS, _TRIALS_TO_CONVERGE)
        for tank in network.tanks:
            if tank.id in setup.room_m:
                extend_tank(project, network, tank, *setup.room_m[tank.id])
        self._demand = DemandScaler(project, network, setup.zones)
        self._switchboard = Switchboard(project, network, setup.commanded, setup.regulated)
        self._tanks = [project("getnodeindex", tank.id) for tank in network.tanks]
        self._floors = np.array(
            [project("getnodevalue", i, NodeValue.ELEVATION) for i in self._tanks]
        )
        self._elevations_m = np.array([tank.elevation_m for tank in network.tanks])
        pumps = [project("getlinkindex", pump.id) for pump in network.pumps]
        self._pump_probes = [(project.handle, i, int(v)) for v in _PUMP_VALUES for i in pumps]
        self._head_probes = [(project.handle, i, int(NodeValue.HEAD)) for i in self._tanks]
        self._fitted = [n for n, pump in enumerate(network.pumps) if pump.id in setup.power_kw]
        self._fits = np.array([setup.power_kw[network.pumps[n].id] for n in self._fitted]).T
        self._watched = np.array(
            [project("getnodeindex", node) - 1 for node in setup.watched_nodes], dtype=int
        )
        self._metered = [project("getlinkindex", link) for link in setup.metered_links]
        self._capped = [project("getnodeindex", node) - 1 for node in setup.capped_nodes]
        # The binding's `_NPY` form never frees its array.
        self._pack_nodes = struct.Struct(f"{project('getcount', Count.NODES)}d").pack
        self._initial_m: list[float] | None = [tank.initial_level_m for tank in network.tanks]
        """The levels that EPANET starts from, for as long as they are the file's."""
        self._period: Period | None = None
        project("openH")
        self._reset()

    def run(
        self,
        periods: Sequence[Period],
        commands: Floats,
        start: State | None,
        switches: Sequence[Switch] = (),
    ) -> Outcome:
        """Run the periods in turn, afresh from `start`, or on from the last run if it is None."""
        log = Log()
        if start is not None:
            self._start(periods[0], start)
            if start.commands is not None:
                before = np.where(np.isnan(start.commands), commands[0], start.commands)
                self._enter(periods[0], before.tolist())
                code = self._solve()[0]
                if code > FIRST_ERROR or code == UNBALANCED_WARNING:  # no flows to go on from
                    self._start(periods[0], start)
        inside: list[Switches] = [()] * len(periods)
        for switch in switches:
            inside[switch.row] += (switch,)
        for period, row, own in zip(periods, commands.tolist(), inside, strict=True):
            if self._advance(period, row, log, own) > FIRST_ERROR:
                heads = np.nan_to_num(log.heads[len(log.heads) - len(self._tanks) :])
                self._start(period, State(heads * self.network.units.length_m - self._elevations_m))
        return self._outcome(log, periods)

    def branch(
        self, periods: Sequence[Period], commands: Floats, levels_m: Floats, link_states: Floats
    ) -> Outcome:
        """Run each period on its own, from its own row of levels and link states."""
        log, switchboard = Log(), self._switchboard
        starts = zip(self._own_levels(levels_m), link_states.tolist(), strict=True)
        for period, row, (levels, states) in zip(periods, commands.tolist(), starts, strict=True):
            mark = log.mark()
            for again in (
                False,
                True,
            ):  # the last row's flows can be a bad start, so try fresh ones too
                if again:
                    log.go_back(mark)
                self._set_levels(levels)
                switchboard.stop_stalled()
                if states:
                    switchboard.restore(states, period.model_time_s)
                if not self._advance(period, row, log, ()):
                    break
                self._reset()
        return self._outcome(log, periods)

    def snapshot(self, period: Period, commands: Floats, start: State) -> Snapshot | None:
        """Every flow and head at the period's first moment; None if EPANET finds no solution."""
        project, units = self.project, self.network.units
        self._start(period, start)
        self._enter(period, commands.tolist())
        self.solutions += 1
        if epanet.EN_runH(project.handle)[0] > FIRST_ERROR:
            return None
        links = [project("getlinkid", i) for i in project.indices(Count.LINKS)]
        nodes = [project("getnodeid", i) for i in project.indices(Count.NODES)]

        def read(kind: str, ids: list[str], value: int, unit: float) -> dict[str, float]:
            values = np.array(project(f"get{kind}values", value)) * unit
            return dict(zip(ids, values.tolist(), strict=True))

        return Snapshot(
            read("link", links, LinkValue.FLOW, units.flow_m3s),
            read("node", nodes, NodeValue.HEAD, units.length_m),
            read("node", nodes, NodeValue.DEMAND, units.flow_m3s),
        )

    def resolve(self, period: Period, state: State) -> Floats:
        """The states of the automatic links, with the unknown ones as a run would take them."""
        self._start(period, state)
        return np.array(self._switchboard.states())

    def link_state(self, link: str) -> float:
        """The present state of a commanded or automatic link."""
        return self._switchboard.state(link)

    def _reset(self) -> None:
        self.project("initH", _FRESH_FLOWS)
        self._switchboard.forget()

    def _start(self, period: Period, state: State) -> None:
        self._reset()
        # Setting a level rounds its last bit, which a badly conditioned network can magnify to
        # centimetres. Left alone, a run from the file's levels is exactly EPANET's own.
        if self._initial_m is None or not np.array_equal(state.levels_m, self._initial_m):
            self._set_levels(self._own_levels(state.levels_m[None])[0])
        unknown = np.full(len(self._switchboard.automatic), np.nan)
        states = unknown if state.link_states is None else state.link_states
        self._switchboard.restore(states.tolist(), period.model_time_s)

    def _own_levels(self, levels_m: Floats) -> list[list[float]]:
        """In the project's units and from its floors."""
        levels = (levels_m + self._elevations_m) / self.network.units.length_m - self._floors
        rows: list[list[float]] = self._limits.clip(levels).tolist()
        return rows

    @cached_property
    def _limits(self) -> LevelBounds:
        return LevelBounds(self.project, self._tanks)

    def _set_levels(self, levels: list[float]) -> None:
        self._initial_m = None
        for index, level in zip(self._tanks, levels, strict=True):
            epanet.EN_setnodevalue(self.project.handle, index, 8, level)

    def _enter(self, period: Period, commands: list[float]) -> None:
        epanet.EN_settimeparam(self.project.handle, 11, period.model_time_s)
        if period is not self._period:
            self._demand.scale(period.model_time_s, period.duration_s, period.demand_factors)
            self._demand.draw(period.draws)
            self._period = period
        self._switchboard.hold(period.held, period.model_time_s)
        self._switchboard.command(commands, period.model_time_s)
        self._switchboard.repeat(every_link=self.setup.checks_commands)

    def _advance(self, period: Period, commands: list[float], log: Log, switches: Switches) -> int:
        """Log one period; return its error code or unbalanced warning, else 0.

        Searches spend most of their time here, hence the local names and literal codes.
        """
        waiting = list(reversed(switches))
        self._enter(period, commands)
        handle, step_s, left_s = self.project.handle, self.hydraulic_step_s, period.duration_s
        link_value, node_value = epanet.EN_getlinkvalue, epanet.EN_getnodevalue
        log.first_steps.append(len(log.seconds))
        worst, lowest, longest_s = 0, None, period.longest_step_s or step_s
        while left_s > 0:
            into_s = period.duration_s - left_s
            while waiting and waiting[-1].into_s <= into_s:
                switch = waiting.pop()
                commands[switch.column] = switch.command
                self._switchboard.command(commands, period.model_time_s + into_s)
                log.switch_steps.append(len(log.seconds) - 1)
            span_s = waiting[-1].into_s - into_s if waiting else left_s
            code, pressures = self._solve()
            if code > FIRST_ERROR or code == UNBALANCED_WARNING:
                worst = max(worst, code)
            log.pumps += map(_value, starmap(link_value, self._pump_probes))
            if self.setup.checks_commands:
                log.overridden.append(self._switchboard.overridden())
            lowest = pressures if lowest is None else np.minimum(lowest, pressures)
            if self._metered:
                log.flows += [link_value(handle, i, 8)[1] for i in self._metered]
                log.statuses += [link_value(handle, i, 16)[1] for i in self._metered]
            if self._capped:
                log.highest.append(pressures[self._capped])
            if code > FIRST_ERROR:
                taken_s = left_s
            elif span_s < step_s or longest_s < step_s:
                epanet.EN_settimeparam(handle, 1, min(span_s, longest_s))
                taken_s = epanet.EN_nextH(handle)[1]
                epanet.EN_settimeparam(handle, 1, step_s)
            else:
                taken_s = epanet.EN_nextH(handle)[1]
            if taken_s <= 0:
                worst, taken_s = FIRST_ERROR + 1, left_s
            if self.after_step and not worst:
                self.after_step(taken_s)
            log.heads += map(_value, starmap(node_value, self._head_probes))
            log.seconds.append(taken_s)
            left_s -= taken_s
        assert lowest is not None
        log.switch_steps += [len(log.seconds) - 1] * len(waiting)  # those after a failure
        log.pressures.append(lowest)
        log.worst_codes.append(worst)
        if self._switchboard.automatic:
            log.link_states.append(self._switchboard.states())
        return worst

    def _solve(self) -> tuple[int, Floats]:
        """EPANET's code, and every node's pressure in the file's units."""
        handle = self.project.handle
        code = epanet.EN_runH(handle)[0]
        return code, np.frombuffer(self._pack_nodes(*epanet.EN_getnodevalues(handle, 11)[1]))

    def _outcome(self, log: Log, periods: Sequence[Period]) -> Outcome:
        network, units = self.network, self.network.units
        self.solutions += len(log.seconds)
        first, seconds = np.array(log.first_steps), np.array(log.seconds, dtype=float)[:, None]
        last = np.append(first[1:], len(seconds)) - 1
        heads = _packed(log.heads).reshape(len(seconds), len(self._tanks))
        levels_m = heads * units.length_m - self._elevations_m
        readings = _packed(log.pumps).reshape(len(seconds), len(_PUMP_VALUES), len(network.pumps))
        power_kw, flows, speeds, statuses = _finite(readings).transpose(1, 0, 2)
        flows_m3s, speeds = flows * units.flow_m3s, speeds * (statuses != _SWITCHED_OFF)
        on = speeds > 0
        nominal_m3s = flows_m3s / np.where(on, speeds, 1.0)
        if self._fitted:
            q, s, (a0, a1, a2, a3) = flows_m3s[:, self._fitted], speeds[:, self._fitted], self._fits
            power_kw[:, self._fitted] = (((a0 * s + a1 * q) * s + a2 * q * q) * s + a3 * q**3) * (
                q != 0
            )
        pressures_m = np.array(log.pressures)[:, self._watched] * units.pressure_m
        codes = np.array(log.worst_codes)
        broken = np.isnan(levels_m[last]).any(axis=1) | np.isnan(pressures_m).any(axis=1)
        unbalanced = codes == UNBALANCED_WARNING
        if self.setup.must_converge:
            broken |= unbalanced
        overridden = np.zeros((len(first), len(self.setup.commanded)), dtype=bool)
        if log.overridden:
            overridden = np.logical_or.reduceat(np.array(log.overridden, dtype=bool), first)
            broken |= overridden.any(axis=1)
        levels_m, detail = _finite(levels_m), None
        if self._metered or self._capped or self.setup.detailed:
            metered = np.nan_to_num(log.flows).reshape(len(seconds), len(self._metered))
            capped = np.nan_to_num(log.highest).reshape(len(seconds), len(self._capped))
            highest_m = np.maximum.reduceat(capped, first) * units.pressure_m
            is_open = np.reshape(log.statuses, metered.shape) != _SWITCHED_OFF
            detail = Detail(
                first, seconds[:, 0], metered * units.flow_m3s, is_open, power_kw, on, highest_m
            )
        return Outcome(
            levels_m=levels_m[last],
            lowest_levels_m=np.minimum.reduceat(levels_m, first),
            highest_levels_m=np.maximum.reduceat(levels_m, first),
            energy_kwh=np.add.reduceat(power_kw * seconds, first) / 3600,
            pumped_m3=np.add.reduceat(flows_m3s * seconds, first),
            least_flows_m3s=np.minimum.reduceat(np.where(on, nominal_m3s, np.inf), first),
            most_flows_m3s=np.maximum.reduceat(np.where(on, nominal_m3s, -np.inf), first),
            speeds=speeds[last],
            running_s=np.add.reduceat(on * seconds, first),
            lowest_pressures_m=_finite(pressures_m),
            link_states=np.array(log.link_states).reshape(
                len(first), len(self._switchboard.automatic)
            ),
            overridden=overridden,
            failed=(codes > FIRST_ERROR) | broken,
            unbalanced=unbalanced,
            switch_levels_m=levels_m[log.switch_steps],
            detail=detail,
        )


def _packed(values: list[float]) -> Floats:
    """Several times faster than `np.array`."""
    return np.frombuffer(bytearray(struct.pack(f"{len(values)}d", *values)))


def _finite(values: Floats) -> Floats:
    return values if np.isfinite(values).all() else np.nan_to_num(values)
