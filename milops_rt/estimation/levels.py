"""Where each tank stands: measured, estimated from the model, or unknown."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from datetime import datetime, timedelta

import numpy as np

from milops_rt.arrays import Floats
from milops_rt.estimation.state import Estimate, Track
from milops_rt.limits.margins import estimate_doubt_m
from milops_rt.network.model import Tank
from milops_rt.site.model import Site
from milops_rt.telemetry.checks import Telemetry
from milops_rt.telemetry.orders import Overrides
from milops_rt.telemetry.readings import Sample

_LEAST_FROZEN = timedelta(minutes=15)
_HISTORY, _HISTORY_SPACING = timedelta(hours=24), timedelta(minutes=5)
_LEAST_FLICKER_M, _MOST_FLICKER = 0.003, 0.005  # the latter of a tank's height
_SURE_MOVE, _SOONEST_FROZEN = 3.0, 0.2  # times the usual errors; of `frozen_percent`'s default
_AT_TOP_M = 0.002
_FULL = 0.02  # of a tank's height, below its top or above its floor


@dataclass(frozen=True)
class Level:
    level_m: float
    time: datetime
    estimated: bool


class Levels:
    def __init__(
        self, site: Site, estimate: Estimate, telemetry: Telemetry, orders: Overrides
    ) -> None:
        self._orders, self._bands = orders, {band.id: band for band in site.tanks}
        self._estimate, self._telemetry, self._tanks = estimate, telemetry, site.network.tanks
        self._may_fill = {tank.id for tank in site.tanks if tank.may_fill}
        config, known = site.config.control, {tank.id for tank in self._tanks}
        self._frozen_share = config.frozen_percent / 100
        self._max_age = timedelta(seconds=config.max_age_s)
        self._max_estimate = timedelta(minutes=config.max_estimate_minutes)
        estimate.tracks = {tank: track for tank, track in estimate.tracks.items() if tank in known}
        estimate.level_history = {tank: estimate.level_history.get(tank, []) for tank in known}

    @property
    def longest_unmeasured(self) -> timedelta:
        return self._max_age + self._max_estimate

    def modelled_m(self) -> Floats:
        """Where a simulation starts. A tank never measured stands at the file's level."""
        tracks = self._estimate.tracks
        return np.array(
            [
                min(max(tracks[tank.id].model_m, tank.min_level_m), tank.max_level_m)
                if tank.id in tracks
                else tank.initial_level_m
                for tank in self._tanks
            ]
        )

    def move(self, changes_m: Floats, rates_m_s: Floats) -> None:
        for tank, change_m, rate_m_s in zip(self._tanks, changes_m, rates_m_s, strict=True):
            if track := self._estimate.tracks.get(tank.id):
                track.model_m += float(change_m)
                track.rate_m_s = float(rate_m_s)

    def expected_m(self, tank: str, time: datetime) -> float:
        """What a sound sensor would read at a time near the model's."""
        track, lag = self._estimate.tracks[tank], time - (self._estimate.time or time)
        return _best_m(track) + track.rate_m_s * min(lag, self._max_age).total_seconds()

    def reports_on_change(self, tank: str) -> bool:
        return self._telemetry.tags["level", tank].on_change

    def doubt(self, errors_m: Mapping[str, float], jumped: Collection[str], now: datetime) -> None:
        """Steer by the model in place of these levels, which read so much too high, and no others.

        The model has followed a reading that drifted, but not one that has just `jumped`.
        """
        for name, track in self._estimate.tracks.items():
            if name in errors_m and not track.doubted_at:
                followed_m = 0.0 if name in jumped else errors_m[name]
                track.model_m, track.offset_m = _best_m(track) - followed_m, 0.0
                track.raw_offset_m, track.variance_m2 = errors_m[name], (followed_m / 2) ** 2
                track.doubted_at = track.changed_at = track.differed_at = now
                track.still_m = track.measured_m
            elif name not in errors_m and track.doubted_at:
                track.doubted_at, track.still_m, track.raw_offset_m = None, math.inf, 0.0
                track.model_m = track.raw_m if track.raw_at else track.measured_m

    def absorb(self, now: datetime, step_errors_m: Floats) -> None:
        """Correct the model, which must have run up to about now, with the new measurements.

        `step_errors_m` are the usual errors of the levels that it predicts a step ahead.
        """
        self._telemetry.confirm_standing_jumps(now)
        out = self._orders.tanks_out(now)
        for tank, error_m in zip(self._tanks, step_errors_m.tolist(), strict=True):
            if tank.id in out:
                self._set_aside(tank, now)
                if sample := self._telemetry.current("level", tank.id, now):
                    self._remember(tank.id, sample)
            elif sample := self._telemetry.current("level", tank.id, now):
                track = self._estimate.tracks.setdefault(
                    tank.id, Track(sample.value, sample.value, sample.time, sample.time)
                )
                track.still_m = track.measured_m if track.still_m is None else track.still_m
                if track.doubted_at:
                    track.measured_m, track.measured_at = sample.value, sample.time
                elif (sample.value, sample.time) != (track.measured_m, track.measured_at):
                    self._correct(tank, track, sample, error_m, now)
                self._remember(tank.id, sample)
        self._give_up_waiting(now)

    def known(self, now: datetime) -> dict[str, Level]:
        """Measurements where they are good, else estimates while those may be used."""
        levels, out = {}, self._orders.tanks_out(now)
        for tank in self._tanks:
            track = self._estimate.tracks.get(tank.id)
            sample = self._telemetry.current("level", tank.id, now)
            if tank.id in out:
                level_m = track.model_m if track else tank.initial_level_m
                levels[tank.id] = Level(level_m, now, estimated=True)
            elif sample and not (track and _is_not_believed(tank, track, sample)):
                levels[tank.id] = Level(sample.value, sample.time, estimated=False)
            elif track and self._may_estimate(tank.id, track, now):
                levels[tank.id] = Level(_best_m(track), now, estimated=True)
        return levels

    def missing(self, now: datetime) -> list[str]:
        known = self.known(now)
        return [tank.id for tank in self._tanks if tank.id not in known]

    @property
    def all_tracked(self) -> bool:
        return len(self._estimate.tracks) == len(self._tanks)

    def unmeasured(self, now: datetime) -> dict[int, Track]:
        """The tanks in service whose level is stale, frozen or doubted, by index."""
        tracks, out = self._estimate.tracks, self._orders.tanks_out(now)
        return {
            n: tracks[tank.id]
            for n, tank in enumerate(self._tanks)
            if tank.id in tracks and tank.id not in out and self.estimated_since(tank.id, now)
        }

    def doubts_m(self, now: datetime) -> Floats:
        """By tank: the further margin that an estimated level needs. A lost one is not planned."""
        doubts_m = np.zeros(len(self._tanks))
        for n, track in self.unmeasured(now).items():
            tank = self._tanks[n]
            if self._may_estimate(tank.id, track, now):
                hours = self._unsupported(tank.id, track, now).total_seconds() / 3600
                doubts_m[n] = estimate_doubt_m(tank, hours, track.variance_m2**0.5)
        return doubts_m

    def best_m(self) -> Floats:
        """Every level at the model's time. Call only when all are tracked."""
        return np.array([_best_m(self._estimate.tracks[tank.id]) for tank in self._tanks])

    def estimated_since(self, tank: str, now: datetime) -> datetime | None:
        track = self._estimate.tracks[tank]
        stale_at = track.measured_at + self._max_age
        if since := track.doubted_at or track.frozen_at:
            return min(since, stale_at)
        return stale_at if now > stale_at else None

    def frozen(self) -> list[str]:
        return [tank for tank, track in self._estimate.tracks.items() if track.frozen_at]

    def _unsupported(self, tank: str, track: Track, now: datetime) -> timedelta:
        """How long the model alone has stood in."""
        since = self.estimated_since(tank, now) or now
        return now - (since if track.lost else max(since, track.supported_at or since))

    def _may_estimate(self, tank: str, track: Track, now: datetime) -> bool:
        return self._unsupported(tank, track, now) < self._max_estimate

    def _give_up_waiting(self, now: datetime) -> None:
        """A sensor that is dead from the start must not keep the whole site waiting."""
        estimate = self._estimate
        partly = estimate.tracks and not self.all_tracked
        estimate.waiting_since = (estimate.waiting_since or now) if partly else None
        if estimate.waiting_since and now - estimate.waiting_since > self._max_age:
            long_ago = now - self.longest_unmeasured
            for tank in self._tanks:
                middle_m, spread_m = tank.min_level_m + tank.height_m / 2, tank.height_m / 3
                lost = Track(middle_m, middle_m, long_ago, now, variance_m2=spread_m**2, lost=True)
                estimate.tracks.setdefault(tank.id, lost)

    def _set_aside(self, tank: Tank, now: datetime) -> None:
        """A tank out of service may be drained. The model keeps it shut, and inside its band."""
        band, level_m = self._bands[tank.id], tank.initial_level_m
        track = self._estimate.tracks.setdefault(tank.id, Track(level_m, level_m, now, now))
        inset_m = (band.max_level_m - band.min_level_m) / 4
        inside_m = max(_best_m(track), band.min_level_m + inset_m)
        track.model_m = min(inside_m, band.max_level_m - inset_m)
        track.offset_m, track.frozen_at, track.changed_at = 0.0, None, now
        track.still_m = math.inf
        if self._estimate.ledger:
            self._estimate.ledger.estimated.add(tank.id)

    def _correct(
        self, tank: Tank, track: Track, sample: Sample, error_m: float, now: datetime
    ) -> None:
        lag_s = ((self._estimate.time or now) - sample.time).total_seconds()
        offset_m = sample.value - (track.model_m - track.rate_m_s * lag_s)
        if self._stands_full(tank, track, sample):
            offset_m = 0.0
        if change_m := abs(sample.value - track.measured_m):
            track.digit_m = min(track.digit_m or change_m, change_m)
        if _has_moved(tank, track, sample):
            if ledger := self._estimate.ledger:
                ledger.corrections_m[tank.id] = ledger.corrections_m.get(tank.id, 0.0) + offset_m
                if self.estimated_since(tank.id, sample.time):
                    ledger.estimated.add(tank.id)
            if not (track.frozen_at or self.estimated_since(tank.id, sample.time)):
                track.stride_m += (change_m - track.stride_m) / 10
            track.model_m, track.still_m = track.model_m + offset_m, sample.value
            track.changed_at, track.frozen_at, offset_m = sample.time, None, 0.0
            track.variance_m2, track.supported_at, track.lost = 0.0, None, False
        elif abs(offset_m) > self._frozen_m(tank, track, error_m):
            is_empty = sample.value < tank.min_level_m + _FULL * tank.height_m
            if sample.time - track.changed_at >= _LEAST_FROZEN and not is_empty:
                track.frozen_at = track.frozen_at or sample.time
        elif tank.id in self._may_fill and sample.value > tank.max_level_m - _FULL * tank.height_m:
            track.frozen_at = None  # standing full, as the model now agrees
        track.measured_m, track.measured_at, track.offset_m = sample.value, sample.time, offset_m

    def _frozen_m(self, tank: Tank, track: Track, error_m: float) -> float:
        """How far the model must move while a reading stands. It is less where both are precise.

        The model's error grows with time, but so does the strangeness of a level that never stirs.
        """
        sure = _SURE_MOVE * max(track.stride_m, error_m) / (0.05 * tank.height_m)
        return self._frozen_share * tank.height_m * min(max(sure, _SOONEST_FROZEN), 1.0)

    def _stands_full(self, tank: Tank, track: Track, sample: Sample) -> bool:
        """Else the model would refill the tank after every reading that noise puts a little low."""
        return (
            tank.id in self._may_fill
            and track.model_m > tank.max_level_m - _AT_TOP_M
            and abs(sample.value - tank.max_level_m) < _FULL / 2 * tank.height_m
        )

    def _remember(self, tank: str, sample: Sample) -> None:
        history = self._estimate.level_history[tank]
        if not history or sample.time - history[-1][0] >= _HISTORY_SPACING:
            history[:] = [point for point in history if sample.time - point[0] <= _HISTORY]
            history.append((sample.time, sample.value))


def _has_moved(tank: Tank, track: Track, sample: Sample) -> bool:
    """By more than its last digit either way, which flickers even on a sensor that has stuck."""
    flicker_m = min(2.1 * (track.digit_m or math.inf), _MOST_FLICKER * tank.height_m)
    return abs(sample.value - (track.still_m or 0.0)) > max(flicker_m, _LEAST_FLICKER_M)


def _is_not_believed(tank: Tank, track: Track, sample: Sample) -> bool:
    return bool(track.doubted_at or (track.frozen_at and not _has_moved(tank, track, sample)))


def _best_m(track: Track) -> float:
    return track.model_m + (0.0 if track.frozen_at else track.offset_m)
