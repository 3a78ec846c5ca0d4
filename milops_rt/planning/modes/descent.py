"""The current schedule, and the moves that replace it with a better one."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from milops_rt.arrays import Bools
from milops_rt.limits.breaches import Rank
from milops_rt.planning.modes.beam import Beam, SweepSearch
from milops_rt.planning.modes.cascade import Turn, turns
from milops_rt.planning.modes.cost_to_go import Bias
from milops_rt.planning.modes.moves import Moves
from milops_rt.planning.modes.neighbourhoods import Neighbourhoods
from milops_rt.planning.search import Candidate
from milops_rt.planning.tuning import TUNING
from milops_rt.solvers.interface import Effort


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
            exact = attempt >= 2
            beam = Beam(TUNING.simulated_width if exact else TUNING.rounding_width, exact)
            bias = Bias(cushion=0.0 if exact else TUNING.cushion)
            if not (found := moves.round(None, moves.relax(), bias, beam)):
                return
            found = self.offer(self._settled(found))
            self._sampled = self.current if attempt else found
            moves.resample(self._sampled)
            if attempt and self.current.holds:
                return

    def by_cascade(self) -> None:
        """Passes in which each station whose tanks break a limit takes its turn."""
        moves, objective, found = self.moves, self._search.objective, self.current
        for stay in TUNING.cascade_stays:
            before, bias = found, Bias(pull=0.3, stay=stay, cushion=TUNING.cushion)
            for turn in turns(self._search, moves.layout, moves.linear):
                if objective.broken_m(found.outcome)[:, turn.owned].any():
                    found = self._turn(found, turn, bias)
            found = self.offer(found)
            if found.holds or found is before:
                return
            if found.cuts_supply(before):
                moves.recentre(before)
                moves.rule_out(found)
                found = before
            elif (
                found.violation > TUNING.mended * before.violation
                and stay > TUNING.cascade_stays[0]
            ):
                return

    def by_beam(self, free: Bools, width: int, *, exact: bool = False) -> None:
        """Round the relaxation over the `free` steps and stations, and correct a near miss."""
        moves, random, current = self.moves, self.random, self.current
        moves.recentre(current)
        relaxation = moves.relax(free)
        least_gain = TUNING.no_room * current.stake
        if relaxation is None or (current.holds and current.merit - relaxation.bound < least_gain):
            return
        bias = Bias(
            pull=10 ** random.uniform(*TUNING.pulls),
            stay=random.choice((0.0, 0.03)),
            cushion=TUNING.cushion * random.choice((0, 0, 1) if current.holds else (1, 2, 4)),
        )

        def move(attempt: int) -> Candidate | None:
            if not attempt:
                return moves.round(free, relaxation, bias, Beam(width, exact))
            gently = replace(bias, stay=TUNING.correcting_stays[attempt - 1], corrects=True)
            if (missed := moves.linear.reference).holds:
                return moves.round(free, relaxation, gently, Beam(width))
            wider = free | self.places.around(self.places.culprit(missed), 1)
            return moves.round(wider, moves.relax(wider, None, gently.stay), gently, Beam(width))

        self._chase(move, 1 if exact else 1 + len(TUNING.correcting_stays))

    def by_milp(self, free: Bools, nodes: int) -> None:
        effort = Effort(math.inf, gap=3e-4, node_limit=nodes, quick=True, sub_mips=nodes > 5)
        self._chase(lambda _: self.moves.solve(free, effort, TUNING.speed_back_off_m), 2)

    def by_sweep(self, width: int) -> None:
        moves = self.moves
        moves.recentre(self.current)
        beam = Beam(width, exact=True, cell=0.02, thrift=0.02)
        if found := moves.round(None, moves.relax(), Bias(), beam, results=5, kind=SweepSearch):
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
            if found.merit > self.current.merit - TUNING.negligible:
                return found
            found = estimator.confirm(found)
            estimator.align(found)
            self._let_down += not (found.holds or self.current.holds)
            if self._let_down > TUNING.most_let_downs:
                estimator.use_whole_network()
        if found.merit < self.current.merit - 1e-9 and (found.holds or not self.current.holds):
            self.current = found
        return found

    def _turn(self, reference: Candidate, turn: Turn, bias: Bias) -> Candidate:
        """Taken even if later turns must mend it. A miss gets one small correction."""
        moves, corrected = self.moves, False
        free = np.tile(turn.free, (len(reference.commands), 1))
        for _ in range(4):
            moves.recentre(reference)
            relaxation = moves.relax(free, turn, bias.stay)
            found = moves.round(free, relaxation, bias, Beam(TUNING.narrow_width), turn)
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
            if corrected or not (missed_m > TUNING.missed_m * turn.later.any()).any():
                break
            bias, corrected = replace(bias, stay=max(3 * bias.stay, 0.4)), True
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
        missed = not found.holds or excess > TUNING.negligible
        return missed and found.objective - excess < current.objective - TUNING.negligible

    def _settled(self, found: Candidate) -> Candidate:
        """With its speeds tuned to its modes."""
        if not self.moves.layout.has_variable_speed:
            return found
        best = found
        for attempt in range(3):
            self.moves.recentre(found)
            found = self.moves.adjust_speeds(TUNING.speed_back_off_m * 5**attempt) or found
            best = min(best, found, key=lambda candidate: candidate.merit)
            if found.holds:
                break
        return best
