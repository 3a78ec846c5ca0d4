"""Bringing what the level rules call for within the site rules and the pumps' ranges of flow."""

from collections.abc import Iterator
from itertools import product

import numpy as np

from milops_rt.arrays import Floats
from milops_rt.limits.breaches import Rank
from milops_rt.limits.rule_account import Entry
from milops_rt.network.outcome import Outcome, Period
from milops_rt.network.simulator import Simulator
from milops_rt.planning.objective import Objective, by_rank
from milops_rt.site.model import Site
from milops_rt.site.problem import Usage

_NEARLY_EMPTY = 0.1  # of a tank's height: with no forecast, supply is at stake below this
_SETTINGS = 9
_MOST_MOVES = 12


class WithinRules:
    """Changes one or two links at a time, for as long as that lessens the harm of the step.

    Harms rank as in a plan, so a rule gives way only to supply.
    """

    def __init__(
        self, site: Site, simulator: Simulator, period: Period, entry: Entry, usage: Usage
    ) -> None:
        """`entry` is the step as the level rules would run it."""
        self._site, self._simulator, self._period, self._called = site, simulator, period, entry
        self._problem = entry.problem(usage)
        self._objective = Objective(site, self._problem)
        self._rules = self._objective.rules
        guards_m = self._objective.empty_m + [
            _NEARLY_EMPTY * t.height_m for t in site.network.tanks
        ]
        self._guards_m = np.minimum(guards_m, entry.starts_m)
        self.trials = 0
        """How many times it has simulated the step."""

    def mend(self, commands: Floats, forced: Floats) -> Floats:
        """The commands to run. `forced` is NaN where free."""
        best, outcome = commands, self._called.outcome
        harms = self._harms(outcome)
        penalties = self._rules.penalties(outcome)
        broken = any(penalties[rank] for rank in Rank if rank is not Rank.MONEY)
        broken |= bool(self._site.out_of_range(outcome).any())
        for _ in range(_MOST_MOVES * broken):
            trials = [trial for trial in self._neighbours(best, forced) if (trial != best).any()]
            self.trials += len(trials)
            outcomes = [self._run(trial) for trial in trials]
            scores = [
                (self._harms(result), self._distance(trial, commands), n)
                for n, (trial, result) in enumerate(zip(trials, outcomes, strict=True))
            ]
            if not scores or min(scores)[:2] >= (harms, self._distance(best, commands)):
                break
            harms, _, n = min(scores)
            best = trials[n]
        return best

    def _run(self, commands: Floats) -> Outcome:
        return self._simulator.run([self._period], commands[None], self._problem.state)

    def _harms(self, outcome: Outcome) -> tuple[float, ...]:
        own = by_rank(self._objective.step_terms(outcome, self._called.starts_m[None]))
        ruled = self._rules.penalties(outcome)
        harms = (
            own[Rank.SUPPLY] + (self._guards_m - outcome.levels_m[0]).clip(0).sum(),
            own[Rank.LIMIT] + ruled[Rank.LIMIT],
            own[Rank.BAND] + ruled[Rank.BAND],
            ruled[Rank.TARGET] + ruled[Rank.MARGIN],
        )
        return tuple(float(f"{harm:.2e}") for harm in harms)

    def _distance(self, trial: Floats, called: Floats) -> tuple[float, float]:
        """Another pump in place of one that may not run is better than none."""
        changes = (trial - called) / self._site.command_ranges[1]
        return round(abs(float(changes.sum())), 6), float(np.abs(changes).sum())

    def _neighbours(self, commands: Floats, forced: Floats) -> Iterator[Floats]:
        """Each link at each of its settings, and each swap of one that is on for one off."""
        lowest, highest = self._site.command_ranges
        free = np.isnan(forced)
        for n in np.flatnonzero(forced != 0):
            settings = np.unique(np.linspace(lowest[n], highest[n], _SETTINGS).round(4))
            for setting in [*settings.clip(lowest[n], highest[n]), *[0.0] * int(free[n])]:
                yield np.where(np.arange(len(commands)) == n, setting, commands)
        on = commands > 0
        for stop, start in product(np.flatnonzero(free & on), np.flatnonzero(free & ~on)):
            if self._grouped(int(stop)) or self._grouped(int(start)):
                trial = commands.copy()
                trial[stop], trial[start] = 0.0, np.clip(1.0, lowest[start], highest[start])
                yield trial

    def _grouped(self, column: int) -> bool:
        return self._site.commanded[column] in self._site.setup.metered_links
