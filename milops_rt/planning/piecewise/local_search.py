"""LocalSearch on the simulator, which gives the MILP a good start."""

from collections.abc import Iterator

import numpy as np

from milops_rt.arrays import Bools, Floats, Ints
from milops_rt.network.model import DAY_S
from milops_rt.planning.piecewise.equal_pumps import in_duty_order
from milops_rt.planning.search import Candidate, Search

_PROGRESS = 1e-5
_TIME_SHARE = 0.5  # of what is left
_MOST_MOVES = 2000
_DISTURBED = 4
_PATIENCE = 5


class LocalSearch:
    """Spends a number of simulations, and at most half of the time that is left."""

    def __init__(self, search: Search, simulations: int) -> None:
        self._search, self._simulations = search, simulations
        self._until_s = search.elapsed_s + _TIME_SHARE * search.left_s
        self._random = np.random.default_rng(0)

    def descend(self, candidate: Candidate) -> Candidate:
        """Switch a link for one step, or move one step's running, for as long as either helps."""
        while True:
            for cells in _changes(self._search, candidate, self._random):
                if self._spent:
                    return candidate
                trial = self._switch(candidate, cells)
                if trial.merit < candidate.merit - _PROGRESS:
                    candidate = trial
                    break
            else:
                return candidate

    def explore(self, candidate: Candidate) -> Candidate:
        """Descend; then disturb the best schedule and descend again, until that stops helping."""
        best, failures = self.descend(candidate), 0
        cells = np.flatnonzero(_stepwise(self._search))
        while len(cells) and not self._spent and (failures < _PATIENCE or not best.holds):
            trial = self.descend(self._switch(best, self._random.choice(cells, _DISTURBED)))
            best, failures = (trial, 0) if trial.rank < best.rank else (best, failures + 1)
        return best

    @property
    def _spent(self) -> bool:
        return self._simulations <= 0 or self._search.elapsed_s > self._until_s

    def _switch(self, candidate: Candidate, cells: Ints) -> Candidate:
        self._simulations -= 1
        commands = candidate.commands.copy()
        commands.flat[cells] = switched(commands).flat[cells]
        return self._search.evaluate(in_duty_order(self._search, commands))


def _stepwise(search: Search) -> Bools:
    """The cells that are not forced, of the links that are simply on or off."""
    free = np.isnan(search.forced)
    variable = [n for n, pump in enumerate(search.site.pumps) if pump.variable_speed]
    free[:, variable] = False
    return free


def switched(commands: Floats) -> Floats:
    """Off where a schedule is on, and on at the link's mean setting where it is off."""
    on = commands > 0
    usual = commands[on].mean() if on.any() else 1.0
    settings = np.where(on.any(axis=0), commands.sum(axis=0) / on.sum(axis=0).clip(1), usual)
    return np.where(on, 0.0, settings)


def _changes(search: Search, candidate: Candidate, random: np.random.Generator) -> Iterator[Ints]:
    """Cells of the schedule to switch together."""
    on = candidate.commands > 0
    # Switching a variable-speed pump to save is better judged with the other speeds free.
    free = _stepwise(search) if candidate.holds else np.isnan(search.forced)
    singles = random.permutation(np.flatnonzero(free))[:, None]
    stops, starts = np.flatnonzero(free & on), np.flatnonzero(free & ~on)
    moves = random.permutation(np.stack(np.meshgrid(stops, starts), axis=-1).reshape(-1, 2))
    savings = np.where(on, 1, -1) * _running_costs(search, candidate)
    for changes in (singles, moves):
        if candidate.holds and not search.rules.charged:
            changes = changes[savings.flat[changes].sum(axis=1) >= 0]
        for cells in changes[:_MOST_MOVES]:
            if _keeps_to_starts(search, on, cells):
                yield cells


def _running_costs(search: Search, candidate: Candidate) -> Floats:
    """About what each cell of the schedule costs when it is on."""
    site, problem = search.site, search.problem
    energy_kwh = candidate.outcome.energy_kwh[:, site.pump_columns]
    mean_kwh = energy_kwh.sum(axis=0) / (energy_kwh > 0).sum(axis=0).clip(1)
    costs = np.zeros(candidate.commands.shape)
    costs[:, : len(site.pumps)] = mean_kwh * problem.prices_per_kwh[:, site.pump_columns]
    return costs


def _keeps_to_starts(search: Search, on: Bools, cells: Ints) -> bool:
    """False if the change adds a start that is surely too many; that saves simulating it."""
    after = on.copy()
    after.flat[cells] ^= True
    days = np.ceil(search.problem.durations_s.sum() / DAY_S)
    for n in cells % on.shape[1]:
        if n < len(search.site.pumps) and (most := search.site.pumps[n].max_starts_per_day):
            was, now = (np.count_nonzero(run[1:, n] > run[:-1, n]) for run in (on, after))
            if now > max(was, most * days):
                return False
    return True
