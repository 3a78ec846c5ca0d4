"""The `modes` formulation: what is kept for a site, from one search to the next."""

import math
from functools import cached_property

from milops_rt.planning.blocks.switching import needs_switching_rows
from milops_rt.planning.modes.crew import Begin, Crew, Errand, Found
from milops_rt.planning.modes.layout import Layout, units_of
from milops_rt.planning.modes.moves import Moves
from milops_rt.planning.modes.programme import Programme
from milops_rt.planning.modes.stations import find_stations
from milops_rt.planning.modes.strategy import Strategy
from milops_rt.planning.search import Candidate, Search
from milops_rt.planning.simulators import Simulators
from milops_rt.site.model import Site
from milops_rt.solvers.model import Model


class ModesFormulation:
    def __init__(self, site: Site, simulators: Simulators, crew: Crew) -> None:
        self._site, self._simulators, self._crew = site, simulators, crew
        self._assisting: Strategy | None = None

    def improve(self, search: Search, start: Candidate, *, warm: bool) -> None:
        Strategy(self.moves(search), self._crew, start, warm=warm).run()

    def assist(self, errand: Errand) -> Found | None:
        if isinstance(errand, Begin):
            self._assisting = None  # if this fails, the errands that follow must too
            search = Search(self._site, self._simulators, errand.problem, math.inf)
            search.weigh(errand.terms)
            self._assisting = Strategy(self.moves(search), None, errand.start, warm=errand.warm)
            return None
        assert self._assisting
        return self._assisting.assist(errand)

    def model_around(self, search: Search, reference: Candidate) -> Model:
        moves = self.moves(search)
        moves.resample(reference)
        self._whole.milp.update(search, moves.linear)
        return self._whole.milp.model

    def moves(self, search: Search) -> Moves:
        with search.stage("build"):
            kept = self.layout, self._whole, self.relaxed
        return Moves(search, *kept)

    @cached_property
    def layout(self) -> Layout:
        units = units_of(self._site)
        simulators = self._simulators.reduced() or self._simulators
        return Layout(units, find_stations(self._site, units, simulators.roomy))

    @cached_property
    def _whole(self) -> Programme:
        return Programme(self._site, self.layout, limits_switching=True)

    @cached_property
    def relaxed(self) -> Programme:
        """Limits on switching can be most of the rows, and blended modes all but escape them."""
        if not any(needs_switching_rows(pump) for pump in self._site.pumps):
            return self._whole
        return Programme(self._site, self.layout, limits_switching=False)
