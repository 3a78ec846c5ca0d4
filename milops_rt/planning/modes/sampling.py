"""Asking EPANET what each option, and each tank's level, does to each step.

One hydraulic solution in the middle of the step gives each effect as a rate. The tanks' response
to their own levels then says how much of that rate is left at the step's end.
"""

import numpy as np

from milops_rt.arrays import Bools, Floats, Ints
from milops_rt.network.outcome import Period
from milops_rt.network.simulator import Simulator
from milops_rt.planning.modes.layout import Choice, Layout
from milops_rt.planning.modes.samples import Effects, Response, Samples
from milops_rt.planning.modes.twins import twin_options
from milops_rt.planning.search import Candidate, Search

_NUDGE = 0.03  # of a tank's height
DEEPEST_M = 30.0  # pressure shortfalls count up to this; beyond it a node is as good as cut off
_NEGLIGIBLE_M = 1e-4
_PROBE_S = 30
_TRICKLE = 0.1  # of the most that the pump delivers: below this it would overheat


def speed_grid(layout: Layout, choice: Choice, radius: float) -> Floats:
    """Throttles by step and option: within `radius` of the reference's in its mode, else all."""
    points = layout.option_point / max(layout.grid_points - 1, 1)
    whole = np.where(layout.option_variable, points, 0.0)
    if radius >= 1:
        return np.tile(whole, (len(choice.modes), 1))
    centres, offsets = choice.throttles[:, layout.option_station], 2 * points - 1
    room = np.minimum(np.where(offsets < 0, centres, 1 - centres), radius)
    current = layout.mode_mask(choice.modes)[:, layout.option_mode] & layout.option_variable
    return np.where(current, centres + room * offsets * np.abs(offsets), whole)


def pressure_margins_m(search: Search, pressures_m: Floats) -> Floats:
    return np.maximum(pressures_m - search.bounds.floors_m, -DEEPEST_M)


class Sampler:
    """Simulates each step from a reference's levels, changing one thing at a time."""

    def __init__(self, search: Search, layout: Layout, simulator: Simulator) -> None:
        self._search, self._layout, self._simulator = search, layout, simulator
        site = search.site
        self._tanks = len(site.tanks)
        self._station_pumps = np.zeros((len(layout.stations), len(site.network.pumps)))
        self._station_pumps[layout.column_station[: len(site.pumps)], site.pump_columns] = 1
        self._permitted = layout.permitted_modes(search.forced)[:, layout.option_mode]
        self._twins: Bools | None = None

    def sample(self, reference: Candidate, radius: float, *, keep_modes: bool) -> Samples:
        """With `keep_modes`, only the speeds of the reference's modes are tried."""
        search, layout, bounds = self._search, self._layout, self._search.bounds
        steps, options, tanks = len(reference.commands), len(layout.option_mode), self._tanks
        choice = layout.choice(reference.commands)
        starts_m = np.vstack([search.state.levels_m, reference.outcome.levels_m[:-1]])
        samples = Samples(
            start_levels_m=starts_m.clip(bounds.empty_m, bounds.top_m),
            end_levels_m=np.empty((steps, tanks)),
            of_options=Effects.none(steps, options, tanks, len(bounds.floors_m)),
            of_levels=Effects.none(steps, tanks, tanks, len(bounds.floors_m)),
            throttles=speed_grid(layout, choice, radius),
            pumped_m3=np.zeros((steps, options)),
            usable=np.zeros((steps, options), dtype=bool),
            stiffness=np.zeros(steps),
        )
        current = layout.mode_mask(choice.modes)[:, layout.option_mode]
        link_states = np.vstack([search.link_states, reference.outcome.link_states[:-1]])
        for k in range(steps):
            search.check_time()
            others = self._permitted[k] & (not keep_modes)
            samples.usable[k] = current[k] | (
                others if self._twins is None else others & ~self._twins
            )
            self._sample_step(samples, k, choice, current[k], link_states[k])
            if self._twins is None and not keep_modes:
                self._twins = twin_options(search, layout, samples.of_options, samples.usable[k])
        search.count_linearisation()
        return samples

    def _sample_step(
        self, samples: Samples, k: int, choice: Choice, current: Bools, link_states: Floats
    ) -> None:
        search, layout, tanks = self._search, self._layout, self._tanks
        start_m, usable, first = samples.start_levels_m[k], samples.usable[k], 1 + tanks
        heights_m = search.bounds.top_m - search.bounds.empty_m
        downwards = start_m > search.bounds.top_m - heights_m / 2
        nudges_m = _NUDGE * np.maximum(heights_m, 0.1) * np.where(downwards, -1, 1)
        tried = np.flatnonzero(usable & (layout.option_variable | ~current))
        values, cut_off, samples.pumped_m3[k, tried] = self._probe(
            k, choice, samples.throttles[k], tried, start_m, np.diag(nudges_m), link_states
        )
        changes = values - values[0]
        rates = changes[1:first] / nudges_m[:, None]
        rates[cut_off[1:first] != cut_off[0]] = 0.0
        steps = search.problem.durations_s[k] / search.simulators.exact.hydraulic_step_s
        response = Response(rates, max(round(steps), 1))
        samples.end_levels_m[k] = start_m + response.over_step(values[:1])[0, :tanks]
        samples.of_levels.store(k, np.arange(tanks), response.slopes, _NEGLIGIBLE_M)
        samples.stiffness[k] = response.stiffness
        sound = (cut_off[first:] <= cut_off[0]) & np.isfinite(cut_off[first:])
        effects = response.over_step(changes[first:][sound])
        samples.of_options.store(k, tried[sound], effects, _NEGLIGIBLE_M)
        usable[tried[~sound]] = False
        usable |= current & ~np.isin(layout.option_mode, layout.option_mode[usable])

    def _probe(
        self,
        k: int,
        choice: Choice,
        throttles: Floats,
        tried: Ints,
        start_m: Floats,
        shifts_m: Floats,
        link_states: Floats,
    ) -> tuple[Floats, Floats, Floats]:
        """Each row's rates for a whole step, its nodes cut off, and what each option pumps.

        The rows are the reference, then each shift of levels, then each option. A row that fails,
        or runs a pump that lifts next to nothing, counts as cutting off infinitely many.
        """
        search, layout, tanks = self._search, self._layout, self._tanks
        period, first = search.problem.periods[k], 1 + len(shifts_m)
        count, stations = first + len(tried), layout.option_station[tried]
        rows = first + np.arange(len(tried))
        modes = np.tile(choice.modes[k], (count, 1))
        speeds = np.tile(choice.throttles[k], (count, 1))
        modes[rows, stations], speeds[rows, stations] = layout.option_mode[tried], throttles[tried]
        levels_m = np.tile(start_m, (count, 1))
        levels_m[1:first] += shifts_m
        middle = Period(
            period.model_time_s + period.duration_s // 2, _PROBE_S, period.demand_factors
        )
        commands = layout.leading(modes, speeds)
        result = self._simulator.branch(
            [middle] * count,
            commands,
            levels_m,
            np.tile(link_states, (count, 1)),
        )
        margins_m = pressure_margins_m(search, result.lowest_pressures_m)
        scale = period.duration_s / _PROBE_S
        cost = scale * result.energy_kwh @ search.problem.prices_per_kwh[k] / search.cost_scale
        power_kw = result.energy_kwh.sum(axis=1) * 3600 / _PROBE_S
        values = np.column_stack([scale * (result.levels_m - levels_m), cost, power_kw, margins_m])
        cut_off = np.where(result.failed, np.inf, (margins_m <= -DEEPEST_M).sum(axis=1))
        if result.failed[0]:  # compare with the least bad option, and make the MILP leave this one
            values[:first] = values[cut_off.argmin()]
            values[:first, tanks + 2 :] = -DEEPEST_M
        pumped_m3 = scale * (result.pumped_m3[rows] * self._station_pumps[stations]).sum(axis=1)
        columns = search.site.pump_columns
        delivered_m3 = result.pumped_m3[:, columns]
        trickles = delivered_m3[rows] <= _TRICKLE * delivered_m3.max(axis=0)
        trickles &= (commands[rows, : len(columns)] > 0) & np.isnan(
            search.forced[k, : len(columns)]
        )
        cut_off[rows[(trickles * self._station_pumps[stations][:, columns]).any(axis=1)]] = np.inf
        return values, cut_off, pumped_m3
