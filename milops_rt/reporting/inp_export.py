"""The network's file with a plan's schedule in it, for EPANET itself to run.

The text is edited and not saved from the toolkit, which would round numbers, drop comments, and
write sections that EPANET 2.2 cannot read. Where a setting appears twice, the later one holds.
"""

import math
import re
import textwrap
from collections.abc import Iterator, Sequence
from itertools import chain
from pathlib import Path

import numpy as np

from milops_rt.arrays import Floats
from milops_rt.errors import InputError
from milops_rt.network.corrections import power_warning
from milops_rt.network.inp_text import sections, word, words
from milops_rt.network.model import CLOSED, DAY_S, OPEN, ZERO_SETTING
from milops_rt.planning.plan import Plan
from milops_rt.reporting.writing import write_text
from milops_rt.site.model import Site

_ELAPSED_TIME_RULE = re.compile(r"^\s*(IF|AND|OR)\s+SYSTEM\s+TIME\b", re.IGNORECASE | re.MULTILINE)
_DROPPED = ";milops-rt: "
_STATE_WORDS = {CLOSED: "CLOSED", OPEN: "OPEN", ZERO_SETTING: "0"}


def write_inp(site: Site, plan: Plan, path: Path) -> None:
    if not np.allclose(plan.problem.state.levels_m, site.initial_state.levels_m):
        raise InputError(f"{path}: only a plan from the file's initial levels can be saved.")
    if plan.problem.steps[0].model_time_s and _ELAPSED_TIME_RULE.search(site.network.text):
        raise InputError(
            f"{path}: {site.network.source} has rules on SYSTEM TIME, which cannot be moved to "
            "another day. Plan a Monday, or leave --start out."
        )
    if path.exists() and Path(site.network.source).resolve() == path.resolve():
        raise InputError(f"{path}: this is the network's own file. Give the copy another name.")
    write_text(path, "\n".join(_Export(site, plan).lines()) + "\n")


class _Export:
    def __init__(self, site: Site, plan: Plan) -> None:
        self.site, self.network, self.plan = site, site.network, plan
        steps, factors = plan.problem.steps, plan.problem.demand_factors
        self.offset_s = steps[0].model_time_s
        self.pattern_start_s = self.network.pattern_start_s + self.offset_s
        self.pattern_step_s = math.gcd(
            self.network.pattern_step_s, self.pattern_start_s, *(s.duration_s for s in steps)
        )
        self.model_times_s = [
            step.model_time_s + into_s
            for step in steps
            for into_s in range(0, step.duration_s, self.pattern_step_s)
        ]
        self.factors = np.ones((len(steps), len(site.zones) + 1)) if factors is None else factors
        clock_changes = (np.diff(self.model_times_s) - self.pattern_step_s) % site.clock.period_s
        self.own_demand = np.allclose(self.factors, 1) and not clock_changes.any()
        self.duration_s = sum(step.duration_s for step in steps)
        self.own_controls = iter(self.network.controls)

    def lines(self) -> Iterator[str]:
        for name, lines in sections(self.network.text):
            yield from self.edited(name, lines)
        yield from ("", "; The plan, by milops-rt. Lines that it replaces are commented out above.")
        yield from (f"; {line}" for line in textwrap.wrap(power_warning(self.network), 90))
        yield from chain(self.statuses(), self.controls(), self.times())
        yield from chain(self.patterns(), self.demands(), self.energy())
        yield from ("[OPTIONS]", " Unbalanced Continue 10", "[REPORT]", " Energy Yes", "[END]")

    def edited(self, section: str, lines: list[str]) -> list[str]:
        commanded = self.site.commanded
        if section == "RULES":
            return [line for rule in _rules(lines) for line in _without_actions(rule, commanded)]
        if section == "PUMPS":
            return [_unpatterned(line) if word(line, 0) in commanded else line for line in lines]
        if section == "CONTROLS":
            return list(self.control_lines(lines))
        resampled = self.pattern_step_s != self.network.pattern_step_s
        if (section == "PATTERNS" and resampled) or (section == "DEMANDS" and not self.own_demand):
            return [lines[0], *map(_commented, lines[1:])]
        return lines

    def control_lines(self, lines: list[str]) -> Iterator[str]:
        """The file's own. Each timer moves with the start, and keeps its place among the rest."""
        for line in lines:
            if not word(line, 0) or line is lines[0]:
                yield line
                continue
            control, period_s = next(self.own_controls), self.network.period_s
            if control.link in self.site.commanded:
                yield _DROPPED + line
            elif control.when == "time":
                due_s = np.arange(control.threshold - self.offset_s, self.duration_s, period_s)
                due_s = due_s[(due_s >= 0) & (control.threshold < period_s)]
                moved = [f" {' '.join(words(line)[:3])} AT TIME {_clock(t)}" for t in due_s]
                yield from (
                    [line] if due_s.tolist() == [control.threshold] else [_DROPPED + line, *moved]
                )
            else:
                yield line

    def statuses(self) -> Iterator[str]:
        """As the timed controls left them, for a plan that starts after time zero."""
        yield "[STATUS]"
        for link in self.network.automatic_links(self.site.commanded):
            if (
                self.offset_s
                and (state := self.network.timed_state(link, self.offset_s)) is not None
            ):
                yield f" {_quoted(link)} {_STATE_WORDS.get(state, state)}"

    def controls(self) -> Iterator[str]:
        yield "[CONTROLS]"
        plan = self.plan
        for n, link in enumerate(self.site.commanded):
            commands = plan.pieces[:, n].tolist()
            for k, command in enumerate(commands):
                repeats = command and k in plan.firsts  # as the verification does
                if k == 0 or repeats or command != commands[k - 1]:
                    is_set = n < len(self.site.pumps) or link in self.site.valve_settings
                    running = repr(command) if is_set else "OPEN"
                    time = _clock(plan.offsets_s[k])
                    yield f" LINK {_quoted(link)} {running if command else 'CLOSED'} AT TIME {time}"

    def times(self) -> Iterator[str]:
        step_s = self.site.setup.hydraulic_step_s or self.network.hydraulic_step_s
        yield "[TIMES]"
        yield f" Duration {_clock(self.duration_s)}"
        yield f" Start ClockTime {_clock((self.network.start_clock_s + self.offset_s) % DAY_S)}"
        yield f" Pattern Start {_clock(self.pattern_start_s)}"
        yield f" Hydraulic Timestep {_clock(step_s)}"
        yield f" Rule Timestep {_clock(self.network.rule_step_s)}"
        yield f" Pattern Timestep {_clock(self.pattern_step_s)}"
        # With a pattern start, EPANET no longer stops where patterns change, but does to report.
        report_s = self.site.step_s if self.network.pattern_start_s else self.pattern_step_s
        yield f" Report Timestep {_clock(report_s)}"
        yield " Report Start 0:00"

    def patterns(self) -> Iterator[str]:
        """The file's own, where the plan needs a shorter pattern step."""
        yield "[PATTERNS]"
        if (repeats := self.network.pattern_step_s // self.pattern_step_s) > 1:
            for name, values in self.network.patterns.items():
                yield from _pattern(name, np.repeat(values, repeats))

    def demands(self) -> Iterator[str]:
        """The demand that was planned for, where a forecast or a clock change altered it."""
        if self.own_demand:
            return
        zones, unit_m3s = self.site.zones, self.network.units.flow_m3s
        zone_of = {junction: n for n, zone in enumerate(zones) for junction in zone.junctions}
        names: dict[tuple[int | None, str | None], str] = {}
        yield from ("[OPTIONS]", " Demand Multiplier 1", "[DEMANDS]")
        for junction in self.network.junctions:
            for demand in junction.demands:
                zone = zone_of.get(junction.id, len(zones)) if demand.base_m3s > 0 else None
                name = names.setdefault((zone, demand.pattern), f"milops-demand-{len(names)}")
                yield f" {_quoted(junction.id)} {demand.base_m3s / unit_m3s:.10g} {name}"
        yield "[PATTERNS]"
        for (zone, pattern), name in names.items():
            own = np.array(
                [self.network.multiplier(pattern, time_s) for time_s in self.model_times_s]
            )
            factors = 1.0 if zone is None else self.by_pattern_step(self.factors[:, zone])
            yield from self.pattern_from_zero(name, own * factors)

    def energy(self) -> Iterator[str]:
        tariffs, used = np.unique(self.plan.problem.prices_per_kwh, axis=1, return_inverse=True)
        yield "[PATTERNS]"
        for n, prices in enumerate(tariffs.T):
            yield from self.pattern_from_zero(f"milops-price-{n}", self.by_pattern_step(prices))
        yield "[ENERGY]"
        if self.site.setup.power_kw:
            yield "; EPANET cannot take the configuration's power_kw, so its energy will differ."
        yield " Demand Charge 0"
        for pump, n in zip(self.network.pumps, used.ravel().tolist(), strict=True):
            yield f" Pump {_quoted(pump.id)} Price 1"
            yield f" Pump {_quoted(pump.id)} Pattern milops-price-{n}"

    def by_pattern_step(self, by_step: Floats) -> Floats:
        return np.repeat(
            by_step, (self.plan.problem.durations_s // self.pattern_step_s).astype(int)
        )

    def pattern_from_zero(self, name: str, values: Floats) -> Iterator[str]:
        return _pattern(name, np.roll(values, self.pattern_start_s // self.pattern_step_s))


def _commented(line: str) -> str:
    return _DROPPED + line if word(line, 0) else line


def _unpatterned(pump: str) -> str:
    parts = words(pump)
    for n in range(3, len(parts), 2):
        if parts[n].upper().startswith("PATT"):
            return f"{_DROPPED}{pump}\n " + "  ".join(parts[:n] + parts[n + 2 :])
    return pump


def _rules(lines: list[str]) -> list[list[str]]:
    rules: list[list[str]] = [[]]
    for line in lines:
        if word(line, 0).upper() == "RULE":
            rules.append([])
        rules[-1].append(line)
    return rules


def _without_actions(rule: list[str], links: Sequence[str]) -> list[str]:
    """A rule that switches other links too is kept; `ACTIVE` is an action that does nothing."""
    keywords = [word(line, 0).upper() for line in rule]
    if "THEN" not in keywords:
        return rule
    first = keywords.index("THEN")
    actions = [n for n in range(first, len(rule)) if keywords[n] in ("THEN", "ELSE", "AND")]
    ours = [n for n in actions if word(rule[n], 2) in links]
    if ours == actions:
        return list(map(_commented, rule))
    return [
        f"{keywords[n]} LINK {_quoted(word(line, 2))} STATUS IS ACTIVE {_DROPPED}{line}"
        if n in ours
        else line
        for n, line in enumerate(rule)
    ]


def _pattern(name: str, values: Floats) -> Iterator[str]:
    for first in range(0, len(values), 6):
        yield f" {_quoted(name)} " + " ".join(
            f"{value:.10g}" for value in values[first : first + 6]
        )


def _quoted(name: str) -> str:
    return f'"{name}"' if " " in name else name


def _clock(seconds: float) -> str:
    minutes, rest = divmod(round(seconds), 60)
    return f"{minutes // 60}:{minutes % 60:02}" + (f":{rest:02}" if rest else "")
