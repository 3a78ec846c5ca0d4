"""Holding a pressure valve's setting still wherever moving it gains nothing.

The cost often does not depend on such a setting, so a search leaves it anywhere between the floors
and the ceilings. On a real main each move sends a pressure wave and wears the valve.
"""

import numpy as np

from milops_rt.planning.search import Search
from milops_rt.site.model import Site
from milops_rt.site.schedule import Schedule

_PER_MOVE = 1e-5  # days' costs that a move must save


def pressure_valves(site: Site) -> dict[int, float]:
    """The file's setting of each pressure valve that the plan sets, by column of a schedule."""
    return {
        site.commanded.index(valve.id): valve.initial_state
        for valve in site.network.valves
        if valve.id in site.valve_settings and valve.kind != "FCV"
    }


def steady_valves(search: Search, previous: Schedule | None) -> None:
    """Tries one setting for the whole horizon, then for each half, and so on."""
    lowest, highest = search.site.command_ranges
    for column, own in pressure_valves(search.site).items():
        in_force = previous.commands[0, column] if previous else own
        in_force = float(np.clip(in_force, lowest[column], highest[column]))
        stretches = [(0, len(search.problem.steps))]
        while stretches:
            first, end = stretches.pop()
            if not _held(search, column, first, end, in_force) and end - first > 1:
                middle = (first + end) // 2
                stretches += [(middle, end), (first, middle)]


def _held(search: Search, column: int, first: int, end: int, in_force: float) -> bool:
    """Whether the best schedule now has one setting in these steps."""
    best = search.best
    assert best is not None
    settings = best.pieces[:, column]
    inside = (first <= best.rows) & (best.rows < end) & (settings > 0)
    if not inside.any():
        return True
    before = np.append(in_force, settings[(best.rows < first) & (settings > 0)])[-1]
    found = settings[inside]
    for setting in dict.fromkeys([before, found.max(), np.median(found), found.min()]):
        if (found == setting).all():
            return True
        search.check_time()
        commands = best.pieces.copy()
        commands[inside, column] = setting
        trial = search.evaluate(best.with_pieces(commands), best.predicted_levels_m)
        if search.prefer(trial, _PER_MOVE * len(found)):
            return True
    return False
