"""Rounding the relaxation by beam search: many partial schedules, extended a step at a time.

Each step tries every option of every free station in the linear model, and keeps the most
promising spread of states. An exact search then simulates those in EPANET before going on, so
that what it returns meets tight limits in the network itself and not only in the model.
"""

from dataclasses import dataclass

import numpy as np

from milops_rt.arrays import Bools, Floats, Ints
from milops_rt.network.simulator import Simulator
from milops_rt.planning.modes.cost_to_go import CostToGo
from milops_rt.planning.modes.layout import ModeChoice, StationLayout
from milops_rt.planning.modes.linear import LinearModel
from milops_rt.planning.modes.roster import NOT_ALLOWED, Rosters
from milops_rt.planning.modes.start_costs import StartCosts
from milops_rt.planning.search import Search

_WIDE = 100  # a sweep of fewer states comes nowhere near the best schedule
_NEAR = 0.15  # of the range of volumes: so far from the reference's, half as many states are kept
HASH = np.random.default_rng(0).integers(1, 2**30, size=1024)
"""Weights that turn a row of whole numbers into one key."""
_SLOTS = 2**16


@dataclass(frozen=True)
class Beam:
    width: int
    exact: bool = False
    cell: float = 0.05
    """States within this share of a stride count as one."""
    thrift: float = 0.1
    """What a start that has been used up counts for, in strides' costs."""


@dataclass(eq=False)
class States:
    """One row for each partial schedule."""

    step: Floats
    """What the present step comes to, as in `Effects.rows`."""
    spent: Floats
    """All other cost and violation so far."""
    duties: Ints
    link_states: Floats
    parents: Ints
    options: Ints
    carried: Floats
    """What the site rules carry from the steps before the present one."""

    def take(self, rows: Ints) -> "States":
        return States(*[values.take(rows, axis=0) for values in vars(self).values()])


class BeamSearch:
    def __init__(
        self,
        search: Search,
        simulator: Simulator,
        layout: StationLayout,
        linear: LinearModel,
        rosters: Rosters,
        starts: StartCosts,
        guide: CostToGo,
        beam: Beam,
    ) -> None:
        self._search, self._layout, self._linear = search, layout, linear
        self._simulator, self._starts, self._guide, self._beam = simulator, starts, guide, beam
        self._last, tanks = len(search.problem.steps) - 1, len(search.site.tanks)
        self._levels, self._cost = slice(tanks), tanks
        self._readings = slice(tanks + 2, tanks + 2 + len(search.rules.gauges))
        self._pressures = slice(self._readings.stop, None)

        effects, stations = linear.of_options.rows, layout.option_station
        firsts = [options[0] for options in layout.station_options]
        blends = np.add.reduceat(effects * guide.weights[..., None], firsts, axis=1)
        self._blended = linear.constant.rows + blends.sum(axis=1)
        self._changes = effects - blends[:, stations]
        """By step and option: what it does in place of the station's blend in the relaxation."""
        self._own = linear.nearest
        choices = np.add.reduceat(guide.allowed, firsts, axis=1, dtype=int)
        self._open: Bools = (choices > 1) & ~guide.blended
        # A station that is held throughout cannot change what its switching costs.
        moving = self._open.sum(axis=0) > 0
        self._rosters = [
            (u, r) for u, r in rosters.limited.items() if moving[layout.unit_station[u]]
        ]
        self._walked = self._open.copy()
        self._walked[:, layout.unit_station[[u for u, _ in self._rosters]]] = True
        self._walked |= moving & starts.priced
        self._tolls = guide.bias.stay * linear.tolls(layout)
        self._slots = np.empty(_SLOTS, dtype=np.int64)
        free = np.flatnonzero(self._open.any(axis=1))
        self._simulated = range(free[0], free[-1] + 1) if beam.exact and len(free) else range(0)
        """Before these steps the model is exact; after them it is close."""

    def run(self, results: int = 1) -> list[ModeChoice]:
        """The best complete schedules, best first."""
        search, layout = self._search, self._layout
        states = States(
            step=np.zeros((1, self._blended.shape[1])),
            spent=np.zeros(1),
            duties=np.zeros((1, len(self._rosters)), dtype=np.int64),
            link_states=search.link_states[None],
            parents=np.zeros(1, dtype=np.int64),
            options=layout.first_option[self._starts.present][None],
            carried=self._guide.rules.begin[None] if self._guide.rules else np.zeros((1, 0)),
        )
        states.step[:, self._levels] = search.state.levels_m
        trail = []
        for k in range(self._last + 1):
            search.check_time()
            extended = self._extend(k, states)
            if extended is None:
                return []
            states = extended
            trail.append((states.parents, states.options))
        rows = np.argsort(states.spent, kind="stable")[:results]
        options = np.empty((len(rows), len(trail), len(layout.stations)), dtype=np.int64)
        for k, (parents, chosen) in reversed(list(enumerate(trail))):
            options[:, k], rows = chosen[rows], parents[rows]
        return [self._choice(row) for row in options]

    def _choice(self, options: Ints) -> ModeChoice:
        steps = np.arange(len(options))[:, None]
        throttles = self._linear.samples.throttles[steps, options]
        return ModeChoice(self._layout.option_mode[options], throttles)

    def _extend(self, k: int, before: States) -> States | None:
        linear, starts_m = self._linear, before.step[:, self._levels]
        states = States(**vars(before))
        states.step = starts_m @ linear.of_levels.rows[k] + self._blended[k]
        states.parents = np.arange(len(starts_m))
        states.options = np.where(self._walked[k], before.options, self._own[k])
        undecided = np.flatnonzero(self._walked[k]).tolist()
        while undecided:
            states = self._decide(k, states, undecided.pop(0), undecided)
            if not len(states.spent):
                return None
        starts_m = starts_m[states.parents]
        if k in self._simulated:
            self._simulate(k, starts_m, states)
        else:
            step, nodes = states.step, linear.nodes[k]
            margins_m = step[:, self._pressures]
            if len(self._layout.stations) > 1 and self._open[k].any():
                extra, margins_m, nodes = linear.interactions(
                    self._layout, k, states.options, starts_m
                )
                step[:, : self._pressures.start] += extra
            step[:, self._levels] = levels_m = linear.full_tanks.shut(k, step[:, self._levels])
            states.spent = states.spent + step[:, self._cost] + self._guide.violation(k, levels_m)
            states.spent += self._shortfall(k, margins_m, nodes)
            if self._simulated:
                states.link_states = linear.reference.outcome.link_states[[k] * len(step)]
        self._close(k, states)
        return states

    def _close(self, k: int, states: States) -> None:
        """Add what depends on earlier steps too: the site rules."""
        if rules := self._guide.rules:
            cushion = self._guide.bias.cushion * (k not in self._simulated)
            toll = rules.step(k, states.carried, states.step[:, self._readings], (), cushion)
            states.spent += toll.violation + toll.cost
            states.carried = toll.carried

    def _choices(self, k: int, s: int) -> Ints:
        options = self._layout.station_options[s]
        return options.compress(self._guide.allowed[k, options])

    def _decide(self, k: int, states: States, s: int, undecided: list[int]) -> States:
        """Replace the relaxation's blend at station `s` with each option in turn, and prune."""
        options = self._choices(k, s)
        count, width = len(options), self._beam.width * (2 if undecided else 1)
        duties, extra, wear = self._switch(k, states, s, options)
        step = (states.step[:, None] + self._changes[k, options]).reshape(len(extra), -1)
        spent = states.spent.repeat(count) + extra
        if len(spent) > width:
            scores, positions = self._scores(k, states, step, undecided)
            scores += spent + wear
            kept = self._spread(scores, positions, duties, width, k == self._last and not undecided)
        else:
            kept = np.flatnonzero(np.isfinite(extra))
        parents, chosen = np.divmod(kept, count)
        after = states.take(parents)
        after.step, after.spent, after.duties = (
            step.take(kept, 0),
            spent[kept],
            duties.take(kept, 0),
        )
        after.options[:, s] = options[chosen]
        return after

    def _scores(
        self, k: int, states: States, step: Floats, undecided: list[int]
    ) -> tuple[Floats, Floats]:
        """What this step and the rest will cost, and where each state stands, in strides."""
        guide, count = self._guide, len(step) // len(states.spent)
        levels_m = self._linear.full_tanks.roughly_shut(k, step[:, self._levels])
        violations, later = guide(k, levels_m)
        violations += self._shortfall(k, step[:, self._pressures], self._linear.nodes[k])
        positions = levels_m / guide.strides_m
        if guide.rules:
            carried, readings = states.carried.repeat(count, axis=0), step[:, self._readings]
            toll = guide.rules.step(k, carried, readings, undecided, guide.bias.cushion)
            outlook, places = guide.rules.outlook(k, toll.carried, guide.bias.pull)
            violations, later = violations + toll.violation, later + toll.cost + outlook
            positions = np.hstack([positions, places])
        if k in self._simulated or undecided:  # a small predicted breach may not be real
            violations = np.minimum(
                violations, 0.02 * violations + guide.stride_cost * np.tanh(violations)
            )
        return violations + later + step[:, self._cost], positions

    def _switch(self, k: int, states: States, s: int, options: Ints) -> tuple[Ints, Floats, Floats]:
        """For each state and option: the rosters' states, the cost of switching, and its wear.

        The cost is infinite where a limit forbids the switch.
        """
        search, layout, duties = self._search, self._layout, states.duties
        after = duties.repeat(len(options), axis=0)
        wear = np.zeros(len(after))
        cost = np.zeros((len(duties), 1)) + self._tolls[k, options]
        if self._starts.priced:
            cost += self._starts.between(
                states.options[:, s], options, k, self._linear.choice.modes
            )
        for n, (u, roster) in enumerate(self._rosters):
            if layout.unit_station[u] == s:
                counts = layout.counts[layout.option_mode[options], u]
                successors = roster.successors(k, duties[:, n])[:, counts]
                cost[successors == NOT_ALLOWED] = np.inf
                after[:, n] = successors.ravel()
                price = search.site.pumps[layout.units[u].columns[0]].start_cost / search.cost_scale
                if price and (k or search.problem.histories is not None):
                    cost += price * (counts - roster.running(k)[duties[:, n], None]).clip(0)
        for n, (u, roster) in enumerate(self._rosters):
            if layout.unit_station[u] <= s and len(used := roster.used(k + 1)):
                left = (self._last - k) / self._last
                worn = self._beam.thrift * (left * used + roster.ahead(k + 1) ** 2)
                wear += (self._guide.stride_cost * worn)[after[:, n]]
        return after, cost.ravel(), wear

    def _spread(
        self, scores: Floats, positions: Floats, duties: Ints, width: int, end: bool
    ) -> Ints:
        """The best state of each small cell, with the best of each large cell put first."""
        count = min(width if end else 8 * width, int((scores < np.inf).sum()))
        order: Ints = np.argsort(scores)[:count]
        if end or len(order) <= width:
            return order
        cells, places = np.floor(positions.take(order, 0) / self._beam.cell), np.arange(len(order))
        hashes = HASH[len(HASH) - cells.shape[1] :].astype(float)
        duty_keys = (duties @ HASH[: duties.shape[1]])[order] if duties.size else 0

        def best_of(cells: Floats) -> Ints:
            slots = ((cells @ hashes).astype(np.int64) + duty_keys) & (_SLOTS - 1)
            self._slots[slots[::-1]] = places[::-1]
            return np.flatnonzero(self._slots[slots] == places)

        ranks = np.full(len(order), 2, dtype=np.int8)
        ranks[best_of(cells)] = 1
        ranks[best_of(np.floor(cells / 8))[: width // 2]] = 0
        return order[ranks.argsort(kind="stable")[:width]]

    def _simulate(self, k: int, starts_m: Floats, states: States) -> None:
        search, layout, objective = self._search, self._layout, self._search.objective
        period = search.problem.periods[k]
        order = np.lexsort(states.options.T)  # EPANET converges sooner from a like solution
        options, starts_m = states.options[order], starts_m[order]
        commands = layout.leading(
            layout.option_mode[options], self._linear.samples.throttles[k, options]
        )
        outcome = self._simulator.branch(
            [period] * len(order), commands, starts_m, states.link_states[order]
        )
        step, back = states.step, np.argsort(order)
        step[order, self._readings] = search.rules.readings(outcome, starts_m)
        step[order, self._levels] = outcome.levels_m
        cost = np.sum([value for *_, value in objective.step_terms(outcome, starts_m, k)], axis=0)
        if k == self._last:
            cost += objective.end_cost(outcome.levels_m)
        states.link_states, states.spent = outcome.link_states[back], states.spent + cost[back]

    def _shortfall(self, k: int, margins_m: Floats, nodes: Ints) -> Floats | float:
        if not len(nodes):
            return 0.0
        price = self._search.objective.shortfall_prices[k]
        total: Floats = np.minimum(margins_m, 0.0) @ np.full(len(nodes), -price)
        if self._search.objective.live:
            total += self._search.objective.clearance_margin_cost(margins_m, k, nodes)
        return total


class SweepSearch(BeamSearch):
    """A dynamic programme on the simulator, for networks that no linear model predicts well.

    Where short mains join tanks, a step's effect depends on everything before it. This search
    simulates every choice from every state, and keeps the cheapest states at each stored volume,
    and more of them near the volume of a reference that holds.
    """

    def _extend(self, k: int, before: States) -> States | None:
        states = before.take(np.arange(len(before.spent)))
        states.parents, wear = np.arange(len(before.spent)), np.zeros(len(before.spent))
        for s in range(len(self._layout.stations)):
            options = self._choices(k, s)
            duties, extra, worn = self._switch(k, states, s, options)
            possible = np.flatnonzero(np.isfinite(extra))
            states = states.take(possible // len(options))
            states.options[:, s], states.duties = options[possible % len(options)], duties[possible]
            states.spent, wear = states.spent + extra[possible], worn[possible]
        if not len(wear):
            return None
        self._simulate(k, states.step[:, self._levels], states)
        self._close(k, states)
        if k == self._last:
            return states
        used = np.unique(wear.round(9), return_inverse=True)[1]
        if rules := self._guide.rules:
            wear = wear + rules.outlook(k, states.carried, self._guide.bias.pull)[0]
        return states.take(self._cheapest_by_volume(k, states, wear, used))

    def _cheapest_by_volume(self, k: int, states: States, wear: Floats, used: Ints) -> Ints:
        """States compete only with those that have `used` as many starts."""
        width = self._beam.width
        areas_m2 = np.array([tank.mean_area_m2 for tank in self._search.site.network.tanks])
        rows = np.flatnonzero(
            states.spent <= states.spent.min() + 4 * self._guide.stride_cost + 0.3
        )
        levels_m = states.step[:, self._levels]
        volumes_m3, costs = levels_m[rows] @ areas_m2, states.spent[rows]
        if len(rows) <= width:
            return rows
        volumes = (volumes_m3 - volumes_m3.min()) / max(float(np.ptp(volumes_m3)), 1e-9)
        worth = np.cov(volumes, costs)[0, 1] / max(float(volumes.var()), 1e-9)
        order = np.argsort(costs + wear[rows] - worth * volumes)
        rows, volumes = rows[order], volumes[order]
        tanks = len(areas_m2)
        duty_keys = states.duties[rows] @ HASH[tanks : tanks + states.duties.shape[1]]
        cells = np.floor(levels_m[rows] / self._guide.strides_m / self._beam.cell)
        distinct = _places(cells.astype(np.int64) @ HASH[:tanks] + duty_keys) == 0
        rows, strata = rows[distinct], (volumes[distinct] * np.sqrt(width)).astype(np.int64)
        ranks = _places(strata * len(used) + used[rows]) + 0.5
        if (reference := self._linear.reference).holds and width >= _WIDE:
            away_m3 = (levels_m[rows] - reference.outcome.levels_m[k]) @ areas_m2
            ranks *= 1 + (away_m3 / (_NEAR * max(np.ptp(volumes_m3), 1e-9))) ** 2
        kept: Ints = rows[np.argsort(ranks, kind="stable")[:width]]
        return kept


def _places(keys: Ints) -> Ints:
    """For each entry, how many before it have the same key."""
    order = np.argsort(keys, kind="stable")
    places = np.empty(len(keys), dtype=np.int64)
    places[order] = np.arange(len(keys)) - np.searchsorted(keys[order], keys[order])
    return places
