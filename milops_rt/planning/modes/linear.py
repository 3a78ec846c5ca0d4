"""The network as a linear model of each step, made exact at a reference schedule.

With `w` the weight on each option and `h` the levels at the step's start, each quantity is
`constant + w · of_options + h · of_levels`. Samples give the slopes; the constants come from the
reference's own simulation, so new references can reuse old samples.
"""

from dataclasses import dataclass

import numpy as np

from milops_rt.arrays import Bools, Floats
from milops_rt.planning.modes.layout import Choice, Layout
from milops_rt.planning.modes.samples import Effects, Samples, option_weights
from milops_rt.planning.modes.sampling import pressure_margins_m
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
