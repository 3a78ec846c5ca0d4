"""Choosing the share of each step that stations spend in each mode, and placing the switches.

A station with no limit or price on switching needs no binary at all. Any other has one for the
mode in which it ends each step, and changes mode at most once in a step.
"""

from itertools import pairwise, permutations

import numpy as np

from milops_rt.arrays import Bools, Floats, Ints
from milops_rt.planning.blocks.switching import SwitchingRows, needs_switching_rows
from milops_rt.planning.modes.layout import StationLayout
from milops_rt.planning.objective import DAY_COST
from milops_rt.planning.switches.share_model import ShareModel
from milops_rt.site.model import Site
from milops_rt.site.schedule import Schedule, grid_times_s

_SWINGS = 0.1  # of a tank's band in a step: a station that does less needs no rows
_SWING_PER_M = 1.0  # below the price of a breach, as these rows allow for the worst order
_MOST_ORDERED = 4


class Shares:
    def __init__(self, base: ShareModel, free: Bools) -> None:
        """`free` is by station; the others keep their switches."""
        self.base, self._free, self._search, self._layout = base, free, base.search, base.layout
        model, layout, site = base.model, base.layout, base.search.site
        held = ~free[layout.mode_station]
        model.lower[base.milp.modes[:, held]] = base.shares[:, held]
        model.upper[base.milp.modes[:, held]] = base.shares[:, held]
        on, self._first = base.reference.pieces > 0, base.reference.on_before(site)
        self._pasts = [base.search.problem.history(pump.id) for pump in site.pumps]
        self._last_on = on[np.append(base.reference.firsts[1:], len(on)) - 1]
        self._ends: dict[int, Ints] = {}
        self._on: dict[int, Ints] = {}
        for s in np.flatnonzero(free & limited_stations(site, layout)).tolist():
            self._one_change_a_step(s)
        self._room_to_swing()

    def start(self) -> Floats:
        """The modes in which the reference ends its steps."""
        layout, values = self._layout, np.full(self.base.model.column_count, np.nan)
        ends = layout.mode_mask(layout.choice(self._last_on.astype(float)).modes)
        for s, columns in self._ends.items():
            values[columns] = ends[:, layout.mode_station == s]
        for link, columns in self._on.items():
            values[columns] = self._last_on[:, link]
        return values

    def schedule(self, values: Floats) -> Schedule:
        problem, layout, reference = self._search.problem, self._layout, self.base.reference
        placed = {s: self._place(s, values) for s in np.flatnonzero(self._free).tolist()}
        times_s = np.unique(np.hstack([reference.offsets_s, *(t for t, _ in placed.values())]))
        on = reference.at(times_s) > 0
        for s, (own_s, states) in placed.items():
            links = layout.column_station == s
            on[:, links] = states[np.searchsorted(own_s, times_s, side="right") - 1][:, links]
        return self.base.with_speeds(
            Schedule.from_times(problem, times_s, on.astype(float)), values
        )

    def _one_change_a_step(self, s: int) -> None:
        """`share[k] ≤ ends[k−1] + ends[k]`, and `Σ on = Σ count × ends` for each group of pumps."""
        model, layout, search = self.base.model, self._layout, self._search
        modes = np.flatnonzero(layout.mode_station == s)
        shares = self.base.milp.modes[:, modes]
        possible = np.maximum(model.upper[shares], np.roll(model.upper[shares], -1, axis=0))
        ends = model.add_columns("ends_in", *shares.shape, upper=possible, integer=True)
        model.add_terms(model.add_rows("one_end", len(ends), lower=1, upper=1)[:, None], ends)
        rows = model.add_rows("share_of_ends", *shares.shape, upper=0)
        model.add_terms(rows, shares)
        model.add_terms(rows, ends, -1)
        repeats = search.problem.histories is None
        model.add_terms(rows[1 - repeats :], np.roll(ends, 1, axis=0)[1 - repeats :], -1)
        if not repeats:
            model.row_upper[rows[0]] = modes == self._mode(self._first, s)
        self._ends[s] = ends
        for u in layout.stations[s]:
            if not layout.units[u].is_pump:
                continue
            rows = model.add_rows("pumps_running", len(ends), lower=0, upper=0)
            model.add_terms(rows[:, None], ends, -layout.counts[modes, u])
            for link in layout.units[u].columns:
                forced = search.forced[:, link]
                self._on[link] = on = model.add_columns(
                    "on", len(ends), lower=forced == 1, upper=forced != 0, integer=True
                )
                model.add_terms(rows, on)
                if needs_switching_rows(pump := search.site.pumps[link]):
                    SwitchingRows(model, pump, link, on, search.site.step_s).update(search)

    def _room_to_swing(self) -> None:
        """A tank has room for a step's falling modes to come first, and for its rising ones."""
        base, layout, objective = self.base, self._layout, self._search.objective
        model, usable = base.model, base.model.upper[base.milp.modes] > 0
        moved_m = np.diff(base.path_m[[*base.reference.firsts, -1]], axis=0)
        for t, band_m in enumerate(
            (np.minimum(objective.high_m, objective.top_m) - objective.low_m).tolist()
        ):
            effects_m = base.effects_m[..., t]
            stations = [layout.mode_station == s for s in range(len(layout.stations))]
            reach_m = [np.ptp(effects_m[:, modes], axis=1).mean() for modes in stations]
            main = stations[s := int(np.argmax(reach_m))]
            if not self._free[s] or reach_m[s] < _SWINGS * band_m:
                continue
            present_m = base.shares * effects_m
            rates_m = (moved_m[:, t] - present_m[:, main].sum(axis=1))[:, None] + effects_m
            fixed_m = -present_m[:, ~main].sum(axis=1)
            fixed_m[0] += self._search.state.levels_m[t]
            for sign, limit_m in ((1, objective.high_m[t]), (-1, objective.low_m[t])):
                if np.isinf(limit_m):
                    continue
                slopes = np.where(main, np.maximum(sign * rates_m, 0), sign * effects_m) * usable
                rows = model.add_rows("swing", len(slopes), upper=sign * (limit_m - fixed_m))
                over = model.add_columns("over_swing", len(slopes), cost=DAY_COST * _SWING_PER_M)
                model.add_terms(rows[:, None], base.milp.modes, slopes)
                model.add_terms(rows[1:], base.milp.levels[:-1, t], sign)
                model.add_terms(rows, over, -1)

    def _place(self, s: int, values: Floats) -> tuple[Floats, Bools]:
        """The times at which the station changes mode, and which links are on from each."""
        problem, layout, grain_s = self._search.problem, self._layout, self._search.site.switch_s
        modes = np.flatnonzero(layout.mode_station == s)
        spans_s = values[self.base.milp.modes] * problem.durations_s[:, None]
        spans_s[:, layout.mode_station != s] = 0
        times_s, states, on = [], [], self._first
        if s in self._ends and problem.histories is None:
            on = self._end_state(s, -1, values)
        worn_s = np.zeros(len(on))
        worn_s[: len(self._pasts)] = [past.running_s for past in self._pasts]
        owed_s = np.zeros(spans_s.shape[1])
        for k, time_s in enumerate(problem.offsets_s.tolist()):
            if s in self._ends:
                end = self._end_state(s, k, values)
                lasts_s = spans_s[k, self._mode(on, s)] * (self._mode(on, s) != self._mode(end, s))
                times_s += [time_s, time_s + lasts_s]
                states += [on, on := end]
                continue
            # What rounding takes from a mode is given back in its next steps.
            wanted_s = (spans_s[k] + owed_s * (spans_s[k] > 1))[modes].clip(0)
            given_s = _whole_grains(wanted_s, problem.steps[k].duration_s, grain_s)
            owed_s[modes] += spans_s[k, modes] - given_s
            following = np.flatnonzero(spans_s[(k + 1) % len(spans_s)] > grain_s / 2)
            for mode in self._order(self._mode(on, s), modes[given_s > 0], following):
                on = self._state(on, s, mode, k, worn_s)
                times_s.append(time_s)
                states.append(on)
                time_s += given_s[mode - modes[0]]
                worn_s += on * given_s[mode - modes[0]]
        ordered_s = np.maximum.accumulate(grid_times_s(problem, times_s, grain_s))
        return ordered_s, np.array(states)

    def _order(self, before: int, modes: Ints, following: Ints) -> tuple[int, ...]:
        """The order of a step's modes that switches the fewest links."""
        counts = self._layout.counts

        def switches(order: tuple[int, ...]) -> float:
            inside = sum(np.abs(counts[a] - counts[b]).sum() for a, b in pairwise((before, *order)))
            after = np.abs(counts[following] - counts[order[-1]]).sum(axis=1)
            return float(inside + 0.9 * after.min(initial=len(counts)))

        if 1 < len(modes) <= _MOST_ORDERED:
            return min(permutations(modes.tolist()), key=switches)
        return tuple(modes.tolist())

    def _state(self, before: Bools, s: int, mode: int, k: int, worn_s: Floats) -> Bools:
        """Of equal pumps, those that run stay on, and the one that has run least starts first."""
        on, forced = before.copy(), np.nan_to_num(self._search.forced[k], nan=0.5)
        for u in self._layout.stations[s]:
            links = sorted(
                self._layout.units[u].columns, key=lambda n: (-forced[n], not before[n], worn_s[n])
            )
            on[links] = np.arange(len(links)) < self._layout.counts[mode, u]
        return on

    def _end_state(self, s: int, k: int, values: Floats) -> Bools:
        layout = self._layout
        mode = np.flatnonzero(layout.mode_station == s)[values[self._ends[s][k]].argmax()]
        on: Bools = layout.counts[mode, layout.column_unit] > 0
        for link, columns in self._on.items():
            on[link] = values[columns[k]] > 0.5
        return on

    def _mode(self, on: Bools, s: int) -> int:
        return int(self._layout.choice(on.astype(float)).modes[s])


def limited_stations(site: Site, layout: StationLayout) -> Bools:
    """By station: a limit or a price on switching applies to one of its pumps."""
    limited = np.zeros(len(layout.stations), dtype=bool)
    for link, pump in enumerate(site.pumps):
        limited[layout.column_station[link]] |= needs_switching_rows(pump)
    return limited


def _whole_grains(wanted_s: Floats, step_s: int, grain_s: int) -> Floats:
    """Spans near those wanted that fill the step."""
    ends_s = np.cumsum(wanted_s) * step_s / max(wanted_s.sum(), 1e-9)
    last = ends_s > step_s - 1e-6
    ends_s = np.where(last, step_s, np.minimum((ends_s / grain_s).round() * grain_s, step_s))
    return np.diff(ends_s, prepend=0)
