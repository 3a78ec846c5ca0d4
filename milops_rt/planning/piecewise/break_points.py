"""Where to break a curve into straight segments."""

from collections.abc import Callable

import numpy as np

from milops_rt.arrays import Floats

Law = Callable[[Floats], Floats]
"""A link's fall in head, in metres, at flows in L/s."""

_GRID = 25
_MOST_SIMULATED = 24
_GRID_WEIGHT = 0.02


def break_points(law: Law, least: float, most: float, simulated: Floats, segments: int) -> Floats:
    """The `segments + 1` flows whose chords have the least squared error.

    The error counts mainly at the simulated flows, and a little over the whole range.
    """
    grid = np.linspace(least, most, _GRID)
    simulated = np.sort(simulated.clip(least, most))
    simulated = simulated[:: len(simulated) // (2 * _MOST_SIMULATED) + 1]
    fineness = (most - least) / 200
    snapped = least + fineness * np.round((simulated - least) / fineness)
    flows = np.unique(np.append(grid, snapped).round(9))
    at = np.append(grid, simulated)
    weights = np.full(len(at), 1 / max(len(simulated), 1))
    weights[:_GRID] = _GRID_WEIGHT / _GRID
    errors = _chord_errors(flows, law(flows), at, law(at), weights)
    totals, previous = errors[0], []
    for _ in range(segments - 1):
        through = totals[:, None] + errors
        previous.append(through.argmin(axis=0))
        totals = through.min(axis=0)
    chosen = [len(flows) - 1]
    for before in reversed(previous):
        chosen.append(int(before[chosen[-1]]))
    points: Floats = flows[[0, *reversed(chosen)]]
    points[[0, -1]] = least, most
    return points


def _chord_errors(
    flows: Floats, drops: Floats, at: Floats, exact: Floats, weights: Floats
) -> Floats:
    """By left and right end; infinite unless the left is the lesser."""
    widths = flows[None] - flows[:, None]
    slopes = (drops[None] - drops[:, None]) / np.where(widths > 0, widths, 1.0)
    chords = drops[:, None, None] + slopes[..., None] * (at - flows[:, None, None])
    inside = (flows[:, None, None] <= at) & (at <= flows[None, :, None])
    return np.where(widths > 0, (inside * (chords - exact) ** 2) @ weights, np.inf)
