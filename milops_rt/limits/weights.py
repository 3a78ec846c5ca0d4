"""Each limit's tolerance, and what a search pays for breaking it.

A price is in days' bills, for passing a limit by the whole of its own range for an hour: a tank's
height, a pump's run-out flow, or `RANGE_M` of pressure. So it means the same on any network and
step. Prices only steer a search. The plan that is returned is chosen strictly by `Rank`.
"""

import numpy as np

from milops_rt.arrays import Floats
from milops_rt.site.model import Site

# Tolerances are in the file's units.
LEVEL_TOLERANCE = 0.0015
PRESSURE_TOLERANCE = 0.005
TOUCHING = 0.0005  # EPANET holds a tank at its limit, so touching one hides a shortfall
INSIDE = 0.8  # the share of each tolerance that a search may use

RANGE_M = 20.0
SUPPLY = 10_000.0
"""Of an empty tank, a pressure, or a pump's flow."""
BAND = 250.0
FINAL = 100.0
"""Paid once, and not by the hour; as is the next."""
EXTRA_START = 500.0
TANK_MARGIN = 8.0
"""For all the tanks together. It is several times what the water in a margin costs to pump."""
NEAR_EDGE = 25.0
"""Times that, for a margin's last half in the first hour: the guard would soon step in."""
OTHER_MARGIN = 0.02
"""Of a pressure, a pump or a site rule. Its range is the margin itself."""


def per_metre(site: Site, price: float) -> Floats:
    """By tank."""
    return np.array([price / max(tank.height_m, 0.1) for tank in site.network.tanks])


def margins_per_metre(site: Site) -> Floats:
    """By tank. They share the price, half of it equally and half by volume."""
    volumes_m3 = np.array([tank.height_m * tank.mean_area_m2 + 1e-9 for tank in site.network.tanks])
    shares = (1 / max(len(volumes_m3), 1) + volumes_m3 / volumes_m3.sum()) / 2
    return np.asarray(shares * per_metre(site, TANK_MARGIN))
