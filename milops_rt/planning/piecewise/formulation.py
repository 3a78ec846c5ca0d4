"""The piecewise formulation: simulate, linearise, solve, and simulate again."""

import numpy as np

from milops_rt.arrays import Bools, Floats
from milops_rt.errors import InputError
from milops_rt.limits.breaches import Rank
from milops_rt.network.outcome import Outcome
from milops_rt.planning.piecewise.elements import Elements
from milops_rt.planning.piecewise.equal_pumps import in_duty_order
from milops_rt.planning.piecewise.local_search import LocalSearch, switched
from milops_rt.planning.piecewise.milp import PiecewiseMilp
from milops_rt.planning.piecewise.operating_points import Envelope, OperatingPoints, Surveyor
from milops_rt.planning.search import Candidate, Search
from milops_rt.planning.simulators import Simulators
from milops_rt.site.model import Site
from milops_rt.solvers.interface import Effort, Status
from milops_rt.solvers.model import Model
from milops_rt.solvers.selection import open_solver

_COLD_SIMULATIONS = 250  # for each step, as are the next
_WARM_SIMULATIONS = 25
_MENDING_SIMULATIONS = 12

_FIRST_FREE_STEPS = 4
_PATIENCE = 2
_SWITCH_PATIENCE = 4
_PROGRESS = 2e-4  # of the bill
_GAP = 1e-3
_NODE_LIMIT = 200
_TIME_SHARE = 0.25

_SPEED_ROUNDS = 25
_REACH = 0.04  # of a pump's greatest flow
_LEAST_BACK_OFF_M = 5e-4  # speeds are rounded before they are simulated


class _Unsupplied(Exception):
    """Some step has no hydraulic solution to linearise around, whatever runs."""


class PiecewiseFormulation:
    def __init__(self, site: Site, simulators: Simulators) -> None:
        self._site, self._elements = site, Elements(site)
        self._surveyor = Surveyor(self._elements, simulators)
        self._milp = PiecewiseMilp(self._elements, self._surveyor.lateness)
        self._solver = open_solver(site.config.solver.name, self._milp.model)
        self._variable = np.isin(self._elements.commanded, self._elements.variable_pumps)
        self._envelope: Envelope | None = None
        """None when the matrix is due to be written again."""

    def improve(self, search: Search, start: Candidate, *, warm: bool) -> None:
        ordered = in_duty_order(search, start.commands)
        if not np.array_equal(ordered, start.commands):
            search.best = None  # the same cost, which would lose the tie
        if not warm:
            self._envelope = None
        try:
            simulations = _WARM_SIMULATIONS if warm else _COLD_SIMULATIONS
            reference = self._settle(search, search.evaluate(ordered), simulations)
            reference = self._switch_by_value(search, reference)
            if not warm:
                self._envelope = None
            self._reschedule(search, reference, warm=warm)
        except _Unsupplied:
            pass  # the search holds the least harmful schedule, and its breaches will be named

    def model_around(self, search: Search, reference: Candidate) -> Model:
        """With every step free and no limit on how far flows may move."""
        try:
            points = self._pose(search, reference)
        except _Unsupplied:
            raise InputError(
                f"{self._site.network.source}: a junction is cut off even with every pump on, so "
                "there is no operating point for the piecewise model. Run `milops-rt check`."
            ) from None
        self._milp.restrict(search, points, self._steps(True), reach=1.0)
        return self._milp.model

    def _reschedule(self, search: Search, reference: Candidate, *, warm: bool) -> None:
        """Solve the MILP with its most promising steps free, and more while it proves optimal."""
        size, failures, tried = _FIRST_FREE_STEPS, 0, self._steps(False)
        while failures < _PATIENCE:
            if not reference.holds and failures:
                self._envelope = None
            points = self._pose(search, reference)
            free = self._most_promising(search, points, size, tried)
            self._milp.restrict(search, points, free, max(_REACH, 1 / len(free)))
            effort = Effort(
                _TIME_SHARE * search.time_limit_s, _GAP, _NODE_LIMIT, quick=True, sub_mips=False
            )
            solution = search.solve(self._solver, effort, self._milp.start(points))
            trial, changed = reference, self._steps(False)
            if solution.values is not None:
                changed = (self._milp.commands(solution.values) > 0) != (reference.commands > 0)
                changed = changed.any(axis=1)
                if changed.any():
                    trial = self._propose(search, solution.values)
                    trial = self._settle(search, trial, _MENDING_SIMULATIONS)
            if _better(trial, reference):
                reference, failures, tried = trial, 0, self._steps(False)
            elif changed.any() or not reference.holds:
                failures += 1
                tried |= changed if changed.any() else free
            elif warm or solution.status != Status.OPTIMAL or (free | tried).all():
                return
            else:
                size *= 2

    def _most_promising(
        self, search: Search, points: OperatingPoints, size: int, tried: Bools
    ) -> Bools:
        gains = np.where(tried, -np.inf, self._gains(search, points).max(axis=1))
        free = self._steps(False)
        free[np.argsort(-gains, kind="stable")[:size]] = True
        return np.asarray(free & ~tried | ~points.supplied)

    def _gains(self, search: Search, points: OperatingPoints) -> Floats:
        """Water has a marginal value in the held model only where speeds can follow it."""
        self._milp.restrict(search, points, self._steps(not self._variable.all()), _REACH)
        water_values = np.zeros(points.levels_m[1:].shape)
        with search.stage("solve"):  # on a large network this could take all the time there is
            row_duals = self._solver.solve_relaxation(_TIME_SHARE * search.left_s).row_duals
        if row_duals is not None:
            water_values = self._milp.water_values(search, row_duals)
        with search.stage("sample"):
            return gains_from_switching(search, points.candidate, water_values)

    def _switch_by_value(self, search: Search, reference: Candidate) -> Candidate:
        """Make the switch that promises most, and let variable speeds make up for it."""
        untried, failures = np.full(reference.commands.shape, self._variable.any()), 0
        while untried.any() and failures < _SWITCH_PATIENCE:
            gains = np.where(untried, self._gains(search, self._pose(search, reference)), 0.0)
            if gains.max() <= _PROGRESS * reference.stake:
                break
            step, column = np.unravel_index(gains.argmax(), gains.shape)
            commands = reference.commands.copy()
            commands[step, column] = switched(commands)[step, column]
            trial = self._tune_speeds(search, search.evaluate(in_duty_order(search, commands)))
            if _better(trial, reference):
                reference, failures = trial, 0
            else:
                untried[step], failures = False, failures + 1
        return reference

    def _settle(self, search: Search, candidate: Candidate, simulations: int) -> Candidate:
        """The best that is near a schedule."""
        tuned = self._tune_speeds(search, candidate)
        descended = LocalSearch(search, simulations * self._site.step_count).explore(tuned)
        return tuned if descended is tuned else self._tune_speeds(search, descended)

    def _tune_speeds(self, search: Search, candidate: Candidate) -> Candidate:
        """Successive LPs with every binary held. A flow that turns back has its reach halved."""
        best, pumps = candidate, self._elements.variable_pumps
        if not len(pumps):
            return best
        reach = np.full((self._site.step_count, len(pumps)), _REACH)
        moves, error_m = np.zeros(reach.shape), 0.0
        for _ in range(_SPEED_ROUNDS):
            points = self._pose(search, candidate, _LEAST_BACK_OFF_M + error_m)
            self._milp.restrict(search, points, self._steps(False), reach)
            if (values := search.relax(self._solver).values) is None:
                break
            last, candidate = candidate, self._propose(search, values)
            best = min(best, candidate, key=lambda each: each.rank)
            earlier, moves = moves, (self._milp.flows_lps(values) - points.flows_lps)[:, pumps]
            reach = np.where(moves * earlier < 0, reach / 2, np.minimum(1.2 * reach, 2 * _REACH))
            errors_m = np.abs(candidate.predicted_levels_m - candidate.outcome.levels_m)
            error_m = float(errors_m.max(initial=0.0)) / 2
            if abs(candidate.merit - last.merit) < _PROGRESS * last.stake:
                break
        return best

    def _pose(
        self, search: Search, reference: Candidate, back_off_m: float = _LEAST_BACK_OFF_M
    ) -> OperatingPoints:
        """Write the problem around a schedule. The matrix stays unless it is due or outgrown."""
        search.check_time()
        with search.stage("sample"):
            points = self._surveyor.along(search, reference)
        if points is None:
            raise _Unsupplied
        if self._envelope is None or not self._envelope.holds(points):
            with search.stage("sample"):
                envelope = self._surveyor.envelope(search, points)
            with search.stage("build"):
                self._milp.linearise(points, envelope)
            self._envelope = envelope
            search.count_linearisation()
        with search.stage("build"):
            self._milp.update(search, points, back_off_m)
        return points

    def _propose(self, search: Search, values: Floats) -> Candidate:
        return search.evaluate(self._milp.commands(values), self._milp.levels_m(values))

    def _steps(self, value: bool) -> Bools:
        return np.full(self._site.step_count, value)


def _better(trial: Candidate, reference: Candidate) -> bool:
    if trial.holds and reference.holds:
        return trial.objective < reference.objective - _PROGRESS * reference.stake
    return trial.rank[:-1] < reference.rank[:-1]


def gains_from_switching(search: Search, reference: Candidate, water_values: Floats) -> Floats:
    """By step and link: what switching it alone would save, with water at its marginal value.

    `water_values` are what a metre more in each tank at each step's end would save.
    """
    problem, outcome = search.problem, reference.outcome
    levels_m = np.vstack([search.state.levels_m, outcome.levels_m[:-1]])
    gains = np.zeros(reference.commands.shape)
    other = search.permitted(switched(reference.commands)).commands

    def cost(run: Outcome) -> Floats:
        """Bands and margins are left to the water's value."""
        terms = search.objective.step_terms(run, levels_m)
        return np.asarray(sum(v for _, rank, v in terms if rank not in (Rank.BAND, Rank.MARGIN)))

    for column in range(other.shape[1]):
        search.check_time()
        commands = reference.commands.copy()
        commands[:, column] = other[:, column]
        trial = search.simulators.extended.branch(
            problem.periods, in_duty_order(search, commands), levels_m, outcome.link_states
        )
        stored = ((trial.levels_m - outcome.levels_m) * water_values).sum(axis=1)
        gains[:, column] = cost(outcome) - cost(trial) + stored
    return np.where(np.isnan(search.forced), gains, -np.inf)
