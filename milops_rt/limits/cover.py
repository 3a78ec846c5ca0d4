"""Hours of cover: how long the tanks would last if every pump stopped."""

import math
import threading
from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np

from milops_rt.arrays import Bools, Floats
from milops_rt.network.model import DAY_S
from milops_rt.network.outcome import Outcome, Period, Setup, State
from milops_rt.network.simulator import Simulator
from milops_rt.site.model import Site
from milops_rt.site.problem import Problem
from milops_rt.site.service import tank_service

MOST_HOURS = 24.0
"""Cover beyond this is reported as this."""
_HYDRAULIC_STEP_S = 900
_SPARE = 1.02  # times the hours asked for, since this step is coarser than a site's own
_ROOM = 5.0  # tank heights below the floor, so that a level shows how far it falls short
_MOST_ROUNDS, _CLOSE_M = 5, 0.003
_SHARES = 0.05  # of a rise in one tank's level, that shows in another by the end of the cover


class PowerCut:
    """Every pump stands, and each scheduled valve or pipe stays as it is. Any thread may ask."""

    def __init__(self, site: Site) -> None:
        self._site, tanks = site, site.network.tanks
        room_m = {
            tank.id: (_ROOM * tank.height_m, 0.0)
            for tank, band in zip(tanks, site.tanks, strict=True)
            if not band.may_empty
        }
        commanded = (*(pump.id for pump in site.network.pumps), *site.links)
        setup = Setup(commanded, 3600, zones=site.setup.zones, regulated=site.setup.regulated)
        setup = replace(setup, room_m=room_m, checks_commands=False)
        self._simulator, self._lock = Simulator(site.network, setup), threading.Lock()
        self._floors_m = np.array([t.min_level_m if t.id in room_m else -np.inf for t in tanks])
        bands = [(band.min_level_m, band.final_level_m, band.max_level_m) for band in site.tanks]
        self._bottoms_m, finals_m, self._tops_m = np.reshape(bands, (-1, 3)).T
        inset_m = (self._tops_m - self._bottoms_m) / 10
        self._usual_m = np.clip(finals_m, self._bottoms_m + inset_m, self._tops_m - inset_m)
        self._areas_m2 = np.array([max(tank.mean_area_m2, 1e-9) for tank in tanks])

    def least_hours(self, periods: Sequence[Period], starts_m: Floats, commands: Floats) -> float:
        """Until the first tank is empty, at the worst of the periods' starts."""
        least_s, floors_m = MOST_HOURS * 3600, self._floors_m
        for k in np.argsort(starts_m @ self._areas_m2).tolist():  # a short cover shortens the rest
            ahead = _ahead(periods, k, least_s, 3600)
            levels_m = self._run(ahead, starts_m[k], commands[k, len(self._site.pumps) :]).levels_m
            times_s = np.cumsum([0, *(period.duration_s for period in ahead)])
            above_m = np.vstack([starts_m[k], levels_m]) - floors_m
            for n in np.flatnonzero((above_m < 0).any(axis=0)).tolist():
                row = int((above_m[:, n] < 0).argmax())
                span = [row, max(row - 1, 0)]
                least_s = min(least_s, float(np.interp(0, above_m[span, n], times_s[span])))
            if least_s < 1:
                break
        return least_s / 3600

    def floors_m(self, periods: Sequence[Period], hours: float) -> Floats:
        """By period and tank: levels at its end from which no tank empties for so long.

        They hold whether the scheduled links are all open or all shut.
        """
        service, pumps = tank_service(self._site), len(self._site.pumps)
        cuts = [
            _ahead(periods, k + 1, _SPARE * hours * 3600, _HYDRAULIC_STEP_S)
            for k in range(len(periods))
        ]
        floors_m = []
        for links in map(np.array, {tuple(service.calls[pumps:]), tuple(service.rests[pumps:])}):
            sharing = self._sharing(cuts[0], links)
            floors_m.append([self._least_levels_m(ahead, links, sharing) for ahead in cuts])
        return np.asarray(np.max(floors_m, axis=0))

    def _least_levels_m(self, ahead: list[Period], links: Floats, sharing: Bools) -> Floats:
        """Each set of tanks is moved along a line, from the bottom of its bands (−1) through its
        usual levels (0) to the top (1), to where the first of them just lasts: regula falsi.
        """

        def levels_m(along: Floats) -> Floats:
            ends_m = np.where(along > 0, self._tops_m, self._bottoms_m)
            return np.asarray(self._usual_m + np.abs(along) * (ends_m - self._usual_m))

        def spare_m(along: Floats) -> Floats:
            left_m = self._lowest_m(ahead, levels_m(along), links) - self._floors_m
            return np.asarray(np.where(sharing, left_m.clip(max=1e3), np.inf).min(axis=1))

        low, high = -np.ones(len(sharing)), np.ones(len(sharing))
        if (is_free := (at_low := spare_m(low)) >= 0).all():
            return np.full(len(sharing), -np.inf)
        at_high, tried = spare_m(high), np.zeros(len(sharing))
        for _ in range(_MOST_ROUNDS):
            lasts = (at := spare_m(tried)) >= 0
            low, at_low = np.where(lasts, (low, at_low), (tried, at))
            high, at_high = np.where(lasts, (tried, at), (high, at_high))
            if (is_free | (at_high < 3 * _CLOSE_M)).all():
                break
            share = (_CLOSE_M - at_low) / np.maximum(at_high - at_low, 1e-9)
            tried = low + share.clip(0, 1) * (high - low)
        return np.where(is_free, -np.inf, levels_m(high))

    def _sharing(self, ahead: list[Period], links: Floats) -> Bools:
        """By tank and tank: they float on the same mains, and so last or fail together."""
        rises_m = np.diag(np.maximum(self._tops_m - self._usual_m, 1e-3))
        usual_m = self._lowest_m(ahead, self._usual_m, links)
        gains_m = [
            self._lowest_m(ahead, self._usual_m + rise_m, links) - usual_m for rise_m in rises_m
        ]
        felt = np.array(gains_m) > _SHARES * rises_m.diagonal()[:, None]
        joined = 1.0 * (felt | felt.T | np.eye(len(felt), dtype=bool))
        return np.asarray(np.linalg.matrix_power(joined, len(felt)) > 0)

    def _lowest_m(self, ahead: list[Period], levels_m: Floats, links: Floats) -> Floats:
        return np.asarray(self._run(ahead, levels_m, links).lowest_levels_m.min(axis=0))

    def _run(self, ahead: list[Period], levels_m: Floats, links: Floats) -> Outcome:
        row = np.append(np.zeros(len(self._site.network.pumps)), links)
        with self._lock:
            return self._simulator.run(ahead, np.tile(row, (len(ahead), 1)), State(levels_m))


@lru_cache(maxsize=2)
def power_cut(site: Site) -> PowerCut:
    return PowerCut(site)


def cover_hours(site: Site, problem: Problem, commands: Floats, ends_m: Floats) -> float:
    """The least over a schedule's steps. `ends_m` are the levels at the end of each."""
    starts_m = np.vstack([problem.start(site).levels_m, ends_m[:-1]])
    return power_cut(site).least_hours(problem.periods, starts_m, commands)


def with_cover_floors(site: Site, problem: Problem) -> Problem:
    """With the levels that `site.cover_hours` needs, if that is set."""
    if not (hours := site.config.site.cover_hours) or not site.tanks:
        return problem
    floors_m = tuple(map(tuple, power_cut(site).floors_m(problem.periods, hours).tolist()))
    return replace(problem, circumstances=replace(problem.circumstances, cover_m=floors_m))


def _ahead(periods: Sequence[Period], first: int, seconds: float, step_s: int) -> list[Period]:
    """So long from a period's start. Past the last, demand is as it was a day before."""
    ends_s = np.cumsum([period.duration_s for period in periods])
    begins_s = int(ends_s[first - 1]) if first else 0
    last, ahead = periods[min(first, len(periods) - 1)], []
    origin_s = last.model_time_s + last.duration_s * (first == len(periods))
    for into_s in range(0, math.ceil(seconds), 3600):
        time_s = begins_s + into_s
        time_s -= DAY_S * (time_s >= ends_s[-1] and time_s >= DAY_S)
        like = periods[min(int(np.searchsorted(ends_s, time_s, "right")), len(periods) - 1)]
        held = tuple((link, state) for link, state in like.held if not math.isnan(state))
        duration_s = min(3600, math.ceil(seconds) - into_s)
        ahead.append(
            Period(origin_s + into_s, duration_s, like.demand_factors, step_s, held, like.draws)
        )
    return ahead
