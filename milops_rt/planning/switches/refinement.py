"""From a schedule to a better one that switches between steps.

There are two moves. One chooses afresh the shares of some stations' modes, which adds and removes
switches. The other moves the switches that there are. EPANET simulates what each proposes.
"""

import math

import numpy as np

from milops_rt.arrays import Bools, Floats
from milops_rt.planning.modes.neighbourhoods import Neighbourhoods
from milops_rt.planning.modes.strategy import ModesFormulation
from milops_rt.planning.search import Candidate, Search
from milops_rt.planning.switches.share_model import ShareModel
from milops_rt.planning.switches.shares import Shares, limited_stations
from milops_rt.planning.switches.timing import Timing
from milops_rt.planning.tuning import TUNING
from milops_rt.site.model import Site
from milops_rt.solvers.interface import Effort, Solver
from milops_rt.solvers.selection import open_solver

_MANY_SHIFTS_TRIALS = 0.5  # what a MILP with more than a few adds to a cold search's trial


class Refiner:
    """Kept for a site. Its models are small, and differ in shape from one solve to the next."""

    def __init__(self, site: Site, modes: ModesFormulation) -> None:
        self.modes, self._site = modes, site
        self.solver_name: str = site.config.solver.name

    def improve(self, search: Search, start: Candidate, *, warm: bool) -> None:
        """Once the limits hold, the effort is in step with that which found `start`."""
        trials = 4 if warm else min(max(search.simulations // 3, 3), 10)
        trials *= 1 if self._site.switch_s >= 300 else 2 if warm else 5
        _Refinement(self, search, start, search.simulations + trials, warm).run()


class _Refinement:
    def __init__(
        self, refiner: Refiner, search: Search, start: Candidate, last_trial: float, warm: bool
    ) -> None:
        self._warm, self._surcharge = warm, 0 if warm else _MANY_SHIFTS_TRIALS
        self._refiner, self._search, self._current = refiner, search, start
        self._last_trial, self._moves = last_trial, refiner.modes.moves(search)
        self._random = np.random.default_rng(search.problem.steps[0].model_time_s)
        self._moves.resample(start)
        layout = self._moves.layout
        self._limited = limited_stations(search.site, layout)
        self._places = Neighbourhoods(search, layout, self._moves.linear, self._random)

    def run(self) -> None:
        rounds = 1 if self._warm or not self._limited.any() else 2
        self._current = self._retimed(self._current, rounds)
        failures = attempts = 0
        while self._trials_left() or (failures < TUNING.cold_patience and not self._current.holds):
            before, simulations = self._current, self._search.simulations
            found = self._reshared(self._stations(attempts))
            found = self._retimed(found, 3) if found else before
            self._current = min(before, found, key=lambda candidate: candidate.merit)
            attempts += 1
            self._last_trial -= self._search.simulations == simulations  # a repeat is a trial too
            if before.holds:
                failures += (
                    before.merit - self._current.merit <= TUNING.worthwhile_shift * before.stake
                )
                if failures >= min(len(self._limited), 3):
                    break
            elif self._current.holds:
                failures, self._last_trial = 0, max(self._last_trial, self._search.simulations + 3)
            else:
                failures += self._current.violation > 0.8 * before.violation
                self._moves.resample(self._current)
        self._retimed(self._current, 3)

    def _trials_left(self) -> bool:
        return self._search.simulations < self._last_trial

    def _stations(self, attempt: int) -> Bools:
        """First all that can be afforded, and then a few around one that is to blame."""
        count = len(self._limited) if attempt == 0 else 1 + attempt % 3
        station, steps = self._places.culprit(self._current), len(self._search.problem.steps)
        while True:
            free: Bools = self._places.around(station, count)[0]
            if count == 1 or steps * (free & self._limited).sum() <= TUNING.most_limited:
                return free
            count -= 1

    def _reshared(self, free: Bools) -> Candidate | None:
        base = self._base(self._current)
        with self._search.stage("build"):
            shares = Shares(base, free)
        solver = self._solver(base)
        values = self._relaxed(base, solver)
        if base.model.integer.any():
            effort = Effort(math.inf, gap=3e-3, node_limit=20, quick=True)
            values = self._search.solve(solver, effort, shares.start()).values
        return None if values is None else self._search.evaluate(shares.schedule(values))

    def _retimed(self, best: Candidate, rounds: int) -> Candidate:
        """Each round moves switches for profit, and then mends what the model did not foresee."""
        site = self._search.site
        best, radius_s = self._mended(best), site.step_s / 2
        for _ in range(rounds if best.holds else 0):
            if not self._trials_left():
                break
            found = self._shifted(best, max(radius_s, site.switch_s), TUNING.saving_toll)
            if found is None or found is best:
                break
            found = self._mended(found)
            gain = best.merit - found.merit
            best = found if gain > 0 else best
            if gain <= TUNING.worthwhile_shift * best.stake:
                if radius_s <= site.switch_s or gain > 0:
                    break
                radius_s /= 3
        return best

    def _mended(self, best: Candidate) -> Candidate:
        """Move as few switches as will make the limits hold."""
        found, misses, back_off_m = best, 0, np.zeros(best.outcome.levels_m.shape)
        while not best.holds and misses < 2:
            if self._current.holds and found.objective >= self._current.objective:
                break
            back_off_m += 0.25 * self._search.objective.broken_m(found.outcome).clip(max=0.05)
            moved = self._shifted(found, self._search.site.step_s, TUNING.mending_toll, back_off_m)
            if moved is None or moved is found:
                break
            misses += moved.violation > 0.5 * best.violation
            found, best = moved, min(best, moved, key=lambda candidate: candidate.merit)
        return best

    def _shifted(
        self, reference: Candidate, radius_s: float, toll: float, back_off_m: Floats | float = 0.0
    ) -> Candidate | None:
        search, base = self._search, self._base(reference, back_off_m)
        with search.stage("build"):
            timing = Timing(base, radius_s, toll, self._random)
        solver = self._solver(base)
        values = self._relaxed(base, solver)
        while values is not None and timing.settle_directions(values):
            values = search.relax(solver).values
        if values is not None and timing.make_whole(values):
            many = len(timing.columns) > TUNING.few_shifts
            effort = Effort(
                math.inf, gap=2e-3 if many else 2e-4, node_limit=20, quick=True, sub_mips=many
            )
            self._last_trial -= self._surcharge * many
            whole = search.solve(self._solver(base), effort).values
            values = values if whole is None else whole
        return None if values is None else search.evaluate(timing.schedule(values))

    def _relaxed(self, base: ShareModel, solver: Solver) -> Floats | None:
        values = self._search.relax(solver).values
        if solver.name == "highs":  # so that `auto` does not ask Gurobi again after a refusal
            self._refiner.solver_name = solver.name
        for _ in range(2):
            if values is None or not base.milp.turn_full_tanks(base.model, values):
                break
            values = self._search.relax(solver).values
        return values

    def _solver(self, base: ShareModel) -> Solver:
        return open_solver(self._refiner.solver_name, base.model)

    def _base(self, reference: Candidate, back_off_m: Floats | float = 0.0) -> ShareModel:
        moves, milp = self._moves, self._refiner.modes.relaxed.milp
        moves.recentre(reference)
        with self._search.stage("build"):
            return ShareModel(self._search, moves.layout, milp, moves.linear, back_off_m)
