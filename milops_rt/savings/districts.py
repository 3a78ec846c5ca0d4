"""The parts of a network whose demand the tanks tell apart, and a plant that follows it."""

from collections.abc import Mapping
from dataclasses import replace
from datetime import datetime

import numpy as np

from milops_rt.arrays import Floats
from milops_rt.estimation.calibration.groups import demand_groups
from milops_rt.simulation.conditions import Conditions
from milops_rt.site.model import Site, Zone

_SHARED_SPREAD, _OWN_SPREAD = 0.3, 0.12  # of the districts' factors about what is expected
_LEVEL_ERROR_M, _LEVEL_ERROR = 0.01, 0.003  # a sensor's, and the model's as a share of the height
_METER_ERROR = 0.01
_MOST_FACTOR = 4.0
HOUR_S = 3600


def by_district(site: Site) -> Site:
    """With a zone for each of the estimator's groups of demand. None straddles a meter's zone."""
    zones = tuple(Zone(group.name, group.junctions) for group in demand_groups(site))
    setup = replace(site.setup, zones=tuple(zone.junctions for zone in zones))
    return replace(site, zones=zones, setup=setup)


def behind_meters(site: Site, districts: Site) -> dict[str, Floats]:
    """For each of the site's demand meters, 1 for the districts that it counts, else 0.

    As in every array by zone, the last place is for junctions in none.
    """
    found = {"total": np.ones(len(districts.zones) + 1)}
    for zone in site.zones:
        inside = [district.junctions <= zone.junctions for district in districts.zones]
        found[zone.name] = np.array([*inside, False], dtype=float)
    return found


class DistrictDemand(Conditions):
    """`factors` has a row for each hour from `start`."""

    def __init__(self, districts: Site, start: datetime, factors: Floats) -> None:
        super().__init__(districts)
        self._start, self.factors = start, factors

    def demand_factors(self, start: datetime, duration_s: int) -> Floats:
        hour = int((start - self._start).total_seconds() + duration_s / 2) // HOUR_S
        return np.asarray(self.factors[min(max(hour, 0), len(self.factors) - 1)])


class Balance:
    """Regularised least squares in the districts' factors, about those that are `expected`.

    `slopes_m` is [tank, district]: how the levels at the hour's end move with each factor.
    """

    def __init__(
        self,
        site: Site,
        expected: Floats,
        slopes_m: Floats,
        measured_m: Floats,
        meters: Mapping[str, tuple[Floats, float]],
        carried_m: Floats,
    ) -> None:
        """Each meter has the file's flow through it from each district, and its mean reading.
        `carried_m` is how far the model's levels were above the record as the hour began."""
        self._expected, self._measured_m, self._carried_m = expected, measured_m, carried_m
        self._known = ~np.isnan(measured_m)
        read = [(shares, flow) for shares, flow in meters.values() if flow >= 0 and shares.any()]
        self._excess_m3s = np.array([flow - shares @ expected for shares, flow in read])
        heights_m = np.array([tank.height_m for tank in site.network.tanks])[self._known]
        errors = [*(_LEVEL_ERROR_M + _LEVEL_ERROR * heights_m)]
        errors += [_METER_ERROR * shares.sum() for shares, _ in read]
        slopes = np.vstack([slopes_m[self._known], *(shares for shares, _ in read)])
        prior = _SHARED_SPREAD**2 + _OWN_SPREAD**2 * np.eye(len(expected))
        self._weights = np.linalg.inv(slopes @ prior @ slopes.T + np.diag(np.square(errors)))
        self._gain = prior @ slopes.T @ self._weights

    def misfit(self, levels_m: Floats) -> float:
        """What no likely demand explains of a run with the expected factors: about 1 for each
        level and meter if the run's switching was right. An error from earlier hours is left out,
        or running time would be invented to make up for it."""
        residuals = self._residuals(levels_m - self._carried_m)
        return float(residuals @ self._weights @ residuals)

    def factors(self, levels_m: Floats) -> Floats:
        factors = self._expected + self._gain @ self._residuals(levels_m)
        return np.asarray(factors.clip(0.0, _MOST_FACTOR).round(6))

    def _residuals(self, levels_m: Floats) -> Floats:
        return np.append((self._measured_m - levels_m)[self._known], self._excess_m3s)
