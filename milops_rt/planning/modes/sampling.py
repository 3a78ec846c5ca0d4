"""Asking EPANET what each option, and each tank's level, does to each step."""

from dataclasses import dataclass

import numpy as np

from milops_rt.arrays import Bools, Floats
from milops_rt.network.simulator import Simulator
from milops_rt.planning.modes.layout import Choice, Layout
from milops_rt.planning.search import Candidate, Search

_NUDGE = 0.03  # of a tank's height
_DEEPEST_M = 30.0  # pressure shortfalls count up to this; beyond it a node is as good as cut off
_NEGLIGIBLE_M = 1e-5


@dataclass(frozen=True, eq=False)
class Effects:
    """What each of several causes does, by step and cause."""

    levels_m: Floats
    cost: Floats
    """In units of `Search.cost_scale`."""
    power_kw: Floats
    pressures_m: Floats


@dataclass(frozen=True, eq=False)
class Samples:
    """Each step around a reference, with no tank ever shut."""

    start_levels_m: Floats
    end_levels_m: Floats
    of_options: Effects
    """Of switching one station from the reference to an option."""
    of_levels: Effects
    """Of one metre more in a tank at the step's start."""
    throttles: Floats
    """By step and option, as are the rest."""
    pumped_m3: Floats
    usable: Bools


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
    return np.maximum(pressures_m - search.bounds.floors_m, -_DEEPEST_M)


def sample(
    search: Search,
    layout: Layout,
    simulator: Simulator,
    reference: Candidate,
    radius: float = 1.0,
    *,
    keep_modes: bool = False,
) -> Samples:
    """Simulate each step from the reference's levels, changing one thing at a time."""
    problem, bounds, outcome = search.problem, search.bounds, reference.outcome
    choice = layout.choice(reference.commands)
    throttles = speed_grid(layout, choice, radius)
    current = layout.mode_mask(choice.modes)[:, layout.option_mode]
    usable = current.copy()
    if not keep_modes:
        usable |= layout.permitted_modes(search.forced)[:, layout.option_mode]
    starts_m = np.vstack([search.state.levels_m, outcome.levels_m[:-1]])
    starts_m = starts_m.clip(bounds.empty_m, bounds.top_m)
    link_states = np.vstack([search.link_states, outcome.link_states[:-1]])
    heights_m = bounds.top_m - bounds.empty_m
    nudges_m = _NUDGE * np.maximum(heights_m, 0.1)
    nudges_m = np.where(starts_m > bounds.top_m - heights_m / 2, -nudges_m, nudges_m)

    (steps, options), tanks = throttles.shape, len(heights_m)
    width = tanks + 2 + len(bounds.floors_m)
    of_options, of_levels = np.zeros((steps, options, width)), np.zeros((steps, tanks, width))
    ends_m, pumped_m3 = np.empty((steps, tanks)), np.zeros((steps, options))
    station_pumps = np.zeros((len(layout.stations), len(search.site.network.pumps)))
    station_pumps[layout.column_station[: len(search.site.pumps)], search.site.pump_columns] = 1
    for k, period in enumerate(problem.periods):
        search.check_time()
        tried = np.flatnonzero(usable[k] & (layout.option_variable | ~current[k]))
        rows, stations = 1 + tanks + np.arange(len(tried)), layout.option_station[tried]
        count = 1 + tanks + len(tried)
        modes, speeds = (
            np.tile(choice.modes[k], (count, 1)),
            np.tile(choice.throttles[k], (count, 1)),
        )
        modes[rows, stations], speeds[rows, stations] = (
            layout.option_mode[tried],
            throttles[k, tried],
        )
        levels_m = np.tile(starts_m[k], (count, 1))
        levels_m[1 : 1 + tanks] += np.diag(nudges_m[k])
        states = np.tile(link_states[k], (count, 1))
        result = simulator.branch([period] * count, layout.leading(modes, speeds), levels_m, states)

        margins_m = pressure_margins_m(search, result.lowest_pressures_m)
        cost = result.energy_kwh @ problem.prices_per_kwh[k] / search.cost_scale
        power_kw = result.energy_kwh.sum(axis=1) * 3600 / period.duration_s
        values = np.column_stack([result.levels_m, cost, power_kw, margins_m])
        cut_off = (margins_m <= -_DEEPEST_M).sum(axis=1) + result.failed * (1 + margins_m.shape[1])
        if result.failed[0]:  # compare with the least bad option, and make the MILP leave this one
            values[: 1 + tanks] = values[cut_off.argmin()]
            values[1 : 1 + tanks, :tanks] += np.diag(nudges_m[k])
            values[: 1 + tanks, tanks + 2 :] = -_DEEPEST_M
        ends_m[k], changes = values[0, :tanks], values - values[0]
        of_levels[k] = changes[1 : 1 + tanks] / nudges_m[k][:, None]
        for t in np.flatnonzero(cut_off[1 : 1 + tanks] != cut_off[0]):
            of_levels[k, t] = np.eye(width)[t]
        of_options[k, tried] = changes[rows]
        pumped_m3[k, tried] = (result.pumped_m3[rows] * station_pumps[stations]).sum(axis=1)
        spoiled = tried[(cut_off[rows] > cut_off[0]) | result.failed[rows]]
        usable[k, spoiled], of_options[k, spoiled] = False, 0.0
        usable[k] |= current[k] & ~np.isin(layout.option_mode, layout.option_mode[usable[k]])
    search.count_linearisation()
    return Samples(
        starts_m,
        ends_m,
        _split(of_options, tanks, _NEGLIGIBLE_M),
        _split(of_levels, tanks, _NEGLIGIBLE_M / _NUDGE),
        throttles,
        pumped_m3,
        usable,
    )


def _split(values: Floats, tanks: int, negligible: float) -> Effects:
    """Dropping what is no more than EPANET's noise keeps the MILP sparse."""
    levels_m, pressures_m = values[..., :tanks].copy(), values[..., tanks + 2 :]
    levels_m[np.abs(levels_m) < negligible] = 0.0
    pressures_m[np.abs(pressures_m) < 10 * negligible] = 0.0
    return Effects(levels_m, values[..., tanks].copy(), values[..., tanks + 1].copy(), pressures_m)
