"""The network as a linear model of each step, made exact at a reference schedule.

With `w` the weight on each option and `h` the levels at the step's start, each quantity is
`constant + w · of_options + h · of_levels`. Samples give the slopes; the constants come from the
reference's own simulation, so new references can reuse old samples.
"""

from dataclasses import dataclass

import numpy as np

from milops_rt.arrays import Bools, Floats
from milops_rt.planning.modes.layout import Choice, Layout
from milops_rt.planning.modes.sampling import Effects, Samples, pressure_margins_m
from milops_rt.planning.search import Candidate, Search

_AT_TOP_M = 1e-3


@dataclass(frozen=True, eq=False)
class LinearModel:
    reference: Candidate
    choice: Choice
    weights: Floats
    """The reference, by step and option."""
    samples: Samples
    constant: Effects
    """By step alone. Pressures are margins above the floor, at each step's critical nodes."""
    of_options: Effects
    of_levels: Effects
    spill: Floats
    """By step, full tank and tank: the fall in level for each metre that the full tank refuses."""
    full: Bools
    """By step and tank, in the reference."""


def pressure_slots(layout: Layout, watched_nodes: int) -> int:
    """How many nodes get a row in each step."""
    return min(watched_nodes, len(layout.stations) + 3)


def linearise(
    search: Search, layout: Layout, samples: Samples, reference: Candidate
) -> LinearModel:
    problem, bounds, outcome = search.problem, search.bounds, reference.outcome
    choice = layout.choice(reference.commands)
    weights = option_weights(layout, samples, choice)
    starts_m = np.vstack([search.state.levels_m, outcome.levels_m[:-1]])
    options, levels = samples.of_options, samples.of_levels

    def explained(by_option: Floats, by_level: Floats, start_m: Floats = starts_m) -> Floats:
        total: Floats = np.einsum("ko,ko...->k...", weights, by_option)
        return total + np.einsum("kt,kt...->k...", start_m, by_level)

    margins_m = pressure_margins_m(search, outcome.lowest_pressures_m)
    nodes = _critical_nodes(layout, samples, choice, margins_m)
    options, levels = (
        Effects(
            e.levels_m, e.cost, e.power_kw, np.take_along_axis(e.pressures_m, nodes[:, None], 2)
        )
        for e in (options, levels)
    )
    full = bounds.may_fill & (outcome.levels_m >= bounds.top_m - _AT_TOP_M)
    unshut_m = samples.end_levels_m + explained(
        options.levels_m, levels.levels_m, starts_m - samples.start_levels_m
    )
    refused_m = full * np.maximum(unshut_m - bounds.top_m, 0.0)
    spill = _spill(search, samples)
    ends_m = outcome.levels_m + np.einsum("kf,kft->kt", refused_m, spill)
    cost = (outcome.energy_kwh * problem.prices_per_kwh).sum(axis=1) / search.cost_scale
    power_kw = outcome.energy_kwh.sum(axis=1) * 3600 / problem.durations_s
    constant = Effects(
        ends_m - explained(options.levels_m, levels.levels_m),
        cost - explained(options.cost, levels.cost),
        power_kw - explained(options.power_kw, levels.power_kw),
        np.take_along_axis(margins_m, nodes, 1)
        - explained(options.pressures_m, levels.pressures_m),
    )
    return LinearModel(reference, choice, weights, samples, constant, options, levels, spill, full)


def option_weights(layout: Layout, samples: Samples, choice: Choice) -> Floats:
    """A choice as weights; a throttle between two grid points is shared between them."""
    weights = np.zeros(samples.usable.shape)
    steps = np.arange(len(weights))[:, None]
    first, variable = layout.first_option[choice.modes], layout.mode_variable[choice.modes]
    last_point = variable * (layout.grid_points - 1)
    points = np.minimum(np.arange(layout.grid_points), last_point[..., None])
    grid = samples.throttles[steps[..., None], first[..., None] + points]
    below = first + np.clip((grid <= choice.throttles[..., None]).sum(axis=2) - 1, 0, last_point)
    above = np.minimum(below + 1, first + last_point)
    low, high = samples.throttles[steps, below], samples.throttles[steps, above]
    share = np.clip((choice.throttles - low) / np.maximum(high - low, 1e-9), 0, 1) * (high > low)
    weights[steps, below] = 1 - share
    weights[steps, above] += share
    return weights


def choice_from(layout: Layout, samples: Samples, weights: Floats) -> Choice:
    """Each station's heaviest mode, at the throttle that pumps what the weights pump."""
    by_mode = np.add.reduceat(weights, layout.first_option, axis=1)
    modes = np.column_stack(
        [
            np.where(layout.mode_station == s, by_mode, -1).argmax(axis=1)
            for s in range(len(layout.stations))
        ]
    )
    throttles = np.zeros(modes.shape)
    for k, s in zip(*np.nonzero(layout.mode_variable[modes]), strict=True):
        first = layout.first_option[modes[k, s]]
        options = slice(first, first + layout.grid_points)
        shares = weights[k, options] / weights[k, options].sum()
        grid = samples.throttles[k, options]
        pumped_m3 = np.maximum.accumulate(samples.pumped_m3[k, options]) + 1e-6 * grid
        throttles[k, s] = np.interp(shares @ pumped_m3, pumped_m3, grid)
    return Choice(modes, throttles)


def _critical_nodes(layout: Layout, samples: Samples, choice: Choice, margins_m: Floats) -> Floats:
    """By step: the node that each station endangers most, then those with the least margin."""
    slots = pressure_slots(layout, margins_m.shape[1])
    if slots == margins_m.shape[1]:
        return np.tile(np.arange(slots), (len(margins_m), 1))
    steps = np.arange(len(margins_m))
    priority = margins_m.copy()
    priority[steps, margins_m.argmin(axis=1)] -= 1e6
    for s, options in enumerate(layout.station_options):
        effects = samples.of_options.pressures_m[:, options[0] : options[-1] + 1]
        present = samples.of_options.pressures_m[steps, layout.first_option[choice.modes[:, s]]]
        worst_m = margins_m + effects.min(axis=1) - present
        priority[steps, worst_m.argmin(axis=1)] -= 1e3 * (worst_m.min(axis=1) < 1.0)
    return np.sort(np.argpartition(priority, slots - 1, axis=1)[:, :slots], axis=1)


def _spill(search: Search, samples: Samples) -> Floats:
    """Shutting a full tank acts like raising its head until no more flows in.

    So the water that it refuses goes where the level sensitivities say, unless it overflows.
    """
    tanks = search.site.network.tanks
    areas_m2 = np.array([tank.mean_area_m2 for tank in tanks])
    own = np.eye(len(tanks))
    moved = np.maximum(samples.of_levels.levels_m, 0) * (1 - own)
    lost = np.maximum(1 - np.einsum("ktt->kt", samples.of_levels.levels_m), 1e-3)
    lost = np.maximum(lost, moved @ areas_m2 / np.maximum(areas_m2, 1e-9))
    shuts = np.array([not tank.can_overflow for tank in tanks], dtype=bool)
    spill: Floats = own - moved / lost[..., None] * shuts[:, None]
    return spill
