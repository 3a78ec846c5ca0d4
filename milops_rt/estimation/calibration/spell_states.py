"""What the network was doing in each spell: levels, link states, source heads and demand."""

from collections.abc import Sequence
from datetime import UTC, datetime

import numpy as np

from milops_rt.arrays import Bools, Floats, Ints
from milops_rt.estimation.calibration.groups import DemandGroup
from milops_rt.estimation.calibration.observations import working_settings
from milops_rt.estimation.calibration.spells import Spells, brim_m
from milops_rt.network.model import (
    CLOSED,
    DAY_S,
    OPEN,
    Control,
    Link,
    Network,
    Pipe,
    Pump,
    Tank,
    Valve,
)
from milops_rt.site.model import Site

_LATEST_SPELLS = 24  # that say where a reservoir stands


class SpellStates:
    """Arrays have one row for each spell."""

    def __init__(self, site: Site, spells: Spells, groups: Sequence[DemandGroup]) -> None:
        self._site, self._spells, network = site, spells, site.network
        starts = (datetime.fromtimestamp(time_s, UTC) for time_s in spells.spans_s[:, 0].tolist())
        self._starts_s = [site.clock.model_time_s(start) for start in starts]
        self.model_times_s = np.array(self._starts_s) + spells.durations_s // 2
        self.levels_m, self.at_limit = self._levels()

        self.classes = [
            (group.junctions, pattern) for group in groups for pattern in _patterns(site, group)
        ]
        members = [group.junctions for group in groups]
        self.class_groups: Ints = np.array([members.index(j) for j, _ in self.classes], dtype=int)
        means = {pattern: self._means(pattern) for pattern in {p for _, p in self.classes}}
        self.multipliers = self._table([means[pattern] for _, pattern in self.classes])
        self.demand_bases_m3s = {zone.name: self._bases_m3s(zone.junctions) for zone in site.zones}
        self.demand_bases_m3s["total"] = self._bases_m3s(frozenset(network.nodes))

        sources = [r for r in network.reservoirs if spells.has(("reservoir_head", r.id))]
        self.gauged = [source.id for source in sources]
        in_file_m = self._table([source.head_m * self._means(source.pattern) for source in sources])
        heads_m = spells.pick(spells.means, [("reservoir_head", name) for name in self.gauged])
        self._rises_m = heads_m - in_file_m
        usual_m = in_file_m + np.nanmean(self._rises_m, axis=0)
        self.reservoir_heads_m = np.where(np.isnan(heads_m), usual_m, heads_m)

        reporting = [subject for signal, subject in spells.keys if signal == "link_status"]
        links = (*(p.id for p in network.pumps), *site.links, *network.automatic_links(()))
        self.switched = [
            name
            for name in dict.fromkeys((*links, *reporting))
            if (link := network.links.get(name))
            and not (isinstance(link, Pipe) and link.check_valve)
        ]
        """The network's pumps come first."""
        self.unreported: list[tuple[int, Bools, list[float]]] = []
        """A column of `states`, the spells in which it is a guess, and what it could be."""
        self.speed_assumed: list[str] = []
        self.states = self._table(
            [self._states(n, network.links[name]) for n, name in enumerate(self.switched)]
        )

    def reservoir_rises_m(self) -> dict[str, float]:
        return {
            name: round(float(rises_m[~np.isnan(rises_m)][-_LATEST_SPELLS:].mean()), 1)
            for name, rises_m in zip(self.gauged, self._rises_m.T, strict=True)
        }

    def _table(self, columns: Sequence[Floats]) -> Floats:
        return np.array(columns, dtype=float).reshape(len(columns), len(self._spells)).T.copy()

    def _reading(self, signal: str, subject: str) -> Floats:
        return self._spells.pick(self._spells.means, [(signal, subject)])[:, 0]

    def _means(self, pattern: str | None) -> Floats:
        spans = zip(self._starts_s, self._spells.durations_s.tolist(), strict=True)
        return np.array([self._site.network.multiplier(pattern, s, round(d)) for s, d in spans])

    def _bases_m3s(self, zone: frozenset[str]) -> Floats:
        demands = {junction.id: junction.demands for junction in self._site.network.junctions}
        return np.array(
            [
                sum(
                    max(demand.base_m3s, 0.0)
                    for junction in sorted(junctions & zone)
                    for demand in demands[junction]
                    if demand.pattern == pattern
                )
                for junctions, pattern in self.classes
            ],
            dtype=float,
        )

    def _levels(self) -> tuple[Floats, Bools]:
        """A tank at its brim is put beyond it, so that EPANET shuts it."""
        tanks = self._site.network.tanks
        levels_m = self._table([self._reading("level", tank.id) for tank in tanks])
        full = levels_m >= np.array([tank.max_level_m - brim_m(tank) for tank in tanks])
        empty = levels_m <= np.array([tank.min_level_m + brim_m(tank) for tank in tanks])
        return levels_m + 1.0 * full - 1.0 * empty, full | empty

    def _states(self, column: int, link: Link) -> Floats:
        controls = self._site.network.controls
        possible = [link.initial_state, *(c.state for c in controls if c.link == link.id)]
        working = [state for state in dict.fromkeys(possible) if state != CLOSED]
        regulated, settings = (
            link.id in self._site.valve_settings,
            np.full(len(self._spells), np.nan),
        )
        if regulated and isinstance(link, Valve):
            settings = working_settings(self._site.network, link, lambda key: self._reading(*key))
        if isinstance(link, Pump):
            status, working = self._reading("pump_status", link.id), working or [1.0]
            when_on = self._speeds(link, working[0], status)
        else:
            status, working = self._reading("link_status", link.id), working or [OPEN]
            if link.id in self._site.links and OPEN not in working and not regulated:
                working.append(OPEN)  # as a setpoint leaves it
            when_on = np.where(np.isnan(settings), working[0], settings)
            status = np.where(np.isnan(status) & (settings > 0), 1.0, status)
        states = np.where(status > 0, when_on, CLOSED)
        if (unknown := np.isnan(status)).any():
            guessed = controlled_states(self._site.network, link, self._spells, self.model_times_s)
            states[unknown] = guessed[unknown]
            self.unreported.append((column, unknown, [CLOSED, *working]))
        elif len(working) > 1 and not isinstance(link, Pump):
            self.unreported.append((column, (status > 0) & np.isnan(settings), working))
        return states

    def _speeds(self, pump: Pump, usual: float, status: Floats) -> Floats:
        limits = next((limits for limits in self._site.pumps if limits.id == pump.id), None)
        speeds = self._reading("pump_speed", pump.id)
        if limits and limits.variable_speed and (np.isnan(speeds) & (status > 0)).any():
            self.speed_assumed.append(pump.id)
        patterned = self._means(pump.speed_pattern) if pump.speed_pattern else 0 * status
        return np.where(speeds > 0, speeds, np.where(patterned > 0, patterned, usual))


def _patterns(site: Site, group: DemandGroup) -> list[str | None]:
    junctions = (junction for junction in site.network.junctions if junction.id in group.junctions)
    return list(dict.fromkeys(d.pattern for j in junctions for d in j.demands if d.base_m3s > 0))


def controlled_states(
    network: Network, link: Link, spells: Spells, model_times_s: Floats
) -> Floats:
    """Its state in each spell. Rules, and controls on a pressure, are not followed."""
    controls = [control for control in network.controls if control.link == link.id]
    states, state = np.empty(len(spells)), link.initial_state
    ages_s = np.array([_ages_s(network, c, spells, model_times_s) for c in controls])
    for row in range(len(spells)):
        if controls and np.isfinite(ages_s[:, row]).any():
            state = controls[int(ages_s[:, row].argmin())].state
        states[row] = state
    return states


def _ages_s(network: Network, control: Control, spells: Spells, model_times_s: Floats) -> Floats:
    """How long ago the control last acted; infinite if that cannot be told from the spell."""
    if control.when == "clock":
        return (model_times_s + network.start_clock_s - control.threshold) % DAY_S
    if control.when == "time":
        return (model_times_s - control.threshold) % network.period_s
    # Readings seldom catch a level at its threshold, but a pump on the same control shows it.
    for other in network.controls:
        alike = (other.when, other.node, other.threshold) == (
            control.when,
            control.node,
            control.threshold,
        )
        if alike and other.link != control.link and spells.has(key := ("pump_status", other.link)):
            running = spells.pick(spells.means, [key])[:, 0] > 0
            return np.where(running == (other.state != CLOSED), 0.0, np.inf)
    if not isinstance(tank := network.nodes[control.node or ""], Tank):
        return np.full(len(spells), np.inf)
    levels_m, inflows_m3s = spells.pick(spells.means, [("level", tank.id), ("inflow", tank.id)]).T
    half_rise_m = inflows_m3s * spells.durations_s / tank.mean_area_m2 / 2
    gaps_s = spells.spans_s[:, 0] - np.append(spells.spans_s[:1, 0], spells.spans_s[:-1, 1])
    side = 1 if control.when == "above" else -1
    # By the spell's start, or in the time since the last spell's middle.
    onward_m = np.abs(half_rise_m) * (
        1 + 2 * np.roll(gaps_s, -1).clip(0, 1800) / spells.durations_s
    )
    reached = side * levels_m + onward_m + brim_m(tank) >= side * control.threshold
    begun = side * (levels_m - half_rise_m) + brim_m(tank) >= side * control.threshold
    return np.where(begun | np.append(False, reached[:-1]), 0.0, np.inf)
