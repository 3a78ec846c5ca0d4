"""Which moves to make, in what order, and when to stop."""

from milops_rt.planning.modes.beam import Beam
from milops_rt.planning.modes.moves import Moves
from milops_rt.planning.search import Candidate
from milops_rt.solvers.interface import Effort


class Strategy:
    def __init__(self, moves: Moves, start: Candidate, *, warm: bool) -> None:
        self._moves, self._current, self._warm = moves, start, warm

    def run(self) -> None:
        moves = self._moves
        for _ in range(1 if self._warm else 3):
            moves.resample(self._current)
            self._take(moves.round(moves.guide(), Beam(30, exact=True)))
        moves.resample(self._current, 0.3)
        self._take(moves.solve(None, Effort(0.3, gap=0.01, node_limit=1, quick=True)))
        if moves.layout.has_variable_speed:
            for radius in (0.2, 0.05, 0.02):
                moves.resample(self._current, radius, keep_modes=True)
                self._current = moves.adjust_speeds(3e-4) or self._current

    def _take(self, candidate: Candidate | None) -> None:
        if candidate is not None and candidate.merit < self._current.merit:
            self._current = candidate
