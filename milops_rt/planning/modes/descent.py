"""The current schedule, and the moves that replace it with a better one."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from milops_rt.arrays import Bools
from milops_rt.limits.breaches import Rank
from milops_rt.planning.modes.beam import Beam
from milops_rt.planning.modes.cascade import Turn, turns
from milops_rt.planning.modes.cost_to_go import Leaning
from milops_rt.planning.modes.moves import Moves
from milops_rt.planning.modes.neighbourhoods import Neighbourhoods
from milops_rt.planning.modes.sweep import SweepSearch
from milops_rt.planning.search import Candidate
from milops_rt.solvers.interface import Effort

NEGLIGIBLE = 2e-4  # of a day's cost
_SPEED_BACK_OFF_M = 2e-4
_MENDING_STAYS = (0.45, 0.9, 1.8, 3.0)
_CORRECTING_STAYS = (0.15, 0.45)
_NO_ROOM = 2e-3  # of the cost: a beam is not tried where even its relaxation gains less
_MOST_LET_DOWN = 4  # estimates that seem to hold and do not, while nothing holds
_TURN_WIDTH = 30
_MISSED_M = 0.02


class Descent:
    """`current` is an estimate only while it breaks a limit, or if another search `confirms`."""

    def __init__(self, moves: Moves, start: Candidate, radius: float) -> None:
        self.moves, self._search, self.confirms = moves, moves.search, True
        moves.resample(start, radius)
        self.current = self._sampled = start
        self._let_down = 0
        # Each cycle tries other neighbourhoods, so that successive plans keep improving.
        self.seed([self._search.problem.steps[0].model_time_s])

    def seed(self, numbers: Sequence[int]) -> None:
        self.random = np.random.default_rng(numbers)
        self.places = Neighbourhoods(
            self._search, self.moves.layout, self.moves.linear, self.random
        )

    @property
    def is_sampled(self) -> bool:
        return self._sampled is self.current

    def resample(self) -> None:
        if not self.is_sampled:
            self.moves.resample(self.current)
            self._sampled = self.current

    def by_rounding(self) -> None:
        """Round the whole relaxation, and again around the result, wherever the start was."""
        moves = self.moves
        moves.recentre(self.current)
        for attempt in range(4):
            beam = Beam(100) if attempt < 2 else Beam(20, exact=True)
            leaning = Leaning(cushion=0.0 if beam.exact else 0.03)
            if not (found := moves.round(None, moves.relax(), leaning, beam)):
                return
            found = self.offer(self._settled(found))
            self._sampled = self.current if attempt else found
            moves.resample(self._sampled)
            if attempt and self.current.holds:
                return

    def by_cascade(self) -> None:
        """Passes in which each station whose tanks break a limit takes its turn."""
        moves, objective, found = self.moves, self._search.objective, self.current
        for stay in _MENDING_STAYS:
            before, leaning = found, Leaning(pull=0.3, stay=stay, cushion=0.03)
            for turn in turns(self._search, moves.layout, moves.linear):
                if objective.broken_m(found.outcome)[:, turn.owned].any():
                    found = self._turn(found, turn, leaning)
            found = self.offer(found)
            if found.holds or found is before:
                return
            if found.cuts_supply(before):
                moves.recentre(before)
                moves.rule_out(found)
                found = before
            elif found.violation > 0.9 * before.violation and stay > _MENDING_STAYS[0]:
                return

    def by_beam(self, free: Bools, width: int, *, exact: bool = False) -> None:
        """Round the relaxation over the `free` steps and stations, and correct a near miss."""
        moves, random, current = self.moves, self.random, self.current
        moves.recentre(current)
        relaxation = moves.relax(free)
        least_gain = _NO_ROOM * current.stake
        if relaxation is None or (current.holds and current.merit - relaxation.bound < least_gain):
            return
        leaning = Leaning(
            pull=10 ** random.uniform(-1.7, -0.3),
            stay=random.choice((0.0, 0.03)),
            cushion=random.choice((0.0, 0.0, 0.03) if current.holds else (0.03, 0.06, 0.12)),
        )

        def move(attempt: int) -> Candidate | None:
            if not attempt:
                return moves.round(free, relaxation, leaning, Beam(width, exact))
            gently = replace(leaning, stay=_CORRECTING_STAYS[attempt - 1], corrects=True)
            if (missed := moves.linear.reference).holds:
                return moves.round(free, relaxation, gently, Beam(width))
            wider = free | self.places.around(self.places.culprit(missed), 1)
            return moves.round(wider, moves.relax(wider, None, gently.stay), gently, Beam(width))

        self._chase(move, 1 if exact else 1 + len(_CORRECTING_STAYS))

    def by_milp(self, free: Bools, nodes: int) -> None:
        effort = Effort(math.inf, gap=3e-4, node_limit=nodes, quick=True, sub_mips=nodes > 5)
        self._chase(lambda _: self.moves.solve(free, effort, _SPEED_BACK_OFF_M), 2)

    def by_sweep(self, width: int) -> None:
        moves = self.moves
        moves.recentre(self.current)
        beam = Beam(width, exact=True, cell=0.02, thrift=0.02)
        if found := moves.round(None, moves.relax(), Leaning(), beam, results=5, kind=SweepSearch):
            self.offer(found)

    def by_speeds(self, radius: float | None = None) -> None:
        """With the modes held; on new samples within `radius` of the speeds, if it is given."""
        if radius:
            self.moves.resample(self.current, radius, keep_modes=True)
        self.offer(self._settled(self.current))

    def offer(self, found: Candidate) -> Candidate:
        """Take it if it is better. One that seems to hold is first run on the whole network.

        Returns what is then known of it.
        """
        estimator = self.moves.estimator
        if found.estimated and found.holds and self.confirms:
            if found.merit > self.current.merit - NEGLIGIBLE:
                return found
            found = estimator.confirm(found)
            estimator.align(found)
            self._let_down += not (found.holds or self.current.holds)
            if self._let_down > _MOST_LET_DOWN:
                estimator.use_whole_network()
        if found.merit < self.current.merit - 1e-9 and (found.holds or not self.current.holds):
            self.current = found
        return found

    def _turn(self, reference: Candidate, turn: Turn, leaning: Leaning) -> Candidate:
        """Taken even if it does harm, which later turns mend. A miss gets one small correction."""
        moves, corrected = self.moves, False
        free = np.tile(turn.free, (len(reference.commands), 1))
        for _ in range(4):
            moves.recentre(reference)
            relaxation = moves.relax(free, turn, leaning.stay)
            found = moves.round(free, relaxation, leaning, Beam(_TURN_WIDTH), turn)
            if found is None or found is reference:
                break
            if moves.rule_out(found):
                continue
            if found.cuts_supply(reference):
                break
            reference, missed_m = (
                found,
                self._search.objective.broken_m(found.outcome)[:, turn.last_word],
            )
            if corrected or not (missed_m > _MISSED_M * turn.later.any()).any():
                break
            leaning, corrected = replace(leaning, stay=max(3 * leaning.stay, 0.4)), True
        return reference

    def _chase(self, move: Callable[[int], Candidate | None], tries: int) -> None:
        """A cheaper schedule that just misses a limit or a margin is worth a move from there."""
        reference = self.current
        for attempt in range(tries):
            self.moves.recentre(reference)
            found = move(attempt)
            if found is None or found is reference:
                return
            if self.moves.rule_out(found):
                continue
            found = self.offer(self._settled(found))
            if found is not self.current and self.moves.rule_out(found):
                continue
            if found is self.current or not self._promises(found):
                return
            reference = found

    def _promises(self, found: Candidate) -> bool:
        """It would be the better one if it kept the limits and margins that the current keeps."""
        current = self.current
        if not current.holds:
            return True
        excess = max(found.totals[Rank.MARGIN] - current.totals[Rank.MARGIN], 0.0)
        missed = not found.holds or excess > NEGLIGIBLE
        return missed and found.objective - excess < current.objective - NEGLIGIBLE

    def _settled(self, found: Candidate) -> Candidate:
        """With its speeds tuned to its modes."""
        if not self.moves.layout.has_variable_speed:
            return found
        best = found
        for attempt in range(3):
            self.moves.recentre(found)
            found = self.moves.adjust_speeds(_SPEED_BACK_OFF_M * 5**attempt) or found
            best = min(best, found, key=lambda candidate: candidate.merit)
            if found.holds:
                break
        return best
