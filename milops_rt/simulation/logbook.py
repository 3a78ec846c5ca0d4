"""Adding a plant's short runs up into steps, with the breaches and the site rules' charges."""

from bisect import bisect_right
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta
from typing import Any

import numpy as np
from pydantic import model_validator

from milops_rt.arrays import Bools, Floats
from milops_rt.files.json_state import SavedFloats
from milops_rt.limits.breaches import Breach, Finding, ranked
from milops_rt.limits.judging import hydraulic_breaches, switching_breaches
from milops_rt.limits.rule_account import Entry, RuleAccount
from milops_rt.limits.rules.catalogue import rules_of
from milops_rt.limits.rules.water_age import tank_ages
from milops_rt.limits.wording import WORDINGS
from milops_rt.network.outcome import Outcome, Switch, Switches
from milops_rt.network.water_age import AgeState, TankWater
from milops_rt.reporting.record import Episode, Record, Ticks
from milops_rt.site.calendar import local_day
from milops_rt.site.ledger import Ledger, MeterUse, Register, period_charges
from milops_rt.site.model import Site
from milops_rt.site.problem import MeterOutlook, Step, Usage
from milops_rt.tariffs.other_power import OtherPower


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
    water: TankWater | None = None
    age: AgeState | None = None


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


@dataclass
class _RuleTotals:
    usage: Usage = field(default_factory=Usage)
    nearest: dict[str, Finding] = field(default_factory=dict)
    charges: float = 0.0
    """Water, less what generation saved and earned."""


@dataclass
class Logged:
    """All that a logbook holds, as a replay's progress stores it."""

    initial_levels_m: SavedFloats
    speeds: SavedFloats
    lowest_m: SavedFloats
    lowest_rows: SavedFloats
    starts: list[datetime] = field(default_factory=list)
    rows: list[SavedFloats] = field(default_factory=list)
    broken: dict[str, Breach] = field(default_factory=dict)
    broken_s: dict[str, float] = field(default_factory=dict)
    switches: list[tuple[datetime, list[bool], list[bool]]] = field(default_factory=list)
    commands: list[tuple[datetime, list[float]]] = field(default_factory=list)
    """At each step's start and each change, where links may switch between steps."""
    rules: _RuleTotals = field(default_factory=_RuleTotals)
    meters: dict[str, MeterUse] = field(default_factory=dict)
    ticks: list[SavedFloats] = field(default_factory=list)
    """Each has its start, its rules' charges, the pumps' energy, then tanks' ages and inflows."""
    episodes: list[Episode] = field(default_factory=list)
    latest: dict[str, int] = field(default_factory=dict)
    """For each limit that has been broken: where its last episode stands."""

    @model_validator(mode="before")
    @classmethod
    def _from_rows(cls, data: dict[str, Any]) -> dict[str, Any]:
        """Older files list breaches and their areas as rows, and may have null for the rules."""
        broken = {
            f"{row[0]} {row[1]}": dict(
                zip(("kind", "subject", "time", "value", "limit"), row, strict=True)
            )
            for row in data.get("breaches", ())
        }
        for kind, node, *row in data.get("areas", ()):
            area = dict(zip(("place", "cause", "until", "broken_s"), row, strict=True))
            broken[f"{kind} {node}"]["area"] = {"nodes": [node], **area}
        return {"broken": broken, **data, "rules": data.get("rules") or {}}


class Logbook:
    def __init__(self, site: Site, initial_levels_m: Floats) -> None:
        self._site, self._other, self._has_rules = site, OtherPower(site), bool(rules_of(site))
        pumps, tanks, nodes = len(site.network.pumps), len(site.tanks), len(site.floors_m)
        widths = dict.fromkeys(_ADD_UP, pumps) | {"duration_s": 1, "demand_m3": 1}
        widths |= {name: tanks for name in _ADD_UP if name.endswith("levels_m")}
        widths["open_s"] = len(site.links)
        ends = np.cumsum(list(widths.values())).tolist()
        self._columns = {n: slice(e - w, e) for (n, w), e in zip(widths.items(), ends, strict=True)}
        self.logged = Logged(
            initial_levels_m, np.zeros(pumps), np.full(nodes, np.inf), np.zeros(nodes)
        )

    def add(self, tick: Tick, metered_kwh: Floats | None = None) -> None:
        site, logged, start = self._site, self.logged, tick.step.start
        ledger = Ledger.of([tick.step], tick.outcome, tick.prices_per_kwh[None], metered_kwh)
        entries = self._entries(tick, ledger)
        others = self._meter(tick.step, ledger.energy_kwh[0])
        is_ruled = self._has_rules and not tick.outcome.failed[0]
        charge = self._apply_rules(tick, ledger, others) if is_ruled else 0.0
        water = tick.water or TankWater(*np.full((2, len(site.tanks)), np.nan))
        figures = [
            [start.timestamp(), charge],
            ledger.energy_kwh[0],
            water.ages_h,
            water.inflows_m3,
        ]
        logged.ticks.append(np.concatenate(figures))
        if logged.starts and site.step_start(start) <= logged.starts[-1]:
            row = logged.rows[-1]
            for name, columns in self._columns.items():
                row[columns] = _ADD_UP[name](row[columns], entries[name])
        else:
            logged.starts.append(start)
            logged.rows.append(np.concatenate([entries[name] for name in self._columns]))
        logged.speeds = tick.outcome.speeds[0]
        self._note_pressures(tick.outcome)
        self._note_switches(tick)
        for breach in (breaches := hydraulic_breaches(site, [tick.step], tick.outcome)):
            self._note_breach(breach, tick.step.duration_s)
        for breach in ranked(breaches):
            self._note_episode(breach, tick.step)

    def record(self, age: AgeState | None = None) -> Record:
        site, logged, starts = self._site, self.logged, tuple(self.logged.starts)
        table = np.array(logged.rows).reshape(len(starts), self._columns["costs"].stop)
        sums = {name: table[:, columns] for name, columns in self._columns.items()}
        durations_s, running_s = sums["duration_s"], sums["running_s"]
        speeds = (sums["speed_seconds"] / np.maximum(running_s, 1e-9)).round(9)
        mostly_on = running_s >= durations_s / 2
        lowest = zip(site.setup.watched_nodes, logged.lowest_m, logged.lowest_rows, strict=True)
        commands = np.hstack(
            [(speeds * mostly_on)[:, site.pump_columns], sums["open_s"] >= durations_s / 2]
        )
        commands, switches = self._with_switches(commands)
        findings = tuple(logged.rules.nearest.values())
        ruled = [finding.breach() for finding in findings if finding.broken]
        demand, tier_cost = period_charges(self._registers())
        switching = self._switching_breaches()
        return Record(
            starts=starts,
            durations_s=durations_s[:, 0],
            commands=commands,
            switches=switches,
            initial_levels_m=logged.initial_levels_m,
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
            demand_costs=demand,
            lowest_pressures={
                n: (float(m), starts[int(k)]) for n, m, k in lowest if np.isfinite(m)
            },
            breaches=ranked([*logged.broken.values(), *switching, *ruled]),
            findings=findings,
            rule_charges=logged.rules.charges + tier_cost,
            broken_s={key.partition(" ")[::2]: s for key, s in logged.broken_s.items()},
            episodes=(*logged.episodes, *(Episode(breach, 0.0) for breach in switching)),
            ticks=self._ticks(sums["energy_kwh"], float(durations_s.sum())),
            age_doubts=age.doubts() if age else (),
        )

    def _ticks(self, energy_kwh: Floats, seconds: float) -> Ticks:
        """Progress from before ticks were kept has its steps in their place."""
        logged, pumps, tanks = self.logged, energy_kwh.shape[1], len(self._site.tanks)
        starts_s = [start.timestamp() for start in logged.starts]
        first_s = logged.ticks[0][0] if logged.ticks else np.inf
        steps = [
            np.concatenate([[start_s, 0.0], kwh, np.full(2 * tanks, np.nan)])
            for start_s, kwh in zip(starts_s, energy_kwh, strict=True)
            if start_s < first_s
        ]
        table = np.reshape([*steps, *logged.ticks], (-1, 2 + pumps + 2 * tanks))
        times_s, charges, kwh, *water = np.split(table, np.cumsum([1, 1, pumps, tanks]), axis=1)
        edges_s = np.append(times_s, sum(starts_s[:1]) + seconds).round().astype(np.int64)
        return Ticks(edges_s, kwh, charges[:, 0], *water)

    def _entries(self, tick: Tick, ledger: Ledger) -> dict[str, Floats]:
        outcome, duration_s, before = tick.outcome, float(tick.step.duration_s), self.logged.speeds
        running_s, speeds = outcome.running_s[0], outcome.speeds[0]
        # A pump that stopped within the tick ran at the speed that it had before.
        ran_at = np.where(speeds > 0, speeds, np.where(before > 0, before, 1.0))
        return {
            "duration_s": np.array([duration_s]),
            "levels_m": outcome.levels_m[0],
            "lowest_levels_m": outcome.lowest_levels_m[0],
            "highest_levels_m": outcome.highest_levels_m[0],
            "demand_m3": np.array([tick.demand_m3s * duration_s]),
            "running_s": running_s,
            "speed_seconds": ran_at * running_s,
            "open_s": (tick.states[len(self._site.pumps) :] > 0) * duration_s,
            "pump_starts": ((running_s > 0) & (before == 0)).astype(float),
            "pumped_m3": outcome.pumped_m3[0] * ~outcome.failed[0],
            "energy_kwh": ledger.energy_kwh[0],
            "price_seconds": tick.prices_per_kwh * duration_s,
            "costs": ledger.costs[0],
        }

    def _apply_rules(self, tick: Tick, ledger: Ledger, others: Mapping[str, MeterOutlook]) -> float:
        """Counted apart from the controller, from the plant's true flows and powers."""
        step, rows, totals = tick.step, self.logged.rows, self.logged.rules
        starts_m = rows[-1][self._columns["levels_m"]] if rows else self.logged.initial_levels_m
        drawn = _as_drawn(tick.outcome, ledger.energy_kwh)
        ages = tank_ages(self._site, tick.age, judged=True)
        findings, charge = RuleAccount(self._site, totals.usage).book(
            Entry(step, starts_m, drawn, tick.prices_per_kwh, others, ages=ages)
        )
        totals.charges += charge
        for found in findings:
            # Of the nodes that stay under their ceilings, the nearest stands for all.
            subject = "" if found.kind == "max_pressure" and not found.broken else found.subject
            key = f"{found.kind} {subject}"
            if found.broken:
                self.logged.broken_s[key] = self.logged.broken_s.get(key, 0) + step.duration_s
                self._note_episode(found.breach(), step)
            known = totals.nearest.setdefault(key, found)
            if _excess(found) > _excess(known):
                totals.nearest[key] = replace(found, time=known.time) if known.broken else found
        return charge

    def _registers(self) -> list[Register]:
        """Progress from before meters kept their own totals has them counted from its steps."""
        site, logged = self._site, self.logged
        uses, meters = logged.meters, [meter for meter in site.meters if not meter.is_plain]
        is_new = not uses
        registers = [Register(site, m, uses.setdefault(m.name, MeterUse())) for m in meters]
        for start, row in zip(logged.starts, logged.rows, strict=True) if is_new and uses else ():
            step = Step(start, round(row[self._columns["duration_s"]][0]), 0)
            self._meter(step, row[self._columns["energy_kwh"]])
        return registers

    def _meter(self, step: Step, energy_kwh: Floats) -> Mapping[str, MeterOutlook]:
        """Count a stretch at each meter, and return what else was behind it."""
        others, _ = self._other.expected([(step.start, step.duration_s)])
        for register in self._registers():
            other_kw = others.get(register.meter.name, MeterOutlook()).other_kw(1)
            net_kwh = (
                energy_kwh[list(register.meter.pumps)].sum() + other_kw * step.duration_s / 3600
            )
            register.observe(np.array([step.start.timestamp(), step.end.timestamp()]), net_kwh)
        return others

    def _note_pressures(self, outcome: Outcome) -> None:
        lower = (outcome.lowest_pressures_m[0] < self.logged.lowest_m) & ~outcome.failed[0]
        self.logged.lowest_m[lower] = outcome.lowest_pressures_m[0, lower]
        self.logged.lowest_rows[lower] = len(self.logged.starts) - 1

    def _note_breach(self, breach: Breach, seconds: float) -> None:
        logged, key = self.logged, f"{breach.kind} {breach.subject}"
        first = logged.broken.setdefault(key, breach)
        worst, area = max if breach.kind in ("high", "full") else min, first.area
        if area and breach.area and first is not breach:
            broken_s = area.broken_s + breach.area.broken_s
            area = replace(area, until=breach.area.until, broken_s=broken_s)
        logged.broken[key] = replace(first, value=worst(first.value, breach.value), area=area)
        logged.broken_s[key] = logged.broken_s.get(key, 0) + seconds

    def _note_episode(self, breach: Breach, step: Step) -> None:
        episodes, latest, area = self.logged.episodes, self.logged.latest, breach.area
        key = f"{breach.kind} {area.place if area else breach.subject}"
        last = episodes[latest[key]] if key in latest else None
        if (
            last is None
            or last.breach.time + timedelta(seconds=last.seconds) < step.start
            or last.breach.time < local_day(self._site, step.start)[0]
        ):
            latest[key] = len(episodes)
            episodes.append(Episode(replace(breach, time=step.start), step.duration_s))
            return
        first, seconds = last.breach, (step.end - last.breach.time).total_seconds()
        worst = max(first, breach, key=lambda each: abs(each.value - each.limit))
        area = worst.area and replace(worst.area, until=step.end, broken_s=round(seconds))
        episodes[latest[key]] = Episode(replace(worst, time=first.time, area=area), seconds)

    def _note_switches(self, tick: Tick) -> None:
        site, logged, start = self._site, self.logged, tick.step.start
        on, commands = (tick.states > 0).tolist(), tick.states.round(9).tolist()
        if not logged.switches or logged.switches[-1][1] != on:
            logged.switches.append((start, on, tick.tripped.tolist()))
        if (site.switch_s < site.step_s or site.valve_settings) and (
            start == logged.starts[-1] or not logged.commands or logged.commands[-1][1] != commands
        ):
            logged.commands.append((start, commands))

    def _with_switches(self, commands: Floats) -> tuple[Floats, Switches]:
        commands, switches, before = commands.copy(), [], list[float]()
        for time, now in self.logged.commands:
            row = bisect_right(self.logged.starts, time) - 1
            if into_s := round((time - self.logged.starts[row]).total_seconds()):
                changes = enumerate(zip(before, now, strict=False))
                switches += [Switch(row, into_s, n, new) for n, (old, new) in changes if new != old]
            else:
                commands[row] = now
            before = now
        return commands, tuple(switches)

    def _switching_breaches(self) -> list[Breach]:
        """A stop that an outage forced is excused."""
        if not self.logged.switches:
            return []
        times, on, tripped = zip(*self.logged.switches, strict=True)
        steps = [Step(time, 0, 0) for time in times]
        forced = np.where(tripped, 0.0, np.nan)
        return switching_breaches(self._site, steps, np.array(on, dtype=float), {}, forced)


def _as_drawn(outcome: Outcome, drawn_kwh: Floats) -> Outcome:
    """With its powers scaled to the energy that was booked, which wear or a meter may change."""
    if detail := outcome.detail:
        modelled_kwh = detail.seconds @ detail.power_kw / 3600
        scaled_kw = detail.power_kw * drawn_kwh / np.maximum(modelled_kwh, 1e-12)
        power_kw = np.where(modelled_kwh > 0, scaled_kw, drawn_kwh * 3600 / detail.seconds.sum())
        detail = replace(detail, power_kw=power_kw)
    return replace(outcome, energy_kwh=drawn_kwh, detail=detail)


def _excess(found: Finding) -> tuple[bool, float]:
    return found.broken, WORDINGS[found.kind].sign * (found.value - found.limit)
