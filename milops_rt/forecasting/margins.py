"""How far inside their bands the tanks should stay, given how wrong predictions have been."""

from collections import deque
from typing import Any

import numpy as np

from milops_rt.arrays import Floats
from milops_rt.site.model import Site
from milops_rt.site.timeline import DAY_S, HOUR_S

NEGLIGIBLE_M = 0.001
"""Errors up to this come from rounding, and earn no margin."""
MOST_OF_BAND = 0.25
RESERVE = 0.05
"""Of the height of a tank whose band reaches its floor, where a miss means no supply."""
_MEMORY_S = 7 * DAY_S
_HALF_LIFE_S = DAY_S
_REACTION_STEPS = 2
_FIRST_ERROR = 0.03  # of the band, in an hour: assumed at first, and fading over a day of measuring


def reserves_m(site: Site, margins_m: Floats) -> Floats:
    """By tank. Only a tank whose level is uncertain, so has a margin, needs one."""
    sizes_m = [
        RESERVE * tank.height_m * (limits.min_level_m <= tank.min_level_m)
        for tank, limits in zip(site.network.tanks, site.tanks, strict=True)
    ]
    return np.where(margins_m.any(axis=0), sizes_m, 0.0)


class Margins:
    """The controller plans again every step, so a margin has to cover one step's error.

    Later steps get that of two, which leaves the next plan room to correct the first.
    """

    def __init__(self, site: Site) -> None:
        self._site = site
        self._errors: deque[tuple[float, float, Floats]] = deque(maxlen=2048)
        """When each prediction ended, how long it ran, and its error in each tank."""
        self._area_m2 = sum(tank.mean_area_m2 for tank in site.network.tanks)
        bands_m = np.array([tank.max_level_m - tank.min_level_m for tank in site.tanks])
        self._most_m = MOST_OF_BAND * bands_m
        self._first_m = _FIRST_ERROR * bands_m * (site.step_s / HOUR_S) ** 0.5

    def observe(self, start_s: float, end_s: float, errors_m: Floats) -> None:
        if end_s > start_s and np.isfinite(errors_m).any():
            self._errors.append((end_s, end_s - start_s, np.array(errors_m, dtype=float)))
            while self._errors[0][0] < end_s - _MEMORY_S:
                self._errors.popleft()

    def margins_m(self, step_count: int, demand_error_m3s: float) -> Floats:
        """By step and tank. `demand_error_m3s` is the next hour's, as a root mean square."""
        from_demand_m = demand_error_m3s * min(self._site.step_s, HOUR_S) / max(self._area_m2, 1e-9)
        error_m = np.maximum(self.step_error_m(), from_demand_m)
        error_m = np.where(error_m > NEGLIGIBLE_M, error_m, 0.0)
        growth = np.sqrt(np.minimum(np.arange(1, step_count + 1), _REACTION_STEPS))
        margins_m = self._site.config.demand.margin_sigmas * growth[:, None] * error_m
        return np.asarray(np.minimum(margins_m, self._most_m))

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
