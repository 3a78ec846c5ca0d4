"""Adding a plant's short runs up into steps, with the breaches among them."""

from bisect import bisect_right
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from datetime import datetime
from typing import Any

import numpy as np

from milops_rt.arrays import Bools, Floats
from milops_rt.limits.breaches import Area, Breach, ranked
from milops_rt.limits.judging import hydraulic_breaches, switching_breaches
from milops_rt.network.outcome import Outcome, Switch
from milops_rt.reporting.record import Record
from milops_rt.simulation.rule_ledger import RuleLedger
from milops_rt.site.model import Site
from milops_rt.site.pieces import Folded
from milops_rt.site.problem import Step

PeakCharge = Callable[[list[datetime], Floats], float]
"""From the steps' edges, and each step's energy in kWh."""


@dataclass(frozen=True, eq=False)
class Tick:
    """A few minutes of the plant's life."""

    step: Step
    outcome: Outcome
    """Of one period."""
    states: Floats
    """Of the commanded links, at the end."""
    tripped: Bools
    """The commanded links that are out of service."""
    prices_per_kwh: Floats
    demand_m3s: float


def _latest(_: Floats, new: Floats) -> Floats:
    return new


_ADD_UP: Mapping[str, Callable[[Floats, Floats], Floats]] = {
    "duration_s": np.add,
    "levels_m": _latest,
    "lowest_levels_m": np.minimum,
    "highest_levels_m": np.maximum,
    "demand_m3": np.add,
    "running_s": np.add,
    "speed_seconds": np.add,
    "open_s": np.add,
    "pump_starts": np.add,
    "pumped_m3": np.add,
    "energy_kwh": np.add,
    "price_seconds": np.add,
    "costs": np.add,
}


class Ledger:
    def __init__(self, site: Site, initial_levels_m: Floats) -> None:
        self._site, self._initial_levels_m = site, initial_levels_m
        pumps, tanks = len(site.network.pumps), len(site.tanks)
        widths = dict.fromkeys(_ADD_UP, pumps) | {"duration_s": 1, "demand_m3": 1}
        widths |= {name: tanks for name in _ADD_UP if name.endswith("levels_m")}
        widths["open_s"] = len(site.links)
        ends = np.cumsum(list(widths.values())).tolist()
        self._columns = {n: slice(e - w, e) for (n, w), e in zip(widths.items(), ends, strict=True)}
        self._starts: list[datetime] = []
        self._rows: list[Floats] = []
        self._speeds = np.zeros(pumps)
        self._lowest_m = np.full(len(site.floors_m), np.inf)
        self._lowest_rows = np.zeros(len(site.floors_m), dtype=int)
        self._breaches: dict[tuple[str, str], Breach] = {}
        self._switches: list[tuple[datetime, list[bool], list[bool]]] = []
        self._commands: list[tuple[datetime, list[float]]] = []
        """At each step's start and each change, where links may switch between steps."""
        self._rules = RuleLedger(site)

    def add(self, tick: Tick) -> None:
        site, start, entries = self._site, tick.step.start, self._entries(tick)
        last_m = self._rows[-1][self._columns["levels_m"]] if self._rows else self._initial_levels_m
        self._rules.add(tick.step, last_m, tick.outcome, tick.prices_per_kwh)
        if self._starts and site.step_start(start) <= self._starts[-1]:
            row = self._rows[-1]
            for name, columns in self._columns.items():
                row[columns] = _ADD_UP[name](row[columns], entries[name])
        else:
            self._starts.append(start)
            self._rows.append(np.concatenate([entries[name] for name in self._columns]))
        self._speeds = tick.outcome.speeds[0]
        self._note_pressures(tick.outcome)
        self._note_switches(tick)
        self._note_commands(tick)
        for breach in hydraulic_breaches(site, [tick.step], tick.outcome):
            self._note_breach(breach)

    def record(self, end: datetime, peak_charge: PeakCharge) -> Record:
        site, starts = self._site, tuple(self._starts)
        table = np.array(self._rows).reshape(len(starts), self._columns["costs"].stop)
        sums = {name: table[:, columns] for name, columns in self._columns.items()}
        durations_s, running_s = sums["duration_s"], sums["running_s"]
        speeds = (sums["speed_seconds"] / np.maximum(running_s, 1e-9)).round(9)
        mostly_on = running_s >= durations_s / 2
        lowest = zip(site.setup.watched_nodes, self._lowest_m, self._lowest_rows, strict=True)
        commands = np.hstack(
            [(speeds * mostly_on)[:, site.pump_columns], sums["open_s"] >= durations_s / 2]
        )
        commands, switches = self._with_switches(commands)
        ruled = [finding.breach() for finding in self._rules.findings if finding.broken]
        return Record(
            starts=starts,
            durations_s=durations_s[:, 0],
            commands=commands,
            switches=switches,
            initial_levels_m=self._initial_levels_m,
            levels_m=sums["levels_m"],
            lowest_levels_m=sums["lowest_levels_m"],
            highest_levels_m=sums["highest_levels_m"],
            demand_m3=sums["demand_m3"][:, 0],
            running_s=running_s,
            speeds=speeds,
            pump_starts=sums["pump_starts"],
            pumped_m3=sums["pumped_m3"],
            energy_kwh=sums["energy_kwh"],
            prices_per_kwh=sums["price_seconds"] / durations_s,
            costs=sums["costs"],
            peak_cost=peak_charge([*starts, end], sums["energy_kwh"].sum(axis=1))
            + self._rules.peak_cost,
            lowest_pressures={n: (float(m), starts[k]) for n, m, k in lowest if np.isfinite(m)},
            breaches=ranked([*self._breaches.values(), *self._switching_breaches(), *ruled]),
            findings=self._rules.findings,
            rule_charges=self._rules.charges,
        )

    def export_state(self) -> dict[str, Any]:
        return {
            "initial_levels_m": self._initial_levels_m.tolist(),
            "starts": [start.isoformat() for start in self._starts],
            "rows": [row.tolist() for row in self._rows],
            "speeds": self._speeds.tolist(),
            "lowest_m": self._lowest_m.tolist(),
            "lowest_rows": self._lowest_rows.tolist(),
            "breaches": [
                [b.kind, b.subject, b.time.isoformat(), b.value, b.limit]
                for b in self._breaches.values()
            ],
            "areas": [
                [b.kind, b.subject, area.place, area.cause, area.until.isoformat(), area.broken_s]
                for b in self._breaches.values()
                if (area := b.area)
            ],
            "switches": [[time.isoformat(), on, tripped] for time, on, tripped in self._switches],
            "commands": [[time.isoformat(), commands] for time, commands in self._commands],
            "rules": self._rules.export_state(),
        }

    def restore_state(self, state: Mapping[str, Any]) -> None:
        parse = datetime.fromisoformat
        self._initial_levels_m = np.array(state["initial_levels_m"])
        self._starts = [parse(start) for start in state["starts"]]
        self._rows = [np.array(row) for row in state["rows"]]
        self._speeds = np.array(state["speeds"])
        self._lowest_m = np.array(state["lowest_m"])
        self._lowest_rows = np.array(state["lowest_rows"], dtype=int)
        self._breaches = {
            (kind, subject): Breach(kind, subject, parse(time), value, limit)
            for kind, subject, time, value, limit in state["breaches"]
        }
        for kind, node, place, cause, until, broken_s in state.get("areas", ()):
            area = Area((node,), place, cause, parse(until), broken_s)
            self._breaches[kind, node] = replace(self._breaches[kind, node], area=area)
        self._switches = [(parse(time), on, tripped) for time, on, tripped in state["switches"]]
        self._commands = [(parse(time), commands) for time, commands in state.get("commands", ())]
        self._rules.restore_state(state.get("rules"))

    def _entries(self, tick: Tick) -> dict[str, Floats]:
        outcome, duration_s = tick.outcome, float(tick.step.duration_s)
        running_s, speeds = outcome.running_s[0], outcome.speeds[0]
        # A pump that stopped within the tick ran at the speed that it had before.
        ran_at = np.where(speeds > 0, speeds, np.where(self._speeds > 0, self._speeds, 1.0))
        return {
            "duration_s": np.array([duration_s]),
            "levels_m": outcome.levels_m[0],
            "lowest_levels_m": outcome.lowest_levels_m[0],
            "highest_levels_m": outcome.highest_levels_m[0],
            "demand_m3": np.array([tick.demand_m3s * duration_s]),
            "running_s": running_s,
            "speed_seconds": ran_at * running_s,
            "open_s": (tick.states[len(self._site.pumps) :] > 0) * duration_s,
            "pump_starts": ((running_s > 0) & (self._speeds == 0)).astype(float),
            "pumped_m3": outcome.pumped_m3[0],
            "energy_kwh": outcome.energy_kwh[0],
            "price_seconds": tick.prices_per_kwh * duration_s,
            "costs": outcome.energy_kwh[0] * tick.prices_per_kwh,
        }

    def _note_pressures(self, outcome: Outcome) -> None:
        if not outcome.failed[0]:
            lower = outcome.lowest_pressures_m[0] < self._lowest_m
            self._lowest_m[lower] = outcome.lowest_pressures_m[0, lower]
            self._lowest_rows[lower] = len(self._starts) - 1

    def _note_breach(self, breach: Breach) -> None:
        first = self._breaches.setdefault((breach.kind, breach.subject), breach)
        worst = max if breach.kind in ("high", "full") else min
        value = worst(first.value, breach.value)
        area = first.area
        if area and breach.area and first is not breach:
            broken_s = area.broken_s + breach.area.broken_s
            area = replace(area, until=breach.area.until, broken_s=broken_s)
        self._breaches[breach.kind, breach.subject] = replace(first, value=value, area=area)

    def _note_switches(self, tick: Tick) -> None:
        on = (tick.states > 0).tolist()
        if not self._switches or self._switches[-1][1] != on:
            self._switches.append((tick.step.start, on, tick.tripped.tolist()))

    def _note_commands(self, tick: Tick) -> None:
        start, commands = tick.step.start, tick.states.round(9).tolist()
        if (self._site.switch_s < self._site.step_s or self._site.valve_settings) and (
            start == self._starts[-1] or not self._commands or self._commands[-1][1] != commands
        ):
            self._commands.append((start, commands))

    def _with_switches(self, commands: Floats) -> Folded:
        commands, switches, before = commands.copy(), [], list[float]()
        for time, now in self._commands:
            row = bisect_right(self._starts, time) - 1
            if into_s := round((time - self._starts[row]).total_seconds()):
                changes = enumerate(zip(before, now, strict=False))
                switches += [Switch(row, into_s, n, new) for n, (old, new) in changes if new != old]
            else:
                commands[row] = now
            before = now
        return Folded(commands, tuple(switches))

    def _switching_breaches(self) -> list[Breach]:
        """A stop that an outage forced is excused."""
        if not self._switches:
            return []
        times, on, tripped = zip(*self._switches, strict=True)
        steps = [Step(time, 0, 0) for time in times]
        forced = np.where(tripped, 0.0, np.nan)
        return switching_breaches(self._site, steps, np.array(on, dtype=float), {}, forced)
