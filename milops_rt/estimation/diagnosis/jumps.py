"""A level that moves further between two readings than water can: offset, rescaled or swapped."""

import math
from datetime import datetime

import numpy as np

from milops_rt.estimation.diagnosis.suspects import Suspect, length, meter_name
from milops_rt.estimation.levels import Levels
from milops_rt.estimation.state import Estimate, Track
from milops_rt.network.model import Tank
from milops_rt.site.model import Site
from milops_rt.site.service import tank_service

_NOISE = 0.03  # of a tank's height
_FLOWS_MAY_EXCEED = 1.5  # what all the links together add to a tank, and its fastest rise or fall
_AGREES_FOR_S = 2 * 3600
_UNITS = {3.2808: "feet for metres", 0.3048: "metres for feet", 10: "ten times", 0.1: "a tenth"}
_REMEDY = (
    "It is not steered by until it is put right, or an `auto` order for the tank vouches for it"
)


class JumpWatch:
    """Compares each raw reading with the model, so that a step shows in the difference."""

    def __init__(self, site: Site, estimate: Estimate, levels: Levels) -> None:
        self._site, self._estimate, self._levels = site, estimate, levels
        self._tanks = {tank.id: tank for tank in site.network.tanks}
        flows_m3s = np.abs(tank_service(site).inflows_m3s).sum(axis=0).tolist()
        self._flows_m3s = dict(zip(self._tanks, flows_m3s, strict=True))

    def is_unconfirmed(self, name: str, level_m: float, time: datetime) -> bool:
        """Take a reading in. It is a step, which too few readings have yet agreed with."""
        track, tank = self._estimate.tracks.get(name), self._tanks[name]
        needed = self._site.config.control.jump_readings
        if track is None or needed == 1 or track.still_m == math.inf:
            return False
        if track.raw_at and time <= track.raw_at:  # a message delivered twice is one reading
            return bool(track.steps_m)
        gap_s = (time - (track.raw_at or track.measured_at)).total_seconds()
        track.raw_m, track.raw_at = level_m, time
        offset_m = level_m - self._levels.expected_m(name, time)
        rate_m_s = max(self._flows_m3s[name] / max(tank.mean_area_m2, 1e-9), abs(track.rate_m_s))
        reach_m = _NOISE * tank.height_m + _FLOWS_MAY_EXCEED * max(rate_m_s * gap_s, track.stride_m)
        if abs(offset_m - track.raw_offset_m) <= reach_m or track.frozen_at:
            track.steps_m.clear()
            track.raw_offset_m = offset_m if track.doubted_at else 0.0
        else:
            track.steps_m.append(offset_m - track.raw_offset_m)
        if abs(offset_m) > _NOISE * tank.height_m:
            track.differed_at = time
        return 0 < len(track.steps_m) < needed

    def review(self, suspects: list[Suspect], now: datetime) -> tuple[list[Suspect], list[str]]:
        """The levels that have jumped, and the suspected ones that have come back."""
        config, jumped, back = self._site.config.control, [], []
        errors_m = {tank: m for suspect in suspects for tank, m in suspect.level_errors_m.items()}
        by_jumps = {suspect.subject for suspect in suspects if suspect.kind == "jumped"}
        for name, track in self._estimate.tracks.items():
            steps_m, since = track.steps_m, track.raw_at or now
            stands = (
                now - since
            ).total_seconds() >= config.max_age_s / 4  # as an on-change tag does
            if (
                name in by_jumps
                and (since - (track.differed_at or since)).total_seconds() > _AGREES_FOR_S
            ):
                back.append(name)
            if len(steps_m) < config.jump_readings and not (
                steps_m and stands and self._levels.reports_on_change(name)
            ):
                continue
            was_m, step_m = track.raw_offset_m, steps_m[-1]
            is_water = abs(step_m - steps_m[0]) > abs(steps_m[0]) / 2  # it went on moving
            track.steps_m, track.raw_offset_m = [], was_m + step_m
            if is_water:
                continue
            if name not in errors_m:
                jumped.append(self._suspect(self._tanks[name], track, step_m, now))
            elif min(abs(was_m + step_m), abs(errors_m[name] + step_m)) < abs(step_m) / 2:
                back.append(name)
        return jumped, back

    def _suspect(self, tank: Tank, track: Track, step_m: float, now: datetime) -> Suspect:
        units, true_m = self._site.network.units, track.raw_m - step_m
        others = [
            name
            for name, other in self._estimate.tracks.items()
            if name != tank.id
            and abs(other.raw_m - true_m) + abs(track.raw_m - other.model_m) < abs(step_m) / 4
        ]
        ratio = track.raw_m / true_m if true_m > 0 else 0.0
        scales = _UNITS | {100 * units.length_m / tank.height_m: "percent for a level"}
        scale = [words for factor, words in scales.items() if abs(ratio / factor - 1) < 0.04]
        cause = "its zero or its scale has changed, and the readings cannot yet tell which"
        if others:
            cause = f"its tag seems to be swapped with that of tank {others[0]}"
        elif scale:
            cause = f"it seems to be rescaled, to {scale[0]}"
        far = (
            length(units, step_m) if abs(step_m) <= tank.height_m else "more than the tank's height"
        )
        message = f"{meter_name('level', tank.id)} has jumped by {far}: {cause}. {_REMEDY}"
        since_s = now.timestamp() - self._site.config.control.max_age_s
        return Suspect("jumped", "level", tank.id, since_s, step_m, message)
