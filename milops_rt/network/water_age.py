"""EPANET's simulation of water age, carried along with a simulator's hydraulics."""

import base64
from dataclasses import dataclass, field

import epanet
import numpy as np

from milops_rt.arrays import Floats
from milops_rt.network.model import DAY_S
from milops_rt.network.outcome import Outcome, Period, State
from milops_rt.network.simulator import Simulator
from milops_rt.network.toolkit import AGE, LinkValue, NodeValue, Option, Time
from milops_rt.wording import counted, named

MEAN_DAYS = 3
"""A tank's age rises and falls with each filling, so it is told as a mean over so long."""
SETTLES_S = 21 * DAY_S
_BLOCK_S = 6 * 3600
_BLOCKS_A_DAY = DAY_S // _BLOCK_S
_PARCEL_STEPS = 3  # parcels of water whose ages differ by less are joined
_LONGEST_RUN_S = 28 * DAY_S  # parcels pile up in a pipe that barely flows
_OLDEST_H = 60_000.0  # what a half-precision number holds


@dataclass
class AgeState:
    """All that the simulation needs to go on. Stored as JSON, so a new field needs a default."""

    tanks_h: dict[str, float] = field(default_factory=dict)
    pipes: str = ""
    """Packed: for each junction, the age in the pipes that end there."""
    past_h: dict[str, list[float]] = field(default_factory=dict)
    """By tank: the means of three days' blocks of six hours, and then of the block that is open."""
    open_s: float = 0.0
    followed_s: float = 0.0
    """For how long it has followed the plant. What came before is assumed."""
    rising: list[str] = field(default_factory=list)
    """The tanks whose age had not settled in that assumed past."""
    one_way: list[str] = field(default_factory=list)
    """The tanks whose water leaves by other pipes than it came by."""

    def mean_h(self, tank: str, days: int = MEAN_DAYS) -> float:
        oldest, *whole, latest = self.past_h[tank][-days * _BLOCKS_A_DAY - 1 :]
        share = self.open_s / _BLOCK_S
        return (oldest * (1 - share) + sum(whole) + latest * share) / (len(whole) + 1)

    def doubts(self) -> tuple[str, ...]:
        """Why the ages have not settled, in sentences."""
        found, days = [], counted(int(self.followed_s // DAY_S), "day")
        if self.past_h and self.followed_s < SETTLES_S:
            found.append(
                f"Water age has not settled: it has followed the plant for {days} of the three "
                "weeks that it needs. Its start is assumed."
            )
        if rising := [t for t in self.rising if self.followed_s < 3 * 3600 * self.mean_h(t)]:
            found.append(
                f"The water of {named('tank', rising, 8)} is exchanged so slowly that its age had "
                "not settled at the start. It may be much older."
            )
        return tuple(found)

    def note(self, ages_h: dict[str, float], seconds: float) -> None:
        """The ages at the end of a further stretch."""
        self.followed_s += seconds
        while seconds > 0:
            part_s = min(seconds, _BLOCK_S - self.open_s)
            self.open_s, seconds = self.open_s + part_s, seconds - part_s
            for tank, age_h in ages_h.items():
                past = self.past_h.setdefault(tank, [age_h] * (MEAN_DAYS * _BLOCKS_A_DAY + 1))
                past[-1] += (age_h - past[-1]) * part_s / self.open_s
                if self.open_s >= _BLOCK_S:
                    past[:] = [*past[1:-1], round(past[-1], 2), age_h]
            self.open_s %= _BLOCK_S
        self.tanks_h = ages_h


@dataclass(frozen=True, eq=False)
class TankWater:
    """By tank, over one run."""

    ages_h: Floats
    inflows_m3: Floats


class AgeTracer:
    """Sources give water of age 0. It updates `state`, whose pipes are current after `save`."""

    def __init__(self, simulator: Simulator, state: AgeState, quality_step_s: int = 300) -> None:
        self._simulator, self.state, self._step_s = simulator, state, quality_step_s
        self._project, network = simulator.project, simulator.network
        project, self._network = self._project, network
        project("setqualtype", AGE, "", "", "")
        project("setoption", Option.QUALITY_TOLERANCE, _PARCEL_STEPS * quality_step_s / 3600)
        project("settimeparam", Time.REPORT_START, 0)
        project("openQ")
        self._nodes = {node: project("getnodeindex", node) for node in network.nodes}
        self._pipes = [project("getlinkindex", pipe.id) - 1 for pipe in network.pipes]
        self._pipe_ends = np.array([self._nodes[pipe.end] - 1 for pipe in network.pipes], dtype=int)
        self._pipe_sizes = np.array([pipe.length_m * pipe.diameter_m**2 for pipe in network.pipes])
        tanks = {tank.id: n for n, tank in enumerate(network.tanks)}
        ports = [
            (tanks[node], project("getlinkindex", link.id), sign * network.units.flow_m3s)
            for link in network.links.values()
            for node, sign in ((link.end, 1), (link.start, -1))
            if node in tanks
        ]
        self._port_tanks = np.array([tank for tank, _, _ in ports], dtype=int)
        self._ports = [port[1:] for port in ports]
        self._passed_m3 = np.zeros((2, len(ports)))
        """By each link of a tank: all that has come in, and all that has gone out."""
        self._ran_s: int | None = None

    @property
    def is_due(self) -> bool:
        """It should be restarted."""
        return (self._ran_s or 0) > _LONGEST_RUN_S

    def restart(self) -> None:
        """Call this when the levels are set by hand, or after a run has failed.

        EPANET counts a tank's water by its flows, from the level last set. A restart blends the
        water within each pipe, so it should be rare.
        """
        self.save()
        self._ran_s = None

    def run(
        self, period: Period, commands: Floats, start: State | None
    ) -> tuple[Outcome, TankWater]:
        """As `Simulator.run`, for one period. The simulator's other runs move no water."""
        before_m3, tanks = self._passed_m3[0].copy(), self._network.tanks
        self._simulator.after_step = self._carry
        try:
            outcome = self._simulator.run([period], commands[None], start)
        finally:
            self._simulator.after_step = None
        ages_h = {tank.id: self._age_h(tank.id) for tank in tanks}
        self.state.note(ages_h, period.duration_s)
        inflows_m3 = self._by_tank(self._passed_m3[0] - before_m3)
        return outcome, TankWater(np.array(list(ages_h.values())), inflows_m3)

    def one_way(self) -> list[str]:
        """The tanks that have given back little of their water through its inlet."""
        returned_m3, taken_m3 = map(self._by_tank, (self._passed_m3.min(0), self._passed_m3[0]))
        flags = zip(self._network.tanks, returned_m3 < taken_m3 / 4, strict=True)
        return [tank.id for tank, is_one_way in flags if is_one_way]

    def save(self) -> AgeState:
        """EPANET fills each pipe from the node at its end. So that node gets its pipes' mean."""
        if self._ran_s is not None:
            ages_h = np.array(self._project("getlinkvalues", LinkValue.QUALITY))[self._pipes]
            # A dead end's water is of any age, and must not be blended into the main beside it.
            oldest_h = min(max(self.state.tanks_h.values(), default=0.0), _OLDEST_H)
            weighted = np.nan_to_num(ages_h).clip(0, oldest_h) * self._pipe_sizes
            sums, sizes = (
                np.bincount(self._pipe_ends, values, len(self._nodes))
                for values in (weighted, self._pipe_sizes)
            )
            means_h = (sums / np.maximum(sizes, 1e-12))[: len(self._network.junctions)]
            self.state.pipes = base64.b64encode(means_h.astype("<f2").tobytes()).decode()
        return self.state

    def _age_h(self, tank: str) -> float:
        if self._ran_s is not None:
            age_h = self._project("getnodevalue", self._nodes[tank], NodeValue.QUALITY)
            if np.isfinite(age_h):
                return max(float(age_h), 0.0)
        return self.state.tanks_h.get(tank, 0.0)

    def _by_tank(self, values: Floats) -> Floats:
        return np.bincount(self._port_tanks, values, len(self._network.tanks)).astype(float)

    def _fill(self) -> None:
        """Where the pipes' ages are lost, or are another network's, they are guessed."""
        network, tanks_h = self._network, self.state.tanks_h
        junctions_h = np.frombuffer(base64.b64decode(self.state.pipes), "<f2").astype(float)
        if len(junctions_h) != len(network.junctions):
            junctions_h = np.full(len(network.junctions), min(tanks_h.values(), default=0.0) / 2)
        ages_h = tanks_h | dict(zip((j.id for j in network.junctions), junctions_h, strict=True))
        for node, index in self._nodes.items():
            self._project("setnodevalue", index, NodeValue.INITIAL_QUALITY, ages_h.get(node, 0.0))
        self._project("initQ", 0)

    def _carry(self, seconds: int) -> None:
        """Move the water along the flows of the hydraulic step that has just been taken."""
        handle, now_s = self._project.handle, self._project("gettimeparam", Time.NOW)
        if self._ran_s is None:
            self._fill()
            self._project("settimeparam", Time.NOW, now_s)
        self._ran_s = (self._ran_s or 0) + seconds
        # A short hydraulic step shortens this one for good, and runs start at any time.
        epanet.EN_settimeparam(handle, int(Time.QUALITY_STEP), self._step_s)
        epanet.EN_settimeparam(handle, int(Time.QUALITY_NOW), now_s)
        epanet.EN_runQ(handle)
        epanet.EN_settimeparam(handle, int(Time.QUALITY_NOW), now_s - seconds)
        epanet.EN_nextQ(handle)
        flows_m3s = np.array(
            [epanet.EN_getlinkvalue(handle, i, int(LinkValue.FLOW))[1] * m for i, m in self._ports]
        )
        self._passed_m3 += np.fmax([flows_m3s * seconds, flows_m3s * -seconds], 0.0)
