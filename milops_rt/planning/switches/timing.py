"""Moving a schedule's switches earlier or later, all at once, by whole grains of time.

Moving a switch trades a share of its step between the mode before it and the mode after. The
levels at the switches get rows of their own, since that is where a tank turns.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from milops_rt.arrays import Bools, Floats, Ints
from milops_rt.limits.weights import EXTRA_START
from milops_rt.network.model import DAY_S
from milops_rt.planning.objective import DAY_COST
from milops_rt.planning.switches.share_model import ShareModel
from milops_rt.site.schedule import Schedule, grid_times_s
from milops_rt.solvers.model import INF

_FELT = 0.01  # of a tank's height in a step: a switch that does less cannot turn it
_REACH = 2  # grains, on each side of the relaxation


@dataclass(frozen=True, eq=False)
class _Shifts:
    """The ways in which switches can move, in order of time.

    A switch between two steps has two: earlier, in the step before, and later.
    """

    event: Ints
    step: Ints
    into_s: Floats
    piece: Ints
    """The one that starts at the switch; one past the last, at the horizon's end."""
    earlier: Bools
    later: Bools


class Timing:
    def __init__(
        self, base: ShareModel, radius_s: float, toll: float, random: np.random.Generator
    ) -> None:
        """`toll` is the price of moving a switch, against that of pumping for as long."""
        self.base, self._search, self._reference = base, base.search, base.reference
        self._grain_s = base.search.site.switch_s
        self._list_events(random)
        self._shifts = shifts = self._list_shifts()
        self._steps_s = self._search.problem.durations_s[shifts.step]
        earlier_s = np.minimum(shifts.into_s, radius_s) * shifts.earlier
        later_s = np.minimum(self._steps_s - shifts.into_s, radius_s) * shifts.later
        self.columns = base.model.add_columns(
            "shift",
            len(shifts.event),
            lower=-np.floor(earlier_s / self._grain_s),
            upper=np.floor(later_s / self._grain_s),
        )
        """In grains."""
        self._moving_has_a_price(toll)
        self._shares_follow_switches()
        self._order_is_kept()
        self._levels_at_switches()
        self._run_rest_and_start_limits()

    def settle_directions(self, values: Floats) -> bool:
        """Keep only the longer shift of a switch that moves both ways; say if there was one."""
        model, shifts, grains = self.base.model, self._shifts, values[self.columns]
        net = np.bincount(shifts.event, grains)[shifts.event]
        both = np.bincount(shifts.event, np.abs(grains))[shifts.event] > np.abs(net) + 1e-6
        shorter = self.columns[both & np.where(net > 0, shifts.earlier, shifts.later)]
        model.lower[shorter] = model.upper[shorter] = 0
        return len(shorter) > 0

    def make_whole(self, values: Floats) -> bool:
        """Ask for whole grains near a relaxed solution; say if it had any others."""
        model, shifts, grains = self.base.model, self._shifts, values[self.columns]
        net = np.bincount(shifts.event, grains)[shifts.event]
        # A switch between two steps keeps the direction that it has taken, or tosses a coin.
        both = np.bincount(shifts.event, shifts.earlier | shifts.later)[shifts.event] > 1
        earlier = np.where(np.abs(net) > 1e-6, net < 0, self._coins[shifts.event])
        reach = _REACH * ~(both & (earlier != shifts.earlier))
        lower, upper = np.ceil(grains - reach - 1e-4), np.floor(grains + reach + 1e-4)
        model.lower[self.columns] = np.maximum(model.lower[self.columns], lower)
        model.upper[self.columns] = np.minimum(model.upper[self.columns], upper)
        model.integer[self.columns] = True
        return bool((np.abs(grains - grains.round()) > 1e-4).any())

    def schedule(self, values: Floats) -> Schedule:
        problem, shifts = self._search.problem, self._shifts
        moved_s = np.bincount(shifts.event, values[self.columns].round(), len(self._times_s))
        times_s = grid_times_s(problem, self._times_s + moved_s * self._grain_s, self._grain_s)
        wrapped = (self._times_s == 0) & (moved_s < 0)
        times_s[wrapped] = problem.durations_s.sum() + moved_s[wrapped] * self._grain_s
        first = self._states[0].copy()
        first[self._links[wrapped]] ^= True
        order = np.argsort(times_s, kind="stable")
        states = _toggled(first, self._links[order]).astype(float)
        return self.base.with_speeds(
            Schedule.from_times(problem, np.append(0, times_s[order]), states), values
        )

    def _list_events(self, random: np.random.Generator) -> None:
        """Each start, stop, opening and closing. Those of one moment come in a random order."""
        layout, on = self.base.layout, self._reference.pieces > 0
        before = self._reference.on_before(self._search.site)
        pieces, links = np.nonzero(on != np.vstack([before, on[:-1]]))
        order = np.lexsort((random.random(len(links)), pieces))
        self._at, self._links = pieces[order], links[order]
        self._times_s = self._reference.offsets_s[self._at].astype(float)
        self._states = _toggled(before, self._links)
        self._coins = random.random(len(links)) < 0.5
        self._stations = layout.column_station[self._links]
        modes, events = layout.choice(self._states.astype(float)).modes, np.arange(len(links))
        self._before, self._after = modes[events, self._stations], modes[events + 1, self._stations]

    def _list_shifts(self) -> _Shifts:
        problem, reference = self._search.problem, self._reference
        steps = reference.rows[self._at]
        into_s = self._times_s - problem.offsets_s[steps]
        edge = np.flatnonzero((into_s == 0) & ((steps > 0) | (problem.histories is None)))
        event = np.append(np.arange(len(steps)), edge)
        piece = np.append(self._at, (self._at[edge] - 1) % len(reference.rows) + 1)
        later = np.arange(len(event)) < len(steps)
        steps = np.append(steps, (steps[edge] - 1) % len(problem.steps))
        into_s = np.append(into_s, problem.durations_s[steps[~later]])
        free = np.isnan(self._search.forced[steps, self._links[event]])
        order = np.lexsort((event, into_s, steps))
        fields: tuple[Any, ...] = (event, steps, into_s, piece, free & (into_s > 0), free & later)
        return _Shifts(*(field[order] for field in fields))

    def _moving_has_a_price(self, toll: float) -> None:
        """`moved ≥ ±shift`. The model errs with every move, so idle ones are best not made."""
        model, count = self.base.model, len(self.columns)
        price = DAY_COST * toll * self._grain_s / DAY_S / len(self.base.layout.stations)
        rows = model.add_rows("moved", count, 2, lower=0)
        model.add_terms(rows, model.add_columns("moved", count, cost=price)[:, None])
        model.add_terms(rows, self.columns[:, None], [1, -1])

    def _shares_follow_switches(self) -> None:
        """`share = the reference's + Σ shifts that end the mode − Σ shifts that begin it`."""
        base, shifts = self.base, self._shifts
        rows = base.model.add_rows(
            "share", *base.shares.shape, lower=base.shares, upper=base.shares
        )
        base.model.add_terms(rows, base.milp.modes)
        for modes, sign in ((self._before, -1), (self._after, 1)):
            slopes = sign * self._grain_s / self._steps_s
            base.model.add_terms(rows[shifts.step, modes[shifts.event]], self.columns, slopes)

    def _order_is_kept(self) -> None:
        """Within a step, no switch passes the next one of its station."""
        model, shifts = self.base.model, self._shifts
        stations = self._stations[shifts.event]
        order = np.argsort(stations, kind="stable")
        first, second = order[:-1], order[1:]
        pairs = (stations[first] == stations[second]) & (shifts.step[first] == shifts.step[second])
        first, second = first[pairs], second[pairs]
        apart = (shifts.into_s[second] - shifts.into_s[first]) / self._grain_s
        rows = model.add_rows("switch_order", len(first), upper=apart)
        model.add_terms(rows, self.columns[first])
        model.add_terms(rows, self.columns[second], -1)

    def _levels_at_switches(self) -> None:
        """The level at a moved switch, from both ends of its step, stays inside the band."""
        base, shifts, objective = self.base, self._shifts, self._search.objective
        k, levels = shifts.step, base.milp.levels
        gains_m = base.effects_m[k, self._before[shifts.event]]
        gains_m = gains_m - base.effects_m[k, self._after[shifts.event]]
        felt = np.abs(gains_m) > _FELT * (objective.top_m - objective.empty_m)
        gains_m *= (self._grain_s / self._steps_s)[:, None]  # by one grain later
        rates_m = self._rates_before_m(gains_m)
        # A switch that lowers the inflow may leave a peak, and one that raises it a trough.
        peaks = felt & (gains_m > 0) & (rates_m > 0) & ~objective.may_fill
        n, t = np.nonzero(peaks | (felt & (gains_m < 0) & (rates_m < 0)))
        through = shifts.into_s[n] / self._steps_s[n]
        fixed_m = base.path_m[shifts.piece[n], t] - through * base.path_m[self._ends()[k[n]], t]
        fixed_m -= (1 - through) * base.linear.starts_m[k[n], t] * (k[n] > 0)
        rows = base.milp.limits.within_steps(base.model, k[n], t, peaks[n, t], fixed_m)
        base.model.add_terms(rows, levels[k[n], t], through)
        inner = k[n] > 0
        base.model.add_terms(rows[inner], levels[k[n] - 1, t][inner], 1 - through[inner])
        sooner = np.arange(len(k)) < n[:, None]
        slopes = (k == k[n][:, None]) * (sooner - through[:, None]) * gains_m[:, t].T
        slopes[np.arange(len(n)), n] += rates_m[n, t]
        base.add_matrix(rows, self.columns, slopes)

    def _ends(self) -> Ints:
        return np.append(self._reference.firsts[1:], len(self._reference.rows))

    def _rates_before_m(self, gains_m: Floats) -> Floats:
        """By shift and tank: the rise in one grain, just before the switch."""
        shifts = self._shifts
        rates_m = np.diff(self.base.path_m, axis=0) / self._reference.durations_s[:, None]
        at_start = (shifts.into_s == 0).astype(int)
        together = (shifts.step[:, None] == shifts.step) & (shifts.piece[:, None] == shifts.piece)
        sooner = np.tri(len(at_start), k=-1)
        others_m = (together * (at_start[:, None] - sooner)) @ gains_m
        total_m: Floats = self._grain_s * rates_m[shifts.piece - 1 + at_start] + others_m
        return total_m

    def _run_rest_and_start_limits(self) -> None:
        """`time[later] − time[sooner] + short ≥ least`, for switches of one pump."""
        spacings = [
            spacing
            for link, pump in enumerate(self._search.site.pumps)
            if pump.restricts_switching
            for spacing in self._spacings(link)
        ]
        if not spacings:
            return
        model, events = self.base.model, self._shifts.event
        sooner, later, least_s = map(np.array, zip(*spacings, strict=True))
        rows = model.add_rows("spacing", len(later), lower=least_s / self._grain_s, upper=INF)
        short = model.add_columns("too_soon", len(later), cost=DAY_COST * EXTRA_START)
        model.add_terms(rows, short)
        slopes = (events == later[:, None]).astype(float) - (events == sooner[:, None])
        self.base.add_matrix(rows, self.columns, slopes)

    def _spacings(self, link: int) -> list[tuple[int, int, float]]:
        """Pairs of events, and how much further apart they must move. −1 is one of the past."""
        problem, pump = self._search.problem, self._search.site.pumps[link]
        events = np.flatnonzero(self._links == link).tolist()
        history = problem.history(pump.id)
        last = (-1, -history.unchanged_for_s)
        if events and problem.histories is None:
            last = (events[-1], self._times_s[events[-1]] - problem.durations_s.sum())
        starts = [(-1, -ago_s) for ago_s in sorted(history.starts_ago_s, reverse=True)]
        spacings = []
        for event in events:
            time_s, on = self._times_s[event], self._states[event + 1, link]
            gaps = [(*last, pump.min_rest_s if on else pump.min_run_s)]
            if on and 0 < (most := pump.max_starts_per_day or 0) <= len(starts):
                gaps.append((*starts[-most], DAY_S))
            if np.isnan(self._search.forced[self._reference.rows[self._at[event]], link]):
                spacings += [
                    (other, event, least_s - (time_s - then_s))
                    for other, then_s, least_s in gaps
                    if least_s and np.isfinite(then_s)
                ]
            last = (event, time_s)
            starts += [last] * int(on)
        return spacings


def _toggled(first: Bools, links: Ints) -> Bools:
    """The state before the first event, and after each."""
    toggles = np.vstack([first, links[:, None] == np.arange(len(first))])
    states: Bools = np.logical_xor.accumulate(toggles)
    return states
