"""How the plant differs from the controller's model.

Every draw depends on the seed and the time alone, so a baseline and a resumed replay meet the
same errors as the run they are compared with.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from functools import lru_cache

import numpy as np

from milops_rt.arrays import Floats
from milops_rt.network.model import DAY_S

_DEMAND, _NOISE, _WEAR, _OUTAGES = range(4)
_DEMAND_MEMORY_HOURS = 4
_OUTAGE_HOURS = (2.0, 8.0)
_YEAR_ONE = datetime(1, 1, 1, tzinfo=UTC)


@dataclass(frozen=True)
class Outage:
    pump: str
    start: datetime
    end: datetime


@dataclass(frozen=True)
class Imperfections:
    demand_error: float = 0.0
    """Standard deviation of each zone's hourly demand, as a fraction. An error lasts for hours."""
    sensor_noise_m: float = 0.0
    """Standard deviation of each level reading."""
    pump_wear: float = 0.0
    """Each pump has lost from half to all of this fraction of its head, at the same power."""
    outages_per_week: float = 0.0
    """Trips of a scheduled pump, without warning, for 2 to 8 hours."""
    outages: tuple[Outage, ...] = ()
    """Further outages, at given times."""
    seed: int = 0

    def demand_factors(self, moment: datetime, zones: int) -> Floats:
        if not self.demand_error:
            return np.ones(zones)
        errors = _demand_errors(self.seed, _seconds(moment) // 3600, zones)
        return np.maximum(1 + self.demand_error * errors, 0.0)

    def level_errors_m(self, moment: datetime, tanks: int) -> Floats:
        if not self.sensor_noise_m:
            return np.zeros(tanks)
        return _draws(self.seed, _NOISE, _seconds(moment)).normal(0, self.sensor_noise_m, tanks)

    def head_factors(self, pumps: int) -> Floats:
        return 1 - self.pump_wear * _draws(self.seed, _WEAR, 0).uniform(0.5, 1.0, pumps)

    def outages_near(self, moment: datetime, pumps: Sequence[str]) -> tuple[Outage, ...]:
        """At least those in force at `moment`, and those that begin within a day."""
        if not (self.outages_per_week and pumps):
            return self.outages
        today, rate = _seconds(moment) // DAY_S, self.outages_per_week / 7
        days = (today - 1, today, today + 1)
        return sum((_trips(self.seed, day, rate, tuple(pumps)) for day in days), self.outages)


def _seconds(moment: datetime) -> int:
    return int((moment - _YEAR_ONE).total_seconds())


def _draws(seed: int, stream: int, index: int) -> np.random.Generator:
    return np.random.default_rng([seed, stream, index])


@lru_cache(maxsize=256)
def _shocks(seed: int, hour: int, zones: int) -> Floats:
    return _draws(seed, _DEMAND, hour).standard_normal(zones)


@lru_cache(maxsize=256)
def _demand_errors(seed: int, hour: int, zones: int) -> Floats:
    """Fading sums of the last day's shocks, with unit variance."""
    weights = np.exp(-np.arange(24) / _DEMAND_MEMORY_HOURS)
    shocks = np.array([_shocks(seed, hour - age, zones) for age in range(len(weights))])
    return np.asarray(weights @ shocks / np.linalg.norm(weights))


@lru_cache(maxsize=16)
def _trips(seed: int, day: int, per_day: float, pumps: tuple[str, ...]) -> tuple[Outage, ...]:
    draws, trips = _draws(seed, _OUTAGES, day), []
    for _ in range(draws.poisson(per_day)):
        start = _YEAR_ONE + timedelta(days=day, minutes=int(draws.integers(1440)))
        length = timedelta(minutes=round(60 * draws.uniform(*_OUTAGE_HOURS)))
        trips.append(Outage(pumps[draws.integers(len(pumps))], start, start + length))
    return tuple(trips)
