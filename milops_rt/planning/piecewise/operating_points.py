"""Flows and heads from EPANET: along a schedule, and at the extremes that the network can reach."""

import itertools
from dataclasses import dataclass, replace

import numpy as np

from milops_rt.arrays import Bools, Floats
from milops_rt.network.outcome import Period, State
from milops_rt.planning.piecewise.elements import LITRES, Elements
from milops_rt.planning.search import Candidate, Search
from milops_rt.planning.simulators import Simulators

TRICKLE_LPS = 1e-3
_CUT_OFF_M = 1000.0  # below the lowest junction; EPANET gives about 10⁷
_FLOW_MARGIN = 0.15
_HEAD_MARGIN = 0.25
_LEAST_HEAD_MARGIN_M = 3.0


@dataclass(frozen=True, eq=False)
class OperatingPoints:
    """A simulated schedule, with a row for each step."""

    candidate: Candidate
    commands: Floats
    """The candidate's, but with everything on where it is not `supplied`."""
    supplied: Bools
    """The candidate's own commands cut no junction off."""
    levels_m: Floats
    """At the start of the horizon, then at the end of each step."""
    flows_lps: Floats
    heads_m: Floats
    open: Bools
    """By link: commanded on, or carrying water, or unable to shut."""


@dataclass(frozen=True, eq=False)
class Envelope:
    """The bounds on flows and heads, from which every big-M follows."""

    samples_lps: Floats
    """Flows at the extremes, by sample and link."""
    sample_heads_m: Floats
    least_lps: Floats
    most_lps: Floats
    lowest_m: Floats
    highest_m: Floats

    def holds(self, points: OperatingPoints) -> bool:
        flows, heads = points.flows_lps, points.heads_m
        return bool(
            ((self.least_lps <= flows) & (flows <= self.most_lps)).all()
            and ((self.lowest_m <= heads) & (heads <= self.highest_m)).all()
        )


class Surveyor:
    def __init__(self, elements: Elements, simulators: Simulators) -> None:
        self._elements, site = elements, elements.site
        self._simulator = simulators.sampler
        self._all_on = np.array([pump.max_speed for pump in site.pumps] + [1.0] * len(site.links))
        self._all_slow = np.array([pump.min_speed for pump in site.pumps] + [1.0] * len(site.links))
        lowest_m = min(junction.elevation_m for junction in site.network.junctions)
        self._cut_off_m = lowest_m - _CUT_OFF_M
        self.lateness = max(1 - self._simulator.hydraulic_step_s / site.step_s, 0.0) / 2
        """How far through a step the tank levels are that drive it. EPANET holds levels for each
        hydraulic step, so this is 0 with one of those to a step, and tends to a half with many."""

    def along(self, search: Search, candidate: Candidate) -> OperatingPoints | None:
        """None if some step cannot be supplied even with everything on."""
        elements, commands = self._elements, candidate.commands.copy()
        levels_m = np.vstack([search.state.levels_m, candidate.outcome.levels_m])
        driving_m = levels_m[:-1] + self.lateness * np.diff(levels_m, axis=0)
        supplied, solutions = np.ones(len(commands), dtype=bool), []
        for k, period in enumerate(search.problem.periods):
            solution = self._mean_solution(period, commands[k], driving_m[k])
            if solution is None:
                supplied[k], commands[k] = False, self._all_on
                solution = self._mean_solution(period, commands[k], driving_m[k])
            if solution is None:
                return None
            solutions.append(solution)
        flows, heads_m = map(np.array, zip(*solutions, strict=True))
        is_open = np.ones(flows.shape, dtype=bool)
        for valves in (elements.check_valves, elements.reducing_valves):
            is_open[:, valves] = flows[:, valves] > TRICKLE_LPS
        is_open[:, elements.commanded] = commands > 0
        flows[:, elements.one_way] = np.maximum(flows[:, elements.one_way], 0.0)
        return OperatingPoints(
            candidate, commands, supplied, levels_m, flows * is_open, heads_m, is_open
        )

    def envelope(self, search: Search, points: OperatingPoints) -> Envelope:
        """Around `points`, and around extreme commands, levels and demands."""
        elements, objective, periods = self._elements, search.objective, search.problem.periods
        alone = np.eye(len(self._all_on), dtype=bool)
        on = np.vstack([alone, ~alone, np.zeros(len(alone)), np.ones(len(alone))])
        settings = np.unique(np.vstack([on * self._all_on, on * self._all_slow]), axis=0)
        count = len(elements.tanks)
        full = np.unique(np.vstack([np.eye(count), np.zeros(count), np.ones(count)]), axis=0)
        levels_m = np.where(full, np.minimum(objective.high_m, objective.top_m), objective.low_m)
        demands = elements.inflows(points.flows_lps)[:, elements.junctions].sum(axis=1)
        extremes = [periods[int(demands.argmin())], periods[int(demands.argmax())]]
        solutions = [(points.flows_lps[0], points.heads_m[0])]
        for period, commands, levels in itertools.product(extremes, settings, levels_m):
            search.check_time()
            if solution := self._solution(period, commands, levels):
                solutions.append(solution)
        samples, sample_heads_m = map(np.array, zip(*solutions, strict=True))
        flows = np.vstack([samples, points.flows_lps])
        heads_m = np.vstack([sample_heads_m, points.heads_m])
        spare = _FLOW_MARGIN * np.abs(flows).max(axis=0) + 0.1
        least, most = flows.min(axis=0) - spare, flows.max(axis=0) + spare
        least[elements.gated] = np.minimum(least[elements.gated], 0.0)
        least[elements.one_way] = 0.0
        spare_m = _HEAD_MARGIN * np.ptp(heads_m, axis=0) + _LEAST_HEAD_MARGIN_M
        lowest_m, highest_m = heads_m.min(axis=0) - spare_m, heads_m.max(axis=0) + spare_m
        return Envelope(samples, sample_heads_m, least, most, lowest_m, highest_m)

    def _mean_solution(
        self, period: Period, commands: Floats, levels_m: Floats
    ) -> tuple[Floats, Floats] | None:
        """The mean over the pattern steps within a period."""
        network = self._elements.site.network
        start_s, end_s = period.model_time_s, period.model_time_s + period.duration_s
        next_s = start_s + (-start_s - network.pattern_start_s - 1) % network.pattern_step_s + 1
        times_s = [start_s, *range(next_s, end_s, network.pattern_step_s), end_s]
        flows, heads_m = np.zeros(len(self._elements.links)), np.zeros(len(network.nodes))
        for begin_s, until_s in itertools.pairwise(times_s):
            part = replace(period, model_time_s=begin_s, duration_s=until_s - begin_s)
            if (solution := self._solution(part, commands, levels_m)) is None:
                return None
            flows += solution[0] * part.duration_s / period.duration_s
            heads_m += solution[1] * part.duration_s / period.duration_s
        return flows, heads_m

    def _solution(
        self, period: Period, commands: Floats, levels_m: Floats
    ) -> tuple[Floats, Floats] | None:
        snapshot = self._simulator.snapshot(period, commands, State(levels_m))
        if snapshot is None:
            return None
        flows = LITRES * np.array([snapshot.flows_m3s[link.id] for link in self._elements.links])
        heads_m = np.array([snapshot.heads_m[node] for node in self._elements.node_ids])
        usable = np.isfinite(flows).all() and (heads_m > self._cut_off_m).all()
        return (flows, heads_m) if usable else None
