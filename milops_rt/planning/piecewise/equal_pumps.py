"""Breaking the symmetry of equal pumps."""

import itertools

import numpy as np

from milops_rt.arrays import Bools, Floats, Ints
from milops_rt.planning.blocks.switching import needs_switching_rows
from milops_rt.planning.search import Search
from milops_rt.site.model import Site
from milops_rt.site.problem import PumpHistory
from milops_rt.solvers.model import INF, Model


class SymmetryRows:
    """`on[lead] ≥ on[next]`. Each pair has a row, so that a new lead changes only bounds."""

    def __init__(self, model: Model, site: Site, on: Ints) -> None:
        """`on` are the binaries by step and column of a schedule."""
        self._model = model
        self._pairs = [pair for group in _groups(site) for pair in itertools.combinations(group, 2)]
        names = [f"{site.pumps[a].id}_{site.pumps[b].id}" for a, b in self._pairs]
        self._rows = model.add_rows("pump_order", len(on), names)
        model.add_terms(self._rows, on[:, [a for a, _ in self._pairs]])
        model.add_terms(self._rows, on[:, [b for _, b in self._pairs]], -1)

    def update(self, search: Search) -> None:
        for rows, (a, b) in zip(self._rows.T, self._pairs, strict=True):
            ordered, a_leads = _unforced(search, [a, b]), _by_duty(search, (a, b))[0] == a
            self._model.row_lower[rows] = np.where(ordered & a_leads, 0.0, -INF)
            self._model.row_upper[rows] = np.where(ordered & (not a_leads), 0.0, INF)


def in_duty_order(search: Search, commands: Floats) -> Floats:
    """The same schedule, with the running handed to the pumps that lead their groups."""
    commands = commands.copy()
    for group in _groups(search.site):
        order = np.array(_by_duty(search, group))
        for row, forced in zip(commands, search.forced, strict=True):
            free = order[np.isnan(forced[order])]
            row[free] = row[free][np.argsort(row[free] == 0, kind="stable")]
    return commands


def _groups(site: Site) -> list[tuple[int, ...]]:
    """Pumps whose starts are limited or paid for must be free to take turns."""
    return [
        group
        for group in site.equal_pumps
        if len(group) > 1 and not needs_switching_rows(site.pumps[group[0]])
    ]


def _by_duty(search: Search, group: tuple[int, ...]) -> list[int]:
    """Those that are running lead, then those that have run least."""
    histories = search.problem.histories or {}
    pasts = {n: histories.get(search.site.pumps[n].id, PumpHistory()) for n in group}
    return sorted(group, key=lambda n: (not pasts[n].on, pasts[n].running_s))


def _unforced(search: Search, columns: list[int]) -> Bools:
    return np.asarray(np.isnan(search.forced[:, columns]).all(axis=1))
