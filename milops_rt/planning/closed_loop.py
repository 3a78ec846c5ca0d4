"""What a plan weighs beyond its bill when the next one will follow within a step."""

from dataclasses import dataclass

import numpy as np

from milops_rt.arrays import Bools, Floats, Ints
from milops_rt.limits.judging import values_final_water
from milops_rt.limits.margins import Margins, rises_m_s
from milops_rt.network.districts import joined_by
from milops_rt.network.model import Network
from milops_rt.planning.simulators import Simulators
from milops_rt.site.model import Site
from milops_rt.site.problem import Problem
from milops_rt.site.service import tank_service

_PROMISED_S = 2 * 3600
_USUAL_STARTS = 2  # in 24 hours; each one more triples the price
_MOST_TRIPLINGS = 3
_LEAST_POWER = 0.1  # of the site's: a small pump's starts wear it just as much
WORTH = (0.85, 1.0, 1.25, 2.5)
"""Of the cost of pumping it: well above the final level, above it, below it, and well below."""
_WELL = 0.4  # of the depth from the final level down to the band, and at least a step's pumping
_DUTY_SPREAD = np.linspace(-0.1, 0.1, 5)
_PULL = 0.1  # of each zone's cost towards the whole network's
_TRICKLE = 0.05  # of the largest flow that a pump gives its tanks


@dataclass(frozen=True, eq=False)
class LiveTerms:
    """Prices are in currency."""

    margins: Margins
    start_prices: Floats
    """By scheduled pump, so that none is started for a gain that is only noise."""
    water: tuple[Floats, Floats] | None
    """By tier and tank: a level, and what each metre below it adds to the worth of the water that
    is left. None where final levels are required."""
    promised: Bools
    """What the last plan had on in the coming steps; no rows without one."""

    @classmethod
    def of(
        cls, site: Site, simulators: Simulators, problem: Problem, last: Floats | None
    ) -> "LiveTerms":
        """`last` is the last plan's commands at this problem's times."""
        promised = np.zeros((0, len(site.commanded)), dtype=bool)
        duties = np.full(len(site.network.pumps), 0.5)
        if last is None:  # with every pump on there is none to spare, so margins are widest
            last = np.tile(site.command_ranges[1], (len(problem.steps), 1))
        else:
            duties[site.pump_columns] = (last[:, : len(site.pumps)] > 0).mean(axis=0)
            promised = last[problem.offsets_s < _PROMISED_S] > 0
        return cls(
            Margins.live(site, simulators.extended, problem, last),
            _start_prices(site, problem, simulators.typical_power_kw),
            _water_value(site, problem, duties) if values_final_water(site, problem) else None,
            promised,
        )


def _start_prices(site: Site, problem: Problem, site_kw: float) -> Floats:
    """A pump with a `start_cost` of its own pays that instead."""
    own_kw = tank_service(site).added_kw[:, np.arange(len(site.pumps)), site.pump_columns]
    price_per_kwh = np.abs(problem.weighed_prices_per_kwh(site)).mean(axis=0)[site.pump_columns]
    hours = site.config.control.start_cost_minutes / 60
    starts = np.array([len(problem.history(pump.id).starts_ago_s) for pump in site.pumps])
    prices = hours * own_kw.max(axis=0, initial=_LEAST_POWER * site_kw) * price_per_kwh
    prices *= 3.0 ** (starts - _USUAL_STARTS).clip(0, _MOST_TRIPLINGS)
    return np.where([pump.start_cost > 0 for pump in site.pumps], 0.0, prices)


def _water_value(site: Site, problem: Problem, duties: Floats) -> tuple[Floats, Floats]:
    """`duties` is the share of the time for which each pump is needed.

    A final level that must be met turns every error in the forecast into pumping, at whatever price
    the hour has. A value does not: it buys the water back when that is cheap. The value rises the
    further a tank falls below its final level, so tanks do not drift down from day to day.
    """
    tanks, prices_per_kwh = site.network.tanks, problem.weighed_prices_per_kwh(site)
    areas_m2 = np.array([tank.mean_area_m2 for tank in tanks])
    # One more hour's pumping costs a pump the price of the dearest hours that it already needs.
    marginal = np.array(
        [
            np.quantile(prices, (duty + _DUTY_SPREAD).clip(0, 1)).mean()
            for prices, duty in zip(prices_per_kwh.T, duties, strict=True)
        ]
    )
    marginal = np.maximum(marginal, 0.1 * np.abs(prices_per_kwh).mean(axis=0))
    values_per_m3 = np.outer(WORTH, _cost_per_m3(site, marginal if marginal.any() else None))
    # A shortfall may have to be bought from the dearest source.
    bought = max([0.0, *(group.config.water_price_per_m3 for group in site.groups)])
    values_per_m3[2:] += bought * np.array(WORTH)[2:, None]
    final_m = np.array([tank.final_level_m for tank in site.tanks])
    depth_m = final_m - [tank.min_level_m for tank in site.tanks]
    # Steeper steps than a pump can resolve would make plans chase the exact level.
    well_m = np.maximum(_WELL * depth_m, site.step_s * rises_m_s(site).mean(axis=0).max(axis=0))
    knees_m = final_m + np.outer((1, 0, -1), well_m.clip(0))
    knees_m = np.vstack([[tank.max_level_m for tank in tanks], knees_m])
    return np.minimum(knees_m, knees_m[0]), np.diff(values_per_m3 * areas_m2, axis=0, prepend=0)


def _cost_per_m3(site: Site, prices_per_kwh: Floats | None) -> Floats:
    """By tank: the values that best make each pump's water worth what the pump pays for it."""
    network, pumps = site.network, len(site.pumps)
    service = tank_service(site)
    zones = _pressure_zones(network)
    members = np.eye(zones.max(initial=-1) + 1)[zones]
    flows_m3h = 3600 * service.added_m3s[:, :pumps].reshape(2 * pumps, len(zones)) @ members
    powers_kw = service.added_kw[:, :pumps].reshape(2 * pumps, len(network.pumps))
    costs = powers_kw.sum(axis=1) if prices_per_kwh is None else powers_kw @ prices_per_kwh
    sizes = flows_m3h.max(axis=1, initial=0.0)
    best = sizes.reshape(2, pumps).max(axis=0)
    lifts = (sizes > np.maximum(_TRICKLE * np.tile(best, 2), 0.1)) & (powers_kw.sum(axis=1) > 0)
    if not lifts.any():
        return np.zeros(len(zones))
    flows, costs = flows_m3h[lifts] / sizes[lifts, None], costs[lifts] / sizes[lifts]
    typical, pull = np.median(costs), _PULL * np.eye(flows.shape[1])
    fitted = np.linalg.lstsq(np.vstack([flows, pull]), np.append(costs, pull.sum(1) * typical))[0]
    return np.asarray(np.maximum(fitted, 0.1 * typical)[zones])


def _pressure_zones(network: Network) -> Ints:
    """A number for each tank, the same for those that plain pipes join."""
    zones = joined_by(network, (p for p in network.pipes if not p.check_valve and p.initial_state))
    return np.unique([zones[tank.id] for tank in network.tanks], return_inverse=True)[1]
