"""The network as a linear model of each step, made exact at a reference schedule.

With `w` the weight on each option and `h` the levels at the step's start, each quantity is
`constant + w · of_options + h · of_levels`. Samples give the slopes; the constants come from the
reference's own simulation, so new references can reuse old samples.
"""

from dataclasses import dataclass, replace

import numpy as np

from milops_rt.arrays import Bools, Floats, Ints
from milops_rt.planning.modes.full_tanks import FullTanks
from milops_rt.planning.modes.layout import Choice, Layout
from milops_rt.planning.modes.probe import DEEPEST_M, clearances_m
from milops_rt.planning.modes.samples import Effects, Samples, option_weights
from milops_rt.planning.objective import Objective
from milops_rt.planning.search import Candidate, Search

_AT_TOP_M = 1e-3
_AT_RISK_M = 8.0
_PRESSURE_DOUBT_M = 0.03


@dataclass(frozen=True, eq=False)
class LinearModel:
    reference: Candidate
    choice: Choice
    weights: Floats
    """The reference, by step and option."""
    nearest: Ints
    """By step and station: the option with most of that weight."""
    samples: Samples
    constant: Effects
    """By step alone. Pressures are margins above the floor, at each step's critical nodes."""
    of_options: Effects
    of_levels: Effects
    full_tanks: FullTanks
    full: Bools
    """By step and tank, in the reference."""
    starts_m: Floats
    margins_m: Floats
    """The reference's levels at each step's start, and its pressure margins at every node."""
    nodes: Ints
    """Each step's critical nodes, among the watched ones."""
    readings: Floats
    """The reference's, of the rules' gauges."""

    def tolls(self, layout: Layout) -> Floats:
        """By step and option: about a pump's cost, for leaving the reference's mode."""
        pumps = np.bincount(layout.mode_station).clip(2, 4) - 1
        costs = (layout.spans(self.of_options.cost) / pumps)[layout.option_station]
        costs = np.maximum(costs, 0.01 * costs.max())  # a valve costs nothing
        return np.asarray(costs * ~layout.mode_mask(self.choice.modes)[:, layout.option_mode])

    def interactions(
        self, layout: Layout, k: int, options: Ints, starts_m: Floats
    ) -> tuple[Floats, Floats, Ints]:
        """What stations do together beyond what each does alone, such as share a suction main.

        For each row of `options`: corrections to levels, cost, power and readings, side by side,
        and the pressure margins of the nodes at risk. Then those nodes.
        """
        samples, nodes = self.samples, self.samples.probes[k].response.nodes
        own = self.nearest[k]
        effects, places = samples.together(layout, k, np.vstack([own, options]))
        changes, margins_m = effects - effects[0], effects[:, nodes:]
        sound = margins_m.min(axis=1, initial=0) > -DEEPEST_M
        corrections = changes[:, :nodes] * (sound & sound[0])[:, None]
        margins_m = self.margins_m[k] + changes[:, nodes:]
        if layout.has_variable_speed:
            margins_m += self._speed_offsets_m(k)
        margins_m[1:] -= _PRESSURE_DOUBT_M
        rows = np.array(places[1:])
        if pumps := sum(unit.is_pump for unit in layout.units):  # one that stands is clear
            stands = layout.unit_counts(layout.option_mode[options])[:, :pumps] == 0
            own_m = margins_m[rows, -pumps:]
            margins_m[rows, -pumps:] = np.where(stands, _AT_RISK_M, own_m)
        risky = (margins_m.min(axis=0) < _AT_RISK_M).nonzero()[0]
        by_level = (starts_m - self.starts_m[k]) @ samples.of_levels.pressures_m[k].take(risky, 1)
        return corrections.take(rows, 0), margins_m.take(risky, 1).take(rows, 0) + by_level, risky

    def _speed_offsets_m(self, k: int) -> Floats:
        """The pressures of the reference's nearest options, less its own."""
        by_option = self.samples.of_options.pressures_m[k]
        return np.asarray(by_option[self.nearest[k]].sum(axis=0) - self.weights[k] @ by_option)


def pressure_slots(layout: Layout, watched_nodes: int) -> int:
    """How many nodes get a row in each step."""
    return min(watched_nodes, len(layout.stations) + 3)


def linearise(
    search: Search,
    layout: Layout,
    samples: Samples,
    reference: Candidate,
    last: LinearModel | None = None,
) -> LinearModel:
    """`last` has the same samples. Its critical nodes mostly stand, to spare the solver."""
    problem, objective, outcome = search.problem, search.objective, reference.outcome
    choice, weights = (
        layout.choice(reference.prevailing()),
        option_weights(layout, samples, reference),
    )
    starts_m = np.vstack([search.state.levels_m, outcome.levels_m[:-1]])
    options, levels = samples.of_options, samples.of_levels

    def explained(by_option: Floats, by_level: Floats, start_m: Floats = starts_m) -> Floats:
        total: Floats = np.einsum("ko,ko...->k...", weights, by_option)
        total += np.einsum("kt,kt...->k...", start_m, by_level)
        return total

    margins_m = clearances_m(search, outcome)
    options = _with_stops(layout, options, margins_m, objective)
    spare_m = margins_m - objective.clearance_margins_m
    if last is None or not last.nodes.size:
        nodes = _critical_nodes(layout, samples, choice, spare_m)
    else:
        kept, nodes = last.nodes, last.nodes.copy()
        missing = np.flatnonzero((kept != spare_m.argmin(axis=1)[:, None]).all(axis=1))
        safest = np.take_along_axis(spare_m, kept, 1).argmax(axis=1)
        nodes[missing, safest[missing]] = spare_m.argmin(axis=1)[missing]
    options, levels = (
        replace(e, pressures_m=np.take_along_axis(e.pressures_m, nodes[:, None], 2))
        for e in (options, levels)
    )
    full = objective.may_fill & (outcome.levels_m >= objective.top_m - _AT_TOP_M)
    unshut_m = samples.end_levels_m + explained(
        options.levels_m, levels.levels_m, starts_m - samples.start_levels_m
    )
    full_tanks = last.full_tanks if last else FullTanks(search, samples.of_levels.levels_m)
    ends_m = full_tanks.unshut(outcome.levels_m, unshut_m, full)
    cost = (outcome.energy_kwh * problem.prices_per_kwh).sum(axis=1) / search.cost_scale
    power_kw = outcome.energy_kwh.sum(axis=1) * 3600 / problem.durations_s
    readings = search.rules.readings(outcome)
    constant = Effects(
        ends_m - explained(options.levels_m, levels.levels_m),
        cost - explained(options.cost, levels.cost),
        power_kw - explained(options.power_kw, levels.power_kw),
        np.take_along_axis(margins_m, nodes, 1)
        - explained(options.pressures_m, levels.pressures_m),
        readings - explained(options.readings, levels.readings),
    )
    return LinearModel(
        reference,
        choice,
        weights,
        np.column_stack([own[weights[:, own].argmax(axis=1)] for own in layout.station_options]),
        samples,
        constant,
        options,
        levels,
        full_tanks,
        full,
        starts_m,
        margins_m,
        nodes,
        readings,
    )


def _with_stops(
    layout: Layout, options: Effects, margins_m: Floats, objective: Objective
) -> Effects:
    """Stopping a pump mends its flow, also where samples miss the cause, such as a full tank."""
    nodes, pressures_m = len(objective.floors_m), options.pressures_m
    short_m = (objective.clearance_margins_m - margins_m)[:, nodes:]
    if (short_m > 0).any():
        pressures_m = pressures_m.copy()
    for k, u in np.argwhere(short_m > 0).tolist():
        own = layout.station_options[layout.unit_station[u]]
        stops = own[layout.counts[layout.option_mode[own], u] == 0]
        pressures_m[k, stops, nodes + u] = pressures_m[k, stops, nodes + u].clip(short_m[k, u])
    return replace(options, pressures_m=pressures_m)


def _critical_nodes(layout: Layout, samples: Samples, choice: Choice, margins_m: Floats) -> Ints:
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
