"""What the planner asks of a formulation."""

from typing import Protocol

from milops_rt.planning.search import Candidate, Search
from milops_rt.solvers.model import Model


class Formulation(Protocol):
    """Made once for a site. It keeps its model and solver from one search to the next."""

    def improve(self, search: Search, start: Candidate, *, warm: bool) -> None:
        """Propose schedules to `search.evaluate` until they stop improving.

        `start` is the previous plan shifted if `warm`, else the file's own controls.
        """

    def model_around(self, search: Search, reference: Candidate) -> Model:
        """The MILP for this problem, linearised around `reference`."""
