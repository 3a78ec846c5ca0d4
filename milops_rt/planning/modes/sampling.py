"""What each option, and each tank's level, does to each step of a reference schedule."""

import numpy as np

from milops_rt.arrays import Bools, Floats, Ints
from milops_rt.network.outcome import State
from milops_rt.planning.blocks.switching import needs_switching_rows
from milops_rt.planning.estimates import Estimator
from milops_rt.planning.modes.layout import ModeChoice, StationLayout
from milops_rt.planning.modes.probe import DEEPEST_M, Probe
from milops_rt.planning.modes.samples import Effects, Samples
from milops_rt.planning.search import Candidate, Search
from milops_rt.site.pump_range import TRICKLE_M3S

_ALIKE = 0.02  # of the most that the station can do to each tank
_NEGLIGIBLE_M = 1e-4
_TRICKLE = 0.1  # of the most that the pump delivers: below this it would overheat


def speed_grid(layout: StationLayout, choice: ModeChoice, radius: float) -> Floats:
    """Throttles by step and option: within `radius` of the reference's in its mode, else all."""
    points = layout.option_point / max(layout.grid_points - 1, 1)
    whole = np.where(layout.option_variable, points, 0.0)
    if radius >= 1:
        return np.tile(whole, (len(choice.modes), 1))
    centres, offsets = choice.throttles[:, layout.option_station], 2 * points - 1
    room = np.minimum(np.where(offsets < 0, centres, 1 - centres), radius)
    current = layout.mode_mask(choice.modes)[:, layout.option_mode] & layout.option_variable
    return np.where(current, centres + room * offsets * np.abs(offsets), whole)


class Sampler:
    """Simulates each step from a reference's levels, changing one thing at a time."""

    def __init__(self, search: Search, layout: StationLayout, estimator: Estimator) -> None:
        self._search, self._layout, self._estimator = search, layout, estimator
        site = search.site
        self._tanks = len(site.tanks)
        self._station_pumps = np.zeros((len(layout.stations), len(site.network.pumps)))
        self._station_pumps[layout.column_station[: len(site.pumps)], site.pump_columns] = 1
        self._station_valves = np.zeros((len(layout.stations), len(site.setup.metered_links)))
        for unit, station in zip(layout.units, layout.unit_station, strict=True):
            if unit.variable_speed and not unit.is_pump:
                self._station_valves[station, site.setup.metered_links.index(unit.name)] = 1
        self._permitted = layout.permitted_modes(search.forced)[:, layout.option_mode]
        self._twins: Bools | None = None

    def sample(self, reference: Candidate, radius: float, *, keep_modes: bool) -> Samples:
        """With `keep_modes`, only the speeds of the reference's modes are tried."""
        search, layout, objective = self._search, self._layout, self._search.objective
        steps, options, tanks = len(reference.commands), len(layout.option_mode), self._tanks
        choice = layout.choice(reference.prevailing())
        present = layout.mode_mask(layout.choice(reference.pieces).modes)[:, layout.option_mode]
        present = np.logical_or.reduceat(present, reference.firsts)
        starts_m = np.vstack([search.state.levels_m, reference.outcome.levels_m[:-1]])
        widths = (tanks, objective.clearance_margins_m.shape[1], len(search.rules.gauges))
        samples = Samples(
            start_levels_m=starts_m.clip(objective.empty_m, objective.top_m),
            end_levels_m=np.empty((steps, tanks)),
            of_options=Effects.none(steps, options, *widths),
            of_levels=Effects.none(steps, tanks, *widths),
            throttles=speed_grid(layout, choice, radius),
            pumped_m3=np.zeros((steps, options)),
            usable=np.zeros((steps, options), dtype=bool),
            probes=[],
        )
        current = layout.mode_mask(choice.modes)[:, layout.option_mode]
        link_states = np.vstack([search.link_states, reference.outcome.link_states[:-1]])
        for k in range(steps):
            search.check_time()
            others = self._permitted[k] & (not keep_modes)
            samples.usable[k] = present[k] | (
                others if self._twins is None else others & ~self._twins
            )
            self._sample_step(samples, k, choice, current[k], link_states[k])
            if self._twins is None and not keep_modes:
                self._twins = twin_options(search, layout, samples.of_options, samples.usable[k])
        search.count_linearisation()
        return samples

    def _sample_step(
        self, samples: Samples, k: int, choice: ModeChoice, current: Bools, link_states: Floats
    ) -> None:
        layout, tanks, usable = self._layout, self._tanks, samples.usable[k]
        tried = np.flatnonzero(usable & (layout.option_variable | ~current))
        stations, rows = layout.option_station[tried], 1 + np.arange(len(tried))
        modes = np.tile(choice.modes[k], (1 + len(tried), 1))
        throttles = np.tile(choice.throttles[k], (1 + len(tried), 1))
        modes[rows, stations] = layout.option_mode[tried]
        throttles[rows, stations] = samples.throttles[k, tried]
        commands = layout.leading(modes, throttles)
        start = State(samples.start_levels_m[k], link_states)
        probe = Probe(self._search, self._estimator.sampler, k, start, commands[0])
        samples.probes.append(probe)
        samples.of_levels.store(k, np.arange(tanks), probe.response.slopes, _NEGLIGIBLE_M)

        answers = probe.ask(commands)
        rates, cut_off = answers.rates, answers.cut_off
        if np.isinf(cut_off[0]):  # compare with the least bad option, and make the MILP leave this
            rates[0] = rates[cut_off.argmin()]
            rates[0, probe.response.nodes :] = -DEEPEST_M
        effects = probe.response.over_step(rates)
        samples.end_levels_m[k] = start.levels_m + effects[0, :tanks]
        sound = (cut_off[1:] <= cut_off[0]) & np.isfinite(cut_off[1:])
        sound &= ~self._trickles(k, commands, answers.pumped_m3, stations)
        samples.of_options.store(k, tried[sound], effects[1:][sound] - effects[0], _NEGLIGIBLE_M)
        valves = self._station_valves[stations]
        samples.pumped_m3[k, tried] = np.where(
            valves.any(axis=1),
            (answers.passed_m3[1:] * valves).sum(axis=1),
            (answers.pumped_m3[1:] * self._station_pumps[stations]).sum(axis=1),
        )
        usable[tried[~sound]] = False
        usable |= current & ~np.isin(layout.option_mode, layout.option_mode[usable])

    def _trickles(self, k: int, commands: Floats, pumped_m3: Floats, stations: Ints) -> Bools:
        """By option, after the reference's row: it runs a pump that lifts next to nothing."""
        columns = self._search.site.pump_columns
        # One that is forced on can still be given a speed at which it delivers.
        site = self._search.site
        tunable = np.less(*site.command_ranges)
        tunable[: len(columns)] &= pumped_m3.max(axis=0)[columns] > TRICKLE_M3S * site.step_s
        chosen = (commands[1:] > 0) & (np.isnan(self._search.forced[k]) | tunable)
        low = (pumped_m3[1:] <= _TRICKLE * pumped_m3.max(axis=0)) & (
            self._station_pumps[stations] > 0
        )
        trickles: Bools = (low[:, columns] & chosen[:, : len(columns)]).any(axis=1)
        return trickles


def twin_options(search: Search, layout: StationLayout, effects: Effects, usable: Bools) -> Bools:
    """By option: a cheaper mode runs as many pumps and, in the first step, does the same."""
    twins = np.zeros(len(layout.mode_station), dtype=bool)
    top = layout.first_option + layout.mode_variable * (layout.grid_points - 1)
    is_pump = np.array([unit.is_pump for unit in layout.units])
    for s in range(len(layout.stations)):
        modes = np.flatnonzero((layout.mode_station == s) & usable[top])
        if len(modes) < 3 or not _interchangeable(search, layout, s):
            continue
        levels_m = effects.levels_m[0, top[modes]]
        ranges_m = np.ptp(levels_m, axis=0)
        tolerances_m = _ALIKE * np.maximum(ranges_m, 0.2 * ranges_m.max(initial=0.0))
        counts = layout.counts[modes]
        kinds = np.column_stack([counts[:, is_pump].sum(axis=1), counts[:, ~is_pump]])
        powers_kw = effects.power_kw[0, top[modes]]
        readings = effects.readings[0, top[modes]]
        kept: list[int] = []
        for n in np.argsort(powers_kw, kind="stable").tolist():
            same = (np.abs(levels_m[kept] - levels_m[n]) < tolerances_m).all(axis=1)
            same &= (kinds[kept] == kinds[n]).all(axis=1)
            same &= powers_kw[n] - powers_kw[kept] < 5 * _ALIKE * np.ptp(powers_kw)
            apart = np.abs(readings[kept] - readings[n])
            same &= (apart <= _ALIKE / 4 * np.ptp(readings, axis=0)).all(axis=1)
            if same.any():
                twins[modes[n]] = True
            else:
                kept.append(n)
    return twins[layout.option_mode]


def _interchangeable(search: Search, layout: StationLayout, station: int) -> bool:
    """Nothing but hydraulics tells the station's pumps apart."""
    site = search.site
    columns = np.flatnonzero(layout.column_station == station)
    pumps = columns[columns < len(site.pumps)]
    prices = search.problem.prices_per_kwh[:, site.pump_columns[pumps]]
    return bool(
        np.isnan(search.forced[:, columns]).all()
        and (prices == prices[:, :1]).all()
        and not any(needs_switching_rows(site.pumps[n]) for n in pumps)
    )
