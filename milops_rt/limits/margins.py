"""How far inside its limits a controller keeps, in the order of `docs/margins.md`."""

from collections import deque
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from milops_rt.arrays import Floats
from milops_rt.limits.rules.demand_charge import startable
from milops_rt.network.model import Tank
from milops_rt.network.outcome import Outcome
from milops_rt.network.simulator import Simulator
from milops_rt.site.model import CUT_OFF_M, Site
from milops_rt.site.problem import Problem
from milops_rt.site.pump_range import LEAST_HEAD, flow_at_m3s
from milops_rt.site.service import tank_service
from milops_rt.site.timeline import DAY_S, HOUR_S

# A tank's error in one step.
_MEMORY_S, _HALF_LIFE_S = 7 * DAY_S, DAY_S
_FIRST_ERROR = (0.005, 0.03)  # of the band in an hour, at least and at most
_FIRST_FLOW_ERROR = 0.15  # of what the tank's strongest pump brings it
_NEGLIGIBLE_M = 0.001  # such errors come from rounding
_REACTION_STEPS = 2
_MOST_FOR_ERROR = 0.25  # of the band
# How it grows over the horizon.
_TRIAL = 0.2  # more and less demand
_PROBE_S = 30
_SHAPE = (0.7, 1.5)  # how far a step's demand may move its margin
_PERSISTENCE = 0.7  # over n steps an error grows by n to this power: 0.5 for noise, 1 for a bias
_LONGEST_S = 6 * HOUR_S
_USABLE = 0.5  # of what the spare pumps could do
# What is added to it.
_RESERVE = 0.05  # of the height of a tank whose band reaches its floor
_ESTIMATE = 0.05  # of a tank's height, and as much again for each hour on the model alone
_ESTIMATE_SIGMAS = 3.0
_FAULT = 0.05  # of a tank's height
_MOST_OF_BAND = 1 / 3
# Pressures.
_MOST_EXCESS = 0.35  # of demand
_LEAST_SPREAD_M = 0.1
_UNTRIED = 0.2  # of the room that the last plan leaves
MOST_PRESSURE_M = 8.0
# Pumps.
_WEAR = 0.05  # of the shut-off head, and of the run-out flow
_MOST_OF_RANGE = 0.25
# Site rules. Each is a share of its limit, unless it has a unit.
RULE_MARGIN = 0.02
SWING_MARGIN = 0.05
FLOW_CHANGE_MARGIN = 0.25  # a change is a small difference between two uncertain flows
CEILING_MARGIN_M = 0.5


class LevelErrors:
    """The controller plans again every step, so a margin has to cover one step's error.

    Later steps get that of two, which leaves the next plan room to correct the first.
    """

    def __init__(self, site: Site) -> None:
        self._site = site
        self._errors: deque[tuple[float, float, Floats]] = deque(maxlen=2048)
        """When each prediction ended, how long it ran, and its error in each tank."""
        self._area_m2 = sum(tank.mean_area_m2 for tank in site.network.tanks)
        self._bands_m = np.array([tank.max_level_m - tank.min_level_m for tank in site.tanks])

    def observe(self, start_s: float, end_s: float, errors_m: Floats) -> None:
        if end_s > start_s and np.isfinite(errors_m).any():
            self._errors.append((end_s, end_s - start_s, np.array(errors_m, dtype=float)))
            while self._errors[0][0] < end_s - _MEMORY_S:
                self._errors.popleft()

    def margins_m(self, step_count: int, demand_error_m3s: float) -> Floats:
        """By step and tank. `demand_error_m3s` is the next hour's, as a root mean square."""
        from_demand_m = demand_error_m3s * min(self._site.step_s, HOUR_S) / max(self._area_m2, 1e-9)
        error_m = np.maximum(self.step_error_m(), from_demand_m)
        error_m = np.where(error_m > _NEGLIGIBLE_M, error_m, 0.0)
        growth = np.sqrt(np.minimum(np.arange(1, step_count + 1), _REACTION_STEPS))
        margins_m = self._site.config.demand.margin_sigmas * growth[:, None] * error_m
        return np.asarray(np.minimum(margins_m, _MOST_FOR_ERROR * self._bands_m))

    def export_state(self) -> dict[str, Any]:
        return {
            "tanks": [tank.id for tank in self._site.tanks],
            "errors": [
                [end_s, seconds, [e if np.isfinite(e) else None for e in errors_m.tolist()]]
                for end_s, seconds, errors_m in self._errors
            ],
        }

    def restore_state(self, state: dict[str, Any]) -> None:
        self._errors.clear()
        for end_s, seconds, errors_m in state["errors"]:
            by_tank = dict(zip(state["tanks"], errors_m, strict=True))
            errors = np.array([by_tank.get(tank.id) for tank in self._site.tanks], dtype=float)
            self._errors.append((end_s, seconds, errors))

    def step_error_m(self) -> Floats:
        """Each tank's root mean square error over one step, made larger while few are known."""
        if not self._errors:
            return np.asarray(self._first_m)
        ends_s, seconds, errors_m = map(np.array, zip(*self._errors, strict=True))
        # Those that are dated after the newest came from a clock that has been set back since.
        known = np.isfinite(errors_m) & (ends_s <= ends_s[-1])[:, None]
        ages_s = (ends_s[:, None] * known).max(axis=0) - ends_s[:, None]
        weights = 0.5 ** (ages_s.clip(0) / _HALF_LIFE_S) * known
        steps = (weights * seconds[:, None]).sum(axis=0) / self._site.step_s
        squares = (weights * np.where(known, errors_m, 0.0) ** 2).sum(axis=0)
        steps = np.maximum(steps, 1.0)
        assumed_m = self._first_m * (1 - seconds @ known / DAY_S)
        return np.asarray(np.maximum(np.sqrt(squares / steps * (1 + 2 / steps)), assumed_m))

    @cached_property
    def _first_m(self) -> Floats:
        """Assumed at first, and fading over a day of measuring."""
        site, (least_m, most_m) = self._site, np.outer(_FIRST_ERROR, self._bands_m)
        hourly_m = _FIRST_FLOW_ERROR * HOUR_S * np.abs(rises_m_s(site)).max(axis=(0, 1))
        return np.asarray(hourly_m.clip(least_m, most_m) * (site.step_s / HOUR_S) ** 0.5)


def rises_m_s(site: Site) -> Floats:
    """`TankService.added_m3s`, as levels."""
    areas_m2 = [max(tank.mean_area_m2, 1e-9) for tank in site.network.tanks]
    return np.asarray(tank_service(site).added_m3s / areas_m2)


def reserves_m(site: Site, margins_m: Floats) -> Floats:
    """By tank, where a miss means no supply. Only one whose level is uncertain needs it."""
    sizes_m = [
        _RESERVE * tank.height_m * (limits.min_level_m <= tank.min_level_m)
        for tank, limits in zip(site.network.tanks, site.tanks, strict=True)
    ]
    return np.where(margins_m.any(axis=0), sizes_m, 0.0)


def estimate_doubt_m(tank: Tank, unsupported_h: float, spread_m: float) -> float:
    """The further margin of a level that is estimated."""
    return max(_ESTIMATE * (1 + unsupported_h) * tank.height_m, _ESTIMATE_SIGMAS * spread_m)


def suspicion_m(tank: Tank, hinted_m: float, plant_is_faulty: bool) -> float:
    """That of a level that the diagnosis hints is wrong, or of any while it suspects the plant."""
    return max(abs(hinted_m), _FAULT * tank.height_m * plant_is_faulty)


def logger_margin_m(sigmas: float, mean_m: float, spread_m: float, latest_m: float | None) -> float:
    """How much lower than the model's a pressure may well be, from the logger's residuals."""
    spread_m = max(spread_m, _LEAST_SPREAD_M)
    margin_m = max(sigmas * spread_m - mean_m, 0.0 if latest_m is None else spread_m - latest_m)
    return round(min(max(margin_m, 0.0), MOST_PRESSURE_M), 3)


def pump_margins_m3s(site: Site) -> Floats:
    """By scheduled pump: a row of margins above the least flow, and one below the greatest."""
    margins_m3s = np.zeros((2, len(site.pumps)))
    for n, (limits, place) in enumerate(zip(site.pumps, site.pump_columns, strict=True)):
        flow, curve = limits.flow, site.network.pumps[place].head_curve
        low, high = flow.least_m3s + _WEAR * flow.size_m3s, flow.most_m3s - _WEAR * flow.size_m3s
        if curve:
            low = max(low, flow_at_m3s(curve, 1 - _WEAR))
            high = min(high, flow_at_m3s(curve, LEAST_HEAD + _WEAR))
        if flow.least_m3s:
            margins_m3s[0, n] = min(low, flow.own_m3s[0]) - flow.least_m3s
        if flow.most_m3s < np.inf:
            margins_m3s[1, n] = flow.most_m3s - max(high, flow.own_m3s[1])
    return margins_m3s.clip(0, _MOST_OF_RANGE * np.ptp(site.flow_ranges_m3s.clip(0), axis=0))


@dataclass(frozen=True, eq=False)
class Margins:
    """Those of one problem."""

    low_m: Floats
    """By step and tank, as is the high one."""
    high_m: Floats
    pressure_m: Floats
    """By step and watched node."""
    pump_m3s: Floats

    @classmethod
    def given(cls, site: Site, problem: Problem) -> "Margins":
        """The problem's own, with no more known of the plant."""
        steps, margins_m = len(problem.steps), problem.margins_m
        margins_m = np.zeros((steps, len(site.tanks))) if margins_m is None else margins_m
        nodes, pumps = len(site.floors_m), len(site.pumps)
        return cls(margins_m, margins_m, np.zeros((steps, nodes)), np.zeros((2, pumps)))

    @classmethod
    def live(cls, site: Site, simulator: Simulator, problem: Problem, last: Floats) -> "Margins":
        """From how the `last` plan's commands cope with high and low demand."""
        assert problem.uncertainty and problem.margins_m is not None
        doubts_m = np.array(problem.uncertainty.level_doubts_m)
        one_step_m = np.maximum(problem.margins_m[0] - doubts_m, 0)
        usual, high, low = (_solve(site, simulator, problem, last, x) for x in (0, _TRIAL, -_TRIAL))
        falls_m, rises_m = _apart_m(site, usual, high), _apart_m(site, low, usual)
        free = np.ones(last.shape) if problem.forced is None else np.isnan(problem.forced)
        lifts_m = _USABLE * site.step_s * rises_m_s(site).mean(axis=0).clip(0)
        spare = free * (last == 0)
        spare[:, : len(site.pumps)] *= startable(
            site, problem, usual.energy_kwh * HOUR_S / _PROBE_S
        )
        low_m = _grown_m(site, one_step_m, falls_m, spare @ lifts_m)
        high_m = _grown_m(site, one_step_m, rises_m, (free * (last > 0)) @ lifts_m)
        # The excess of demand that would use up one step's margins.
        areas_m2 = np.array([tank.mean_area_m2 for tank in site.network.tanks])
        drawn_m3 = float(falls_m.mean(axis=0) @ areas_m2) / _TRIAL
        excess = min(float(one_step_m @ areas_m2) / max(drawn_m3, 1e-9), _MOST_EXCESS)
        stressed = _solve(site, simulator, problem, last, excess, problem.margins_m[0])
        pressure_m = _pressure_margins_m(site, problem, usual, stressed)
        return cls(low_m + doubts_m, high_m + doubts_m, pressure_m, pump_margins_m3s(site))

    def within(self, problem: Problem, bands_m: Floats) -> tuple[Floats, Floats]:
        """The low and the high ones, with any reserve, as far as the bands have room."""
        low_m = self.low_m + (0.0 if problem.reserves_m is None else problem.reserves_m)
        return low_m.clip(0, _MOST_OF_BAND * bands_m), self.high_m.clip(0, _MOST_OF_BAND * bands_m)


def _solve(
    site: Site,
    simulator: Simulator,
    problem: Problem,
    commands: Floats,
    excess: float,
    lower_m: Floats | float = 0.0,
) -> Outcome:
    """One hydraulic solution in the middle of each step, at the present levels."""
    start, ones = problem.start(site), (1.0,) * (len(site.zones) + 1)
    periods = [
        replace(
            period,
            model_time_s=period.model_time_s + period.duration_s // 2,
            duration_s=_PROBE_S,
            demand_factors=tuple((1 + excess) * f for f in period.demand_factors or ones),
        )
        for period in problem.periods
    ]
    inside_m = [t.min_level_m + t.height_m * np.array([0.05, 0.95]) for t in site.network.tanks]
    levels_m = np.clip(start.levels_m - lower_m, *np.reshape(inside_m, (-1, 2)).T)
    rows = (
        np.tile(row, (len(periods), 1))
        for row in (levels_m, simulator.resolve(problem.periods[0], start))
    )
    return simulator.branch(periods, commands, *rows)


def _apart_m(site: Site, higher: Outcome, lower: Outcome) -> Floats:
    solved = ~(higher.failed | lower.failed)[:, None]
    return np.asarray(solved * (higher.levels_m - lower.levels_m).clip(0) * site.step_s / _PROBE_S)


def _grown_m(site: Site, one_step_m: Floats, strays_m: Floats, spare_m: Floats) -> Floats:
    """The next plan can undo an error only while there are pumps to spare; else it builds up.

    `strays_m` gives each step's share of the error; `spare_m` is what it could undo.
    """
    shape = np.clip(strays_m / np.maximum(strays_m.mean(axis=0), 1e-9), *_SHAPE)
    undone, most = spare_m / np.maximum(one_step_m, 1e-9), _LONGEST_S / site.step_s
    steps, carried = np.empty_like(shape), np.zeros(len(one_step_m))
    for k in range(len(shape)):
        # The last step's error is always carried, so that the next plan has room to mend it.
        least = shape[k - 1] ** (1 / _PERSISTENCE) / 2 if k else 0.0
        carried = np.maximum(carried - undone[k], least) + shape[k] ** (1 / _PERSISTENCE)
        steps[k] = carried = np.minimum(carried, most)
    return np.asarray(one_step_m * np.maximum(steps, 1.0) ** _PERSISTENCE)


def _pressure_margins_m(site: Site, problem: Problem, usual: Outcome, stressed: Outcome) -> Floats:
    assert problem.uncertainty
    before_m, measured = usual.lowest_pressures_m, problem.uncertainty.pressure_margins_m
    sound = ~(usual.failed | stressed.failed)[:, None] & (before_m > CUT_OFF_M)
    falls_m = sound * (before_m - stressed.lowest_pressures_m).clip(0, MOST_PRESSURE_M)
    # Another schedule may put the worst step's pumps into any step.
    falls_m = np.maximum(falls_m, falls_m.max(axis=0) / 2)
    measured_m = np.array([measured.get(node, np.nan) for node in site.setup.watched_nodes])
    # Where nothing is logged the model is taken to be as wrong as at the loggers.
    unseen_m = falls_m + (np.median(list(measured.values())) if measured else 0.0)
    margins_m = np.where(np.isnan(measured_m), unseen_m, np.fmax(falls_m, measured_m))
    # The first step may run pumps that these margins know nothing of, with no later plan to check.
    room_m = before_m[0] - site.floors_m - margins_m[0]
    margins_m[0] += np.clip(_UNTRIED * room_m, 0, sound[0] * margins_m[0])
    return np.asarray(margins_m.clip(0, MOST_PRESSURE_M) * (site.floors_m > CUT_OFF_M))
