"""The ways of getting from one schedule to a better one."""

import numpy as np

from milops_rt.arrays import Bools, Floats
from milops_rt.network.outcome import Outcome
from milops_rt.planning.estimates import Estimator
from milops_rt.planning.modes.beam import Beam, BeamSearch
from milops_rt.planning.modes.cascade import Turn
from milops_rt.planning.modes.cost_to_go import Bias, CostToGo, Relaxation
from milops_rt.planning.modes.layout import StationLayout
from milops_rt.planning.modes.linear import LinearModel, linearise
from milops_rt.planning.modes.milp import ModesMilp, Programme
from milops_rt.planning.modes.probe import DEEPEST_M
from milops_rt.planning.modes.roster import Rosters
from milops_rt.planning.modes.samples import choice_from
from milops_rt.planning.modes.sampling import Sampler
from milops_rt.planning.modes.start_costs import StartCosts
from milops_rt.planning.objective import DAY_COST
from milops_rt.planning.search import Candidate, Search
from milops_rt.planning.tuning import TUNING
from milops_rt.solvers.interface import Effort, Solver


class Moves:
    """Holds the linear model of the moment. Every move simulates what it proposes."""

    linear: LinearModel

    def __init__(
        self, search: Search, layout: StationLayout, whole: Programme, relaxed: Programme
    ) -> None:
        self.search, self.layout = search, layout
        self._whole, self._relaxed = whole, relaxed
        self.estimator = Estimator(search)
        self._sampler = Sampler(search, layout, self.estimator)
        self._rosters = Rosters(search, layout)
        self._starts = StartCosts(search, layout)

    def resample(
        self, reference: Candidate, radius: float = 1.0, *, keep_modes: bool = False
    ) -> None:
        self.estimator.align(reference)
        with self.search.stage("sample"):
            samples = self._sampler.sample(reference, radius, keep_modes=keep_modes)
            self.linear = linearise(self.search, self.layout, samples, reference)

    def rule_out(self, found: Candidate) -> bool:
        """If `found` newly cuts a zone off or defeats EPANET, rule out what it changed there.

        Two stations that each may rest, alone, can leave a zone dry together. And EPANET can
        diverge at the moment when pumps start, above all several of one station.
        """
        layout, linear, floors_m = self.layout, self.linear, self.search.objective.floors_m

        def dry(outcome: Outcome) -> Bools:
            short: Bools = (outcome.lowest_pressures_m < floors_m - DEEPEST_M).sum(axis=1) > 0
            return short | outcome.failed

        steps = dry(found.outcome) & ~dry(linear.reference.outcome)
        modes = layout.choice(found.commands).modes
        changed = modes != linear.choice.modes
        diverged = steps & found.outcome.unbalanced
        if (k := int(diverged.argmax())) > 0 or (diverged[0] and found.problem.histories):
            before = modes[k - 1] if k else self._starts.present
            steps = np.arange(len(steps)) == k  # what follows means nothing
            steps[max(k - 1, 0)] |= not changed[k].any()
            started = (layout.counts[modes[k]] - layout.counts[before]).clip(0).sum(axis=1)
            for s in np.flatnonzero((started > 1) & (changed[max(k - 1, 0)] | changed[k])):
                self._starts.shun(before[s], modes[k, s])
        blamed = layout.mode_mask(modes) & (changed & steps[:, None])[:, layout.mode_station]
        linear.samples.usable[blamed[:, layout.option_mode]] = False
        return bool(blamed.any())

    def recentre(self, reference: Candidate) -> None:
        """Make the model exact at another schedule, keeping its slopes."""
        if reference is not self.linear.reference:
            with self.search.stage("sample"):
                last = self.linear
                self.linear = linearise(self.search, self.layout, last.samples, reference, last)

    def solve(self, free: Bools, effort: Effort, back_off_m: float = 0.0) -> Candidate | None:
        """The MILP over the `free` steps and stations, started from the reference."""
        milp, solver = self._write(self._whole, free, back_off_m)
        milp.hold_full_tanks(self.linear, free)
        milp.add_costs(self._starts.beside(self.linear.choice.modes))
        values = self.search.solve(solver, effort, milp.start(self.linear)).values
        return None if values is None else self._evaluate(milp, values, milp.pumps_on(values))

    def adjust_speeds(self, back_off_m: Floats | float = 0.0) -> Candidate | None:
        """The linear programme that is left when every mode is held."""
        none = np.zeros(self.linear.choice.modes.shape, dtype=bool)
        milp, solver = self._write(self._relaxed, none, back_off_m)
        milp.hold_full_tanks(self.linear, none)
        values, on = self.search.relax(solver).values, self.linear.reference.commands > 0
        return None if values is None else self._evaluate(milp, values, on)

    def relax(
        self, free: Bools | None = None, turn: Turn | None = None, stay: float = 0.0
    ) -> Relaxation | None:
        """Solve the relaxation over the `free` steps and stations."""
        layout, linear = self.layout, self.linear
        milp, solver = self._write(self._relaxed, free, 0.0)
        if turn:
            milp.limits.price(self.search.objective, turn.penalties_per_m)
        if stay:
            milp.add_costs(stay * linear.tolls(layout))
        solution = self.search.relax(solver)
        if solution.values is None or solution.row_duals is None or solution.objective is None:
            return None
        return Relaxation(
            milp.weights(solution.values),
            milp.levels_m(solution.values),
            milp.water_values(solution.row_duals),
            milp.rules.relaxed(solution.values, solution.row_duals),
            solution.objective / DAY_COST
            + TUNING.starts_needed * self._starts.of(linear.choice.modes),
        )

    def round(
        self,
        free: Bools | None,
        relaxation: Relaxation | None,
        bias: Bias,
        beam: Beam,
        turn: Turn | None = None,
        results: int = 1,
        kind: type[BeamSearch] = BeamSearch,
    ) -> Candidate | None:
        """The best of a beam search's first few schedules."""
        if relaxation is None:
            return None
        search, layout, linear = self.search, self.layout, self.linear
        allowed = linear.samples.usable
        if free is not None:
            current = layout.mode_mask(linear.choice.modes)[:, layout.option_mode]
            allowed = allowed & (current | free[:, layout.option_station])
        with search.stage("search"):
            allowed = allowed | (linear.weights > 0)
            guide = CostToGo(search, layout, linear, allowed, relaxation, bias, turn)
            parts = layout, linear, self._rosters, self._starts, guide, beam
            choices = kind(search, self.estimator.extended, *parts).run(results)
        best = None
        for choice in choices:
            search.check_time()
            candidate = self.estimator.estimate(self._rosters.commands(choice))
            if best is None or candidate.merit < best.merit:
                best = candidate
            if candidate.holds:
                break
        return best

    def _write(
        self, programme: Programme, free: Bools | None, back_off_m: Floats | float
    ) -> tuple[ModesMilp, Solver]:
        with self.search.stage("build"):
            programme.milp.update(self.search, self.linear, back_off_m)
            programme.milp.restrict(self.linear, free)
            return programme.milp, programme.solver

    def _evaluate(self, milp: ModesMilp, values: Floats, on: Bools) -> Candidate:
        choice = choice_from(self.layout, self.linear.samples, milp.weights(values))
        return self.estimator.estimate(self._rosters.commands(choice, on), milp.levels_m(values))
