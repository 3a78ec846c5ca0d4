"""The network as a linear model of each step, made exact at a reference schedule.

With `w` the weight on each option and `h` the levels at the step's start, each quantity is
`constant + w · of_options + h · of_levels`. Samples give the slopes; the constants come from the
reference's own simulation, so new references can reuse old samples.
"""

from dataclasses import dataclass, replace

import numpy as np

from milops_rt.arrays import Bools, Floats, Ints
from milops_rt.planning.modes.layout import ModeChoice, StationLayout
from milops_rt.planning.modes.probe import DEEPEST_M, clearances_m
from milops_rt.planning.modes.samples import Effects, Samples, option_weights
from milops_rt.planning.objective import Objective
from milops_rt.planning.search import Candidate, Search

_PASSED_ON = 0.98  # at most, so that water between two full tanks does not circle for ever
_AT_TOP_M = 1e-3
_AT_RISK_M = 8.0
_PRESSURE_DOUBT_M = 0.03


class FullTanks:
    """Where the water goes that a full tank refuses.

    Shutting a tank acts like raising its head until no more flows in. So that water goes where the
    level sensitivities say, unless the tank overflows. It may fill another, which passes it on.
    """

    def __init__(self, search: Search, slopes: Floats) -> None:
        """`slopes` are each step's end levels, for a metre more in each tank at its start."""
        tanks = search.site.network.tanks
        areas_m2, own = np.array([tank.mean_area_m2 for tank in tanks]), np.eye(len(tanks))
        moved = np.maximum(slopes, 0) * (1 - own)
        lost = np.maximum(1 - np.einsum("ktt->kt", slopes), 1e-3)
        lost = np.maximum(lost, moved @ areas_m2 / np.maximum(areas_m2, 1e-9) / _PASSED_ON)
        shuts = np.array([not tank.can_overflow for tank in tanks], dtype=bool)
        self.spill: Floats = own - moved / lost[..., None] * shuts[:, None]
        """By step, full tank and tank: the fall in level for each metre that is refused."""
        self._filling = np.flatnonzero(search.objective.may_fill)
        self._top_m = search.objective.top_m[self._filling]
        self._fillers = self.spill[:, self._filling]
        self._ceilings_m = np.where(search.objective.may_fill, search.objective.top_m, np.inf)
        self._keys = np.random.default_rng(0).integers(1, 2**50, size=len(self._filling))
        self._inverses: dict[tuple[int, int], Floats] = {}

    def shut(self, k: int, levels_m: Floats) -> Floats:
        """From rows of levels that step `k` would end at if no tank were shut."""
        over_m = levels_m.take(self._filling, 1) - self._top_m
        if not (full := over_m > 0).any():
            return levels_m
        spill = self._fillers[k]
        while True:
            shut_m: Floats = levels_m - self._refused_m(k, over_m, full) @ spill
            if not (more := (shut_m[:, self._filling] > self._top_m + 1e-9) & ~full).any():
                return shut_m
            full |= more

    def roughly_shut(self, k: int, levels_m: Floats) -> Floats:
        """As `shut`, but sooner: what one full tank passes to another is lost."""
        if not len(self._filling):
            return levels_m
        over_m = np.maximum(levels_m.take(self._filling, 1) - self._top_m, 0.0)
        return np.asarray(np.minimum(levels_m - over_m @ self._fillers[k], self._ceilings_m))

    def unshut(self, ends_m: Floats, sampled_m: Floats, full: Bools) -> Floats:
        """A simulation's levels by step, with what the samples say that `full` tanks refused."""
        ends_m, full = ends_m.copy(), full[:, self._filling]
        over_m = sampled_m[:, self._filling] - self._top_m
        for k in np.flatnonzero(full.any(axis=1)).tolist():
            refused_m = self._refused_m(k, over_m[k, None], full[k, None])[0].clip(0)
            ends_m[k] += refused_m @ self.spill[k, self._filling]
        return ends_m

    def most_refused_m(self, rises_m: Floats) -> Floats:
        """By step and filling tank, if all were full while they rose by so much."""
        spills = self.spill[:, self._filling][..., self._filling]
        return np.asarray(np.einsum("kf,kfg->kg", rises_m[:, self._filling], np.linalg.inv(spills)))

    def _refused_m(self, k: int, over_m: Floats, full: Bools) -> Floats:
        """What leaves every one of the `full` tanks exactly at its top."""
        if len(self._filling) == 1:
            return over_m * full
        keys = (full @ self._keys).tolist()
        kinds = dict(zip(keys, range(len(keys)), strict=True))
        for key, row in kinds.items():
            if (k, key) not in self._inverses:
                each = full[row]
                tanks, inverse = self._filling[each], np.zeros((len(each),) * 2)
                inverse[np.ix_(each, each)] = np.linalg.inv(self.spill[k][np.ix_(tanks, tanks)])
                self._inverses[k, key] = inverse
        inverses = np.array([self._inverses[k, key] for key in kinds])
        places = dict(zip(kinds, range(len(kinds)), strict=True))
        return np.asarray(np.einsum("rf,rfg->rg", over_m, inverses[[places[key] for key in keys]]))


@dataclass(frozen=True, eq=False)
class LinearModel:
    reference: Candidate
    choice: ModeChoice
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

    def tolls(self, layout: StationLayout) -> Floats:
        """By step and option: about a pump's cost, for leaving the reference's mode."""
        pumps = np.bincount(layout.mode_station).clip(2, 4) - 1
        costs = (layout.spans(self.of_options.cost) / pumps)[layout.option_station]
        costs = np.maximum(costs, 0.01 * costs.max())  # a valve costs nothing
        return np.asarray(costs * ~layout.mode_mask(self.choice.modes)[:, layout.option_mode])

    def interactions(
        self, layout: StationLayout, k: int, options: Ints, starts_m: Floats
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
        rows, pumps = np.array(places[1:]), sum(unit.is_pump for unit in layout.units)
        first = margins_m.shape[1] - pumps
        margins_m[1:, :first] -= _PRESSURE_DOUBT_M
        stands = layout.unit_counts(layout.option_mode[options])[:, :pumps] == 0
        margins_m[rows, first:] = np.where(stands, _AT_RISK_M, margins_m[rows, first:])
        risky = (margins_m.min(axis=0) < _AT_RISK_M).nonzero()[0]
        by_level = (starts_m - self.starts_m[k]) @ samples.of_levels.pressures_m[k].take(risky, 1)
        return corrections.take(rows, 0), margins_m.take(risky, 1).take(rows, 0) + by_level, risky

    def _speed_offsets_m(self, k: int) -> Floats:
        """The pressures of the reference's nearest options, less its own."""
        by_option = self.samples.of_options.pressures_m[k]
        return np.asarray(by_option[self.nearest[k]].sum(axis=0) - self.weights[k] @ by_option)


def pressure_slots(layout: StationLayout, watched_nodes: int) -> int:
    """How many nodes get a row in each step."""
    return min(watched_nodes, len(layout.stations) + 3)


def linearise(
    search: Search,
    layout: StationLayout,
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
    layout: StationLayout, options: Effects, margins_m: Floats, objective: Objective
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


def _critical_nodes(
    layout: StationLayout, samples: Samples, choice: ModeChoice, margins_m: Floats
) -> Ints:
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
