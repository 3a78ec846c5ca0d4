"""The age of the plant's water: from a settled start, and on with what the pumps really do."""

import copy
import threading
from collections.abc import Sequence
from dataclasses import replace
from datetime import datetime, timedelta
from functools import cached_property

import numpy as np
import structlog

from milops_rt.arrays import Floats
from milops_rt.control.local_control import LocalControl, has_own_controls, initial_commands
from milops_rt.control.state import ControllerState
from milops_rt.estimation.calibration.groups import demand_groups
from milops_rt.estimation.online_model import Stretch
from milops_rt.network.model import DAY_S
from milops_rt.network.outcome import Period, Setup, State
from milops_rt.network.simulator import Simulator
from milops_rt.network.water_age import MEAN_DAYS, SETTLES_S, AgeState, AgeTracer
from milops_rt.site.model import Site

_TICK_S = 300
_RETURN_S = 3600  # in which a level is brought back to the measured one
_MOST_FACTOR = 3.0
_LOST = 0.2  # of a tank's height: the simulation is put back on the measured levels
_LONG_GAP = timedelta(hours=6)
_SETTLING_STEP_S = 1800
_SETTLED, _UNSETTLED = 4, 3  # times its age: a tank then reads 2% low, and 5%
_LONGEST_SETTLING_S, _SETTLING_WORK = 56 * DAY_S, 5_000_000  # links × hydraulic solutions
_KEPT = 16

log = structlog.get_logger()

_settled: dict[object, AgeState] = {}


def settled_age(site: Site) -> AgeState:
    """What the site's own controls bring the water to, or level rules if it has none."""
    key = site.network.text, site.commanded, site.tanks
    if (state := _settled.get(key)) is None:
        if len(_settled) >= _KEPT:
            _settled.clear()
        state = _settled[key] = _settle(site)
    return copy.deepcopy(state)


def fits(site: Site, state: AgeState | None) -> bool:
    return state is not None and state.tanks_h.keys() == {tank.id for tank in site.tanks}


def _settle(site: Site) -> AgeState:
    setup = Setup(site.commanded, _SETTLING_STEP_S, regulated=site.setup.regulated)
    simulator, local = Simulator(site.network, setup), LocalControl(site)
    tracer, state = AgeTracer(simulator, AgeState(), _SETTLING_STEP_S // 2), site.initial_state
    commands, none_tripped = initial_commands(site), np.zeros(len(site.commanded), dtype=bool)
    seconds, age = 3600 * (3 if has_own_controls(site) else 1), tracer.state
    start: State | None = state
    for time_s in range(0, _LONGEST_SETTLING_S, seconds):
        period = Period(time_s % site.clock.period_s, seconds)
        commands = local.commands(state.levels_m, commands, period, none_tripped)
        outcome, water = tracer.run(period, commands, start)
        state, start = (state, state) if outcome.failed[0] else (outcome.state_after(0), None)
        if start or tracer.is_due:
            start = state
            tracer.restart()
        is_settled = time_s > MEAN_DAYS * DAY_S + _SETTLED * 3600 * water.ages_h.max(initial=0.0)
        is_long = simulator.solutions * len(site.network.links) > _SETTLING_WORK
        if is_settled or (is_long and time_s >= SETTLES_S):
            break
    rising = [t for t in age.tanks_h if _UNSETTLED * 3600 * age.mean_h(t) > age.followed_s]
    return replace(tracer.save(), followed_s=0.0, rising=rising, one_way=tracer.one_way())


class AgeSettler:
    """Works out `settled_age` for a controller, which goes on without it if that fails."""

    def __init__(self, *, in_background: bool) -> None:
        self._in_background = in_background
        self._site: Site | None = None
        self._found: tuple[Site, AgeState] | None = None

    def result(self, site: Site) -> AgeState | None:
        """In the background, None until it is ready."""
        if site is not self._site:
            self._site = site
            thread = threading.Thread(target=self._work, args=[site], name="age", daemon=True)
            thread.start() if self._in_background else thread.run()
        found = self._found
        return copy.deepcopy(found[1]) if found and found[0] is site else None

    def _work(self, site: Site) -> None:
        try:
            self._found = site, settled_age(site)
        except Exception:
            log.exception("water_age_failed")


class AgeWatch:
    """EPANET's water must add up, so this simulation is not put on each measured level, as the
    online model is. It runs free, and the demand near each tank steers it to that level."""

    def __init__(self, site: Site, memory: ControllerState) -> None:
        self._site, self._memory = site, memory
        memory.age = memory.age if fits(site, memory.age) else None
        self._tracer: AgeTracer | None = None
        self._waiting: list[tuple[Period, Floats]] = []
        self._state: State | None = None
        self._excess_m3 = np.zeros(len(site.tanks))
        self._runs_on = self._has_failed = False

    def follow(self, stretches: Sequence[Stretch], levels_m: Floats | None) -> None:
        """`levels_m` are the plant's after the last stretch; None while any is not known."""
        age = self._memory.age
        if age is None or levels_m is None or self._has_failed:
            return
        try:
            self._follow(age, stretches, levels_m)
        except Exception:  # control goes on, and the next fit of the model tries again
            log.exception("water_age_failed")
            self._has_failed, age.followed_s, age.pipes = True, 0.0, ""

    def _follow(self, age: AgeState, stretches: Sequence[Stretch], levels_m: Floats) -> None:
        memory, start, end = self._memory, stretches[0].start, stretches[-1].end
        if self._state is None or start != memory.aged_to:
            self._after_gap(age, start)
            self._rejoin(State(levels_m, stretches[-1].outcome.link_states[0]))
        else:
            for stretch in stretches:
                self._add(stretch)
            if sum(period.duration_s for period, _ in self._waiting) >= _TICK_S:
                self._catch_up(age, self._state, levels_m)
        memory.aged_to = end

    def _after_gap(self, age: AgeState, start: datetime) -> None:
        """The water is taken to be as it was."""
        if self._memory.aged_to and abs(start - self._memory.aged_to) > _LONG_GAP:
            age.followed_s = 0.0

    def _add(self, stretch: Stretch) -> None:
        period = stretch.period
        if self._waiting:
            last, commands = self._waiting[-1]
            joined = replace(last, duration_s=last.duration_s + period.duration_s)
            following = replace(
                last, model_time_s=last.model_time_s + last.duration_s, duration_s=period.duration_s
            )
            if period == following and np.array_equal(commands, stretch.commands, equal_nan=True):
                self._waiting[-1] = joined, commands
                return
        self._waiting.append((period, stretch.commands))

    def _catch_up(self, age: AgeState, state: State, measured_m: Floats) -> None:
        tanks, (_, zones, shares) = self._site.network.tanks, self._districts
        tracer = self._tracer = self._tracer or AgeTracer(self._simulator(), age)
        waiting, self._waiting = self._waiting, []
        seconds = max(sum(period.duration_s for period, _ in waiting), _RETURN_S)
        steering = (1 + shares @ self._excess_m3 / seconds).clip(0, _MOST_FACTOR)
        for period, commands in waiting:
            factors = (*(np.array(period.demand_factors)[zones] * steering).tolist(), 1.0)
            steered = replace(period, demand_factors=factors)
            outcome, _ = tracer.run(steered, commands, None if self._runs_on else state)
            if outcome.failed[0]:
                return self._rejoin(replace(state, levels_m=measured_m))
            state, self._runs_on = outcome.state_after(0), True
        lost = np.abs(state.levels_m - measured_m) > [_LOST * tank.height_m for tank in tanks]
        if lost.any() or tracer.is_due:
            return self._rejoin(replace(state, levels_m=measured_m))
        levels = zip(tanks, state.levels_m, measured_m, strict=True)
        self._excess_m3 = np.array([t.volume_m3(own) - t.volume_m3(m) for t, own, m in levels])
        self._state = state
        tracer.save()

    def _rejoin(self, state: State) -> None:
        self._state, self._waiting, self._runs_on = state, [], False
        self._excess_m3 = np.zeros(len(state.levels_m))
        if self._tracer:
            self._tracer.restart()

    def _simulator(self) -> Simulator:
        setup, junctions = self._site.setup, self._districts[0]
        own = Setup(setup.commanded, _TICK_S, zones=junctions, regulated=setup.regulated)
        return Simulator(self._site.network, replace(own, must_converge=True))

    @cached_property
    def _districts(self) -> tuple[tuple[frozenset[str], ...], list[int], Floats]:
        """Each one's junctions and zone; and by district and tank, its factor for 1 m³/s more."""
        site, groups = self._site, demand_groups(self._site)
        network = site.network
        means = {name: float(np.mean(values)) for name, values in network.patterns.items()}
        drawn_m3s = {
            junction.id: sum(
                max(d.base_m3s, 0.0) * means.get(d.pattern or "", 1.0) for d in junction.demands
            )
            for junction in network.junctions
        }
        near = np.array([[g.tank == tank.id for tank in site.tanks] for g in groups], dtype=float)
        near = near.reshape(len(groups), len(site.tanks))
        totals_m3s = np.array([sum(drawn_m3s[j] for j in g.junctions) for g in groups]) @ near
        zones = [
            next((n for n, z in enumerate(site.zones) if g.junctions <= z.junctions), -1)
            for g in groups
        ]
        return tuple(g.junctions for g in groups), zones, near / np.maximum(totals_m3s, 1e-9)
