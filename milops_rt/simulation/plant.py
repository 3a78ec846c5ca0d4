"""The simulated plant: EPANET, with PLCs that follow setpoints and sensors that report."""

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta
from typing import Any

import numpy as np

from milops_rt.arrays import Bools, Floats
from milops_rt.control.local_control import LocalControl, initial_commands
from milops_rt.files.json_state import SavedFloats, from_json, to_json
from milops_rt.guard.setpoints import Setpoint
from milops_rt.network.model import CLOSED
from milops_rt.network.outcome import Outcome, Period, State
from milops_rt.network.simulator import Simulator
from milops_rt.network.toolkit import LinkValue, NodeValue
from milops_rt.network.water_age import AgeState, AgeTracer
from milops_rt.reporting.record import Record, ZoneDemand
from milops_rt.simulation.conditions import Conditions
from milops_rt.simulation.imperfections import Imperfections, Outage
from milops_rt.simulation.logbook import Logbook, Logged, Tick
from milops_rt.site.model import CUT_OFF_M, Site
from milops_rt.site.problem import Step
from milops_rt.telemetry.readings import Reading

_LOGGERS = 5
TICK_S = 300
"""How often the PLCs look at their levels."""

_PERFECT = Imperfections()
_SECOND = timedelta(seconds=1)


@dataclass
class Position:
    """Where a plant stands, from which another can carry on."""

    time: datetime
    levels_m: SavedFloats
    states: SavedFloats
    link_states: SavedFloats | None


@dataclass
class _SavedPlant(Position):
    setpoints: list[Setpoint]
    ledger: Logged
    age: AgeState | None = None


def finer_step_s(site: Site) -> int:
    """Half the hydraulic step of the controller's model, and at most five minutes."""
    network = site.network
    model_s = min(site.setup.hydraulic_step_s or network.hydraulic_step_s, network.pattern_step_s)
    return max(min(model_s // 2, TICK_S), 1)


class Plant:
    """Shares nothing with a controller but the site. Not for use by two threads at once."""

    def __init__(
        self,
        site: Site,
        start: datetime,
        imperfections: Imperfections = _PERFECT,
        *,
        conditions: Conditions | None = None,
        levels_m: Floats | None = None,
        hydraulic_step_s: int | None = None,
        age: AgeState | None = None,
    ) -> None:
        """With `age`, it carries the water's age on from there."""
        self.site, self.imperfections = site, imperfections
        self.time = start.astimezone(UTC).replace(microsecond=0)
        self.levels_m = site.initial_state.levels_m if levels_m is None else levels_m
        step_s = hydraulic_step_s or finer_step_s(site)
        self.tick_s = max(step_s, TICK_S)
        self._conditions = conditions or Conditions(site)
        setup = replace(site.setup, hydraulic_step_s=step_s, must_converge=True)
        self._simulator = Simulator(site.network, setup)
        head_factors = imperfections.head_factors(len(site.network.pumps))
        self._energy_factors = wear_pumps(self._simulator, head_factors)
        self._tracer = age and AgeTracer(self._simulator, age)
        self._demand, self._local = ZoneDemand(site), LocalControl(site)
        self._meters = NetworkMeters(site, self._simulator)
        self._logbook = Logbook(site, self.levels_m)
        self._setpoints: dict[str, list[Setpoint]] = {link: [] for link in site.commanded}
        self.states = initial_commands(site)
        """What each of `Site.commanded` is doing: a speed, 1 for open, or 0."""
        self._link_states: Floats | None = None
        self._last: Tick | None = None
        self._demands_m3s = np.zeros(len(site.zones) + 1)

    @property
    def commanded(self) -> tuple[str, ...]:
        """The links that are under a setpoint now; the others are under local control."""
        return tuple(link for link in self.site.commanded if self._in_force(link))

    def apply(self, setpoints: Iterable[Setpoint]) -> None:
        """Each takes over from the link's last one at its `valid_from`."""
        for setpoint in setpoints:
            if (held := self._setpoints.get(setpoint.subject)) is not None:
                held[:] = [*(s for s in held if s.valid_from < setpoint.valid_from), setpoint]

    def withdraw(self) -> None:
        """Drop the setpoints that have not begun, which a daemon would not yet have sent."""
        for held in self._setpoints.values():
            held[:] = [setpoint for setpoint in held if setpoint.valid_from <= self.time]

    def advance_to(self, time: datetime) -> None:
        time = time.replace(microsecond=0)
        while self.time < time:
            self._tick(min(time, self.next_event()))

    def next_event(self) -> datetime:
        """The next tick or step, unless a setpoint or an outage begins or ends before it."""
        site, step_start = self.site, self.site.step_start(self.time)
        into_s = round((self.time - step_start).total_seconds())
        waits_s = [self.tick_s - into_s % self.tick_s, site.step_s - into_s]
        spans = [(s.valid_from, s.valid_until) for held in self._setpoints.values() for s in held]
        spans += [(outage.start, outage.end) for outage in self._outages()]
        waits_s += [math.ceil((t - self.time).total_seconds()) for span in spans for t in span]
        return self.time + timedelta(seconds=min(wait_s for wait_s in waits_s if wait_s > 0))

    def readings(self) -> list[Reading]:
        """What the sensors show now. Flows are means over the minutes that have just ended."""
        site, now = self.site, self.time
        levels_m = self.levels_m + self.imperfections.level_errors_m(now, len(site.tanks))
        readings = [
            Reading("level", tank.id, level_m, now)
            for tank, level_m in zip(site.tanks, levels_m.tolist(), strict=True)
        ]
        for pump, tripped in zip(site.pumps, self._tripped(), strict=False):
            readings.append(Reading("pump_available", pump.id, float(not tripped), now))
        return readings + (self._meter_readings(self._last) if self._last else [])

    def record(self) -> Record:
        return self._logbook.record(self.age())

    def age(self) -> AgeState | None:
        return self._tracer.save() if self._tracer else None

    def demand_factors(self, start: datetime, duration_s: int) -> Floats:
        """The true demand over a span, past or future, as factors on the file's."""
        recorded = self._conditions.demand_factors(start, duration_s)
        middle = start + timedelta(seconds=duration_s // 2)
        return recorded * self.imperfections.demand_factors(middle, len(recorded))

    def position(self) -> Position:
        return Position(self.time, self.levels_m, self.states, self._link_states)

    def move_to(self, position: Position) -> None:
        self.time, self.levels_m = position.time.astimezone(UTC), position.levels_m
        self.states, self._link_states, self._last = position.states, position.link_states, None

    def export_state(self) -> Any:
        setpoints = [setpoint for held in self._setpoints.values() for setpoint in held]
        saved = _SavedPlant(
            **vars(self.position()),
            setpoints=setpoints,
            ledger=self._logbook.logged,
            age=self.age(),
        )
        return to_json(_SavedPlant, saved)

    def restore_state(self, state: Mapping[str, Any]) -> None:
        saved: _SavedPlant = from_json(_SavedPlant, state)
        self.move_to(saved)
        self.apply(saved.setpoints)
        self._logbook.logged = saved.ledger
        if self._tracer and saved.age:
            self._tracer.restart()
            self._tracer.state = saved.age

    def _meter_readings(self, last: Tick) -> list[Reading]:
        site, ended = self.site, self.time - _SECOND
        readings = [Reading("demand", "total", last.demand_m3s, ended)]
        for zone, flow_m3s in zip(site.zones, self._demands_m3s.tolist(), strict=False):
            readings.append(Reading("demand", zone.name, flow_m3s, ended))
        if last.outcome.failed[0]:  # its flows and pressures mean nothing
            return readings
        flows_m3s = last.outcome.pumped_m3[0] / last.step.duration_s
        powers_kw = last.outcome.energy_kwh[0] * 3600 / last.step.duration_s
        for n, pump in enumerate(site.network.pumps):
            running = float(last.outcome.speeds[0, n] > 0)
            readings.append(Reading("pump_status", pump.id, running, ended))
            readings.append(Reading("pump_flow", pump.id, float(flows_m3s[n]), ended))
            readings.append(Reading("pump_power", pump.id, float(powers_kw[n]), ended))
            if any(limits.id == pump.id and limits.variable_speed for limits in site.pumps):
                speed = float(last.outcome.speeds[0, n])
                readings.append(Reading("pump_speed", pump.id, speed, ended))
        return [*readings, *self._meters.readings(last.outcome, ended)]

    def _tick(self, end: datetime) -> None:
        site, duration_s = self.site, round((end - self.time).total_seconds())
        step = Step(self.time, duration_s, site.clock.model_time_s(self.time))
        factors = tuple(self.demand_factors(self.time, duration_s).tolist())
        period, tripped = Period(step.model_time_s, duration_s, factors), self._tripped()
        tracer, water = self._tracer, None
        if self._last is None or self._last.outcome.failed[0] or (tracer and tracer.is_due):
            # EPANET's controls carry on from each link's present state.
            self._simulator.snapshot(period, self.states, State(self.levels_m, self._link_states))
            if tracer:
                tracer.restart()
        if tracer:
            outcome, water = tracer.run(period, self._commands(period, tripped), None)
        else:
            outcome = self._simulator.run([period], self._commands(period, tripped)[None], None)
        outcome = replace(outcome, energy_kwh=outcome.energy_kwh * self._energy_factors)
        if outcome.failed[0]:  # EPANET's levels may be anything; the logbook notes the breach
            held_m = self.levels_m[None]
            outcome = replace(
                outcome, levels_m=held_m, lowest_levels_m=held_m, highest_levels_m=held_m
            )
        links = site.commands_of(map(self._simulator.link_state, site.links))
        self.states = np.append(outcome.speeds[0, site.pump_columns], links)
        self._demands_m3s = self._demand.flows_m3s(period)
        prices = self._conditions.prices_per_kwh(self.time, duration_s)
        demand_m3s = float(self._demands_m3s.sum())
        age = tracer.state if tracer else None
        self._last = Tick(step, outcome, self.states, tripped, prices, demand_m3s, water, age)
        self._logbook.add(self._last)
        self.time, self.levels_m = end.astimezone(UTC), outcome.levels_m[0]
        self._link_states = outcome.link_states[0]

    def _commands(self, period: Period, tripped: Bools) -> Floats:
        commands = np.full(len(self.site.commanded), np.nan)
        for n, link in enumerate(self.site.commanded):
            if setpoint := self._in_force(link):
                commands[n] = setpoint.command
        if (free := np.isnan(commands)).any():
            commands[free] = self._local.commands(self.levels_m, self.states, period, tripped)[free]
        return np.where(tripped, 0.0, commands)

    def _in_force(self, link: str) -> Setpoint | None:
        held = self._setpoints[link]
        while len(held) > 1 and held[1].valid_from <= self.time:
            del held[0]
        return held[0] if held and held[0].valid_from <= self.time < held[0].valid_until else None

    def _outages(self) -> tuple[Outage, ...]:
        return self.imperfections.outages_near(self.time, [pump.id for pump in self.site.pumps])

    def _tripped(self) -> Bools:
        out = {outage.pump for outage in self._outages() if outage.start <= self.time < outage.end}
        return np.array([link in out for link in self.site.commanded])


class NetworkMeters:
    """Sources' heads, scheduled and grouped links, and the pressures nearest their floors."""

    def __init__(self, site: Site, simulator: Simulator) -> None:
        self._site, self._simulator = site, simulator
        self._loggers: list[int] = []
        if (floored := np.flatnonzero(site.floors_m > CUT_OFF_M)).size:
            free = np.full((1, len(site.commanded)), np.nan)
            first = Simulator(site.network, site.setup).run(
                [Period(0, 1)], free, site.initial_state
            )
            room_m = (first.lowest_pressures_m[0] - site.floors_m)[floored]
            self._loggers = floored[np.argsort(room_m, kind="stable")[:_LOGGERS]].tolist()

    def readings(self, outcome: Outcome, time: datetime) -> Iterator[Reading]:
        """As of the simulator's last solution, which ended `outcome`."""
        site, project, units = self._site, self._simulator.project, self._site.network.units
        for n in self._loggers:
            pressure_m = float(outcome.lowest_pressures_m[0, n])
            yield Reading("pressure", site.setup.watched_nodes[n], pressure_m, time)
        pumps = {pump.id for pump in site.network.pumps}
        grouped = [k for k in site.setup.metered_links if k not in pumps and k not in site.links]
        for link in (*site.links, *grouped):
            flow = project("getlinkvalue", project("getlinkindex", link), LinkValue.FLOW)
            yield Reading("link_flow", link, flow * units.flow_m3s, time)
        for link in site.links:
            yield Reading(
                "link_status", link, float(self._simulator.link_state(link) != CLOSED), time
            )
        for source in site.network.reservoirs:
            head = project("getnodevalue", project("getnodeindex", source.id), NodeValue.HEAD)
            yield Reading("reservoir_head", source.id, head * units.length_m, time)


def wear_pumps(simulator: Simulator, head_factors: Floats) -> Floats:
    """Less head at the same power. Call it before a first run; it returns a factor on energy.

    EPANET takes power from head, so its figure falls with the head and must be scaled back. A
    power polynomial depends on flow and speed alone, and holds as it is.
    """
    project, network = simulator.project, simulator.network
    if (head_factors == 1).all():
        return head_factors
    project("closeH")  # EPANET fits its pump curves when hydraulics open
    for pump, factor in zip(network.pumps, head_factors.tolist(), strict=True):
        index = project("getlinkindex", pump.id)
        if pump.head_curve:
            as_new = int(project("getlinkvalue", index, LinkValue.HEAD_CURVE))
            flows, heads = project("getcurve", as_new)
            project("addcurve", name := f"~milops-worn-{index}")
            curve = project("getcurveindex", name)
            project("setcurve", curve, list(flows), [head * factor for head in heads], len(heads))
            project("setlinkvalue", index, LinkValue.HEAD_CURVE, curve)
        else:
            power = project("getlinkvalue", index, LinkValue.RATED_POWER)
            project("setlinkvalue", index, LinkValue.RATED_POWER, power * factor)
    project("openH")
    by_polynomial = [pump.id in simulator.setup.power_kw for pump in network.pumps]
    return np.where(by_polynomial, 1.0, 1 / head_factors)
