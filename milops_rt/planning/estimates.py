"""Trying schedules on the reduced network, and confirming the good ones on the whole."""

from dataclasses import replace

import numpy as np

from milops_rt.arrays import Floats
from milops_rt.network.outcome import Outcome
from milops_rt.network.reduction.simulator import Alignment, ReducedSimulator
from milops_rt.network.simulator import Simulator
from milops_rt.planning.search import Candidate, Search
from milops_rt.planning.tuning import TUNING
from milops_rt.site.model import CUT_OFF_M

_CHANCES = 2


class Estimator:
    """Where the network is small, or reduces badly, an estimate is the search's own evaluation."""

    def __init__(self, search: Search) -> None:
        self._search = search
        held = frozenset(link for period in search.problem.periods for link, _ in period.held)
        with search.stage("build"):
            self._reduced = search.simulators.reduced(held)
        for simulator in self._reduced or ():
            simulator.alignment, simulator.solves_twice = Alignment(), False
        self._chances_left = _CHANCES
        self._aligned: Candidate | None = None
        self._seen: dict[bytes, Candidate] = {}

    @property
    def is_exact(self) -> bool:
        return self._reduced is None

    @property
    def extended(self) -> Simulator:
        return self._reduced.extended if self._reduced else self._search.simulators.extended

    @property
    def sampler(self) -> Simulator:
        return self._reduced.sampler if self._reduced else self._search.simulators.sampler

    def estimate(self, commands: Floats, predicted_levels_m: Floats | None = None) -> Candidate:
        search = self._search
        if self._reduced is None:
            return search.evaluate(commands, predicted_levels_m)
        schedule = search.permitted(commands)
        commands = schedule.commands
        if known := search.known(schedule) or self._seen.get(commands.tobytes()):
            return known
        with search.stage("search"):
            outcome = search.simulate(self.extended, schedule)
            if self._failed_by_chance(commands, outcome):
                outcome = search.simulate(self.extended, schedule)
            found = replace(search.judge(schedule, outcome, predicted_levels_m), estimated=True)
        search.simulations += 1
        if len(self._seen) >= 16:
            del self._seen[next(iter(self._seen))]
        self._seen[commands.tobytes()] = found
        return found

    def confirm(self, candidate: Candidate) -> Candidate:
        """The same schedule on the whole network, where the search may keep it."""
        if not candidate.estimated:
            return candidate
        levels_m = candidate.predicted_levels_m
        return self._search.evaluate(candidate, levels_m, likely_to_hold=candidate.holds)

    def align(self, candidate: Candidate) -> None:
        """Make estimates exact at a confirmed schedule."""
        search, reduced = self._search, self._reduced
        if reduced is None or candidate.estimated or candidate is self._aligned:
            return
        if self._aligned and candidate.cuts_supply(self._aligned):
            return
        run = (search.problem.periods, candidate.commands, search.state, candidate.switches)
        with search.stage("search"):
            reduced.extended.align(*run, candidate.outcome)
        reduced.sampler.alignment = reduced.extended.alignment
        self._aligned, self._seen = candidate, {}
        if self._drifts(reduced.extended):
            self.use_whole_network()

    def use_whole_network(self) -> None:
        self._reduced = None

    def _failed_by_chance(self, commands: Floats, outcome: Outcome) -> bool:
        """EPANET stopped short here, but not on the whole network. After a few such cases the
        estimates solve twice. After one where both fail, they go on showing every failure.
        """
        search, reduced = self._search, self._reduced
        dry = (outcome.lowest_pressures_m < CUT_OFF_M).any(axis=1) & outcome.unbalanced
        if not (reduced and self._chances_left and dry.any()):
            return False
        k = int(dry.argmax())
        periods = search.problem.periods[: k + 1]
        whole = search.simulators.exact.run(periods, commands[: k + 1], search.state)
        if whole.unbalanced[k]:
            self._chances_left = 0
            return False
        self._chances_left -= 1
        reduced.extended.solves_twice = reduced.sampler.solves_twice = not self._chances_left
        return not self._chances_left

    def _drifts(self, simulator: ReducedSimulator) -> bool:
        heights_m = np.array([tank.height_m for tank in self._search.site.network.tanks])
        drifts_m = np.abs([*simulator.alignment.drifts_m.values(), 0 * heights_m])
        return bool((drifts_m.mean(axis=0) > TUNING.most_drift * np.maximum(heights_m, 1.0)).any())
