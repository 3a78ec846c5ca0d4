"""Holding the model against measured pressures and flows, and a Kalman filter for a lost level.

The model carries the level forward, and it grows less certain by the errors that were measured
while the sensor worked. Pressures and flows that depend on the level pull it back. So do tanks
that float on the same mains, because the model then levels out as the plant does.
"""

import math
from collections.abc import Callable, Mapping
from datetime import datetime
from functools import cache

import numpy as np

from milops_rt.arrays import Floats
from milops_rt.estimation.levels import Levels
from milops_rt.estimation.online_model import OnlineModel, Stretch
from milops_rt.estimation.residuals import INTERVAL, Residuals
from milops_rt.estimation.state import Residual, Track
from milops_rt.forecasting.forecaster import Forecaster
from milops_rt.network.outcome import Snapshot
from milops_rt.site.model import Site
from milops_rt.telemetry.tags import TagKey

_ERRORS_LAST_S = 3 * 3600  # a zone's demand stays above or below its forecast for about this long
_LEAST_DRIFT = 0.005 / 3600  # of the tank's height, each second
_NUDGE = 0.05  # of the tank's height
_LEAST_WEIGHT = 12.0  # comparisons, before a tag's usual error counts as known
_LEAST_SPREAD = {"pressure": 0.05, "pump_flow": 1e-4, "link_flow": 1e-4}
_FLOATS_WITHIN_S = 86400
_LOST, _FOUND = 1 / 9, 1 / 12  # standard deviation, of the band


class LevelFilter:
    def __init__(self, site: Site, residuals: Residuals) -> None:
        self._site, self._residuals = site, residuals

    def update(
        self,
        tracks: Mapping[int, Track],
        levels_m: Floats,
        step_errors_m: Floats,
        evidence: Mapping[TagKey, Residual],
        solve: Callable[[Floats], Snapshot | None],
        now: datetime,
    ) -> None:
        """`tracks` are those of the estimated tanks, by index. `solve` takes every tank's level."""
        usual = solve(levels_m)
        for n, track in tracks.items():
            tank, band = self._site.network.tanks[n], self._site.tanks[n]
            seconds = (
                now - max(track.filtered_at or track.changed_at, track.changed_at)
            ).total_seconds()
            upwards = levels_m[n] < tank.min_level_m + tank.height_m / 2
            nudge_m = _NUDGE * max(tank.height_m, 0.1) * (1 if upwards else -1)
            nudged = solve(levels_m + nudge_m * (np.arange(len(levels_m)) == n))
            drift_m_s = max(step_errors_m[n] / self._site.step_s, _LEAST_DRIFT * tank.height_m)
            settling, floats = 0.0, False
            if usual and nudged:
                settling, floats = self._settling_per_s(n, tracks, usual, nudged, nudge_m)
            track.variance_m2 *= math.exp(-2 * settling * seconds)
            track.variance_m2 += 2 * drift_m_s**2 / (settling + 1 / _ERRORS_LAST_S) * seconds
            clues = self._clues(evidence, usual, nudged, nudge_m) if usual and nudged else []
            clues = [(off_m, spread_m) for off_m, spread_m in clues if spread_m < tank.height_m]
            if clues and seconds > 0:
                _correct(track, clues, seconds)
                track.model_m = min(max(track.model_m, tank.min_level_m), tank.max_level_m)
            track.filtered_at = now
            track.supported_at = now if clues or floats else track.supported_at
            most_m = (_FOUND if track.lost else _LOST) * (band.max_level_m - band.min_level_m)
            track.variance_m2 = min(track.variance_m2, (tank.height_m / 3) ** 2)
            track.lost = track.variance_m2 > most_m**2

    def _settling_per_s(
        self, n: int, hidden: Mapping[int, Track], usual: Snapshot, nudged: Snapshot, nudge_m: float
    ) -> tuple[float, bool]:
        """How fast an error in the level drains away, and whether it goes to measured tanks."""
        tanks = self._site.network.tanks
        flows = [(nudged.demands_m3s[t.id] - usual.demands_m3s[t.id]) / nudge_m for t in tanks]
        area_m2 = max(tanks[n].mean_area_m2, 1e-9)
        to_measured = sum(flow for m, flow in enumerate(flows) if m not in hidden)
        to_hidden = sum(flow for m, flow in enumerate(flows) if m in hidden and m != n)
        # A tank that is shut, full or empty, shows a step and no slope.
        settling = min(max(-(flows[n] + max(to_hidden, 0.0)) / area_m2, 0.0), 1 / 1800)
        return settling, to_measured / area_m2 > 1 / _FLOATS_WITHIN_S

    def _clues(
        self, evidence: Mapping[TagKey, Residual], usual: Snapshot, nudged: Snapshot, nudge_m: float
    ) -> list[tuple[float, float]]:
        """From each reading: how far off the level is, and the spread of that figure."""
        clues = []
        for key, residual in evidence.items():
            before, after = (self._residuals.modelled(key, s) for s in (usual, nudged))
            if (
                before is None
                or after is None
                or before == after
                or residual.weight < _LEAST_WEIGHT
            ):
                continue
            slope = (after - before) / nudge_m
            spread = max(residual.variance**0.5, _LEAST_SPREAD[key[0]])
            clues.append(((residual.latest - residual.mean) / slope, spread / abs(slope)))
        return clues


def _correct(track: Track, clues: list[tuple[float, float]], seconds: float) -> None:
    """Readings share their errors, with each other and over hours, so only the best one counts."""
    offs_m, spreads_m = np.array(clues).T
    off_m = float(np.average(offs_m, weights=spreads_m**-2))
    noise_m2 = float(spreads_m.min()) ** 2 * max(2 * _ERRORS_LAST_S / seconds, 1.0)
    gain = track.variance_m2 / (track.variance_m2 + noise_m2)
    track.model_m += gain * off_m
    track.variance_m2 *= 1 - gain


class CrossCheck:
    def __init__(
        self,
        site: Site,
        model: OnlineModel,
        levels: Levels,
        residuals: Residuals,
        forecaster: Forecaster,
    ) -> None:
        self._site, self._model, self._levels, self._residuals = site, model, levels, residuals
        self._forecaster, self._filter = forecaster, LevelFilter(site, residuals)

    def update(self, stretch: Stretch, now: datetime) -> None:
        """Call with the last stretch that the model ran, once the levels have been corrected."""
        known = not np.isnan(stretch.commands[: len(self._site.pumps)]).any()
        hidden, levels_m = self._levels.unmeasured(now), self._levels.modelled_m()
        readings = self._residuals.due(stretch.start, stretch.end) if known else {}

        @cache
        def solved(levels: tuple[float, ...]) -> Snapshot | None:
            return self._model.solve(stretch, np.array(levels)) if known else None

        def solve(at_m: Floats) -> Snapshot | None:
            return solved(tuple(at_m.tolist()))

        evidence = {}
        if readings and self._levels.all_tracked and (solution := solve(levels_m)):
            evidence = self._residuals.compare(readings, solution, learn=not hidden)
        waited = any(now - (t.filtered_at or t.changed_at) >= INTERVAL for t in hidden.values())
        if hidden and (evidence or waited):
            errors_m = self._forecaster.level_errors_m()
            self._filter.update(hidden, levels_m, errors_m, evidence, solve, now)
