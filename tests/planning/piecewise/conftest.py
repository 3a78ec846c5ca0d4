from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

from milops_rt.site.problem import Problem, horizon_steps
from milops_rt.tariffs.prices import Prices

MIDNIGHT = datetime(2027, 1, 4, tzinfo=UTC)

# Two sources, two tanks (one with a volume curve), a loop, a check valve, a PRV that shares its
# zone with a tank, a throttle valve, a pipe to schedule, and a pump of each kind.
TOWN = """
[JUNCTIONS]
 hub    10  0
 east   10  12  day
 west   12  8   day
 gate   10  0
 lower  0   0
 quay   0   14  day
 well   5   0
[RESERVOIRS]
 river  10  tide
 spring 12
[TANKS]
 hill   45  3  0  6  14  0
 tower  25  2  0  5  10  0  cone
[PIPES]
 rising   hub    hill   600  250  {roughness}  2  Open
 to_east  hub    east   500  200  {roughness}  0  Open
 to_west  hub    west   700  150  {roughness}  0  Open
 ring     east   west   400  150  {roughness}  0  Open
 to_gate  west   gate   100  150  {roughness}  0  Open
 outflow  tower  quay   300  150  {roughness}  0  CV
 refill   east   tower  900  100  {roughness}  0  Open
 joins    well   east   200  200  {roughness}  0  Open
 unused   hub    quay   100  100  {roughness}  0  Closed
[PUMPS]
 main     river   hub   HEAD big
 booster  spring  well  HEAD small
[VALVES]
 reducer   gate   lower  150  PRV  27  0
 throttle  lower  quay   150  TCV  40  0
[CURVES]
 big    0   62
 big    25  56
 big    50  44
 big    80  15
 small  20  42
 cone   0   0
 cone   2   140
 cone   5   420
 eff    10  55
 eff    45  80
 eff    80  50
[ENERGY]
 Pump main Efficiency eff
[PATTERNS]
 day   0.6 0.8 1.3 1.5 1.2 0.7 0.9 1.1
 tide  1.0 1.05 0.95
[TIMES]
 Hydraulic Timestep 0:15
 Pattern Timestep   0:30
[OPTIONS]
 Units     LPS
 Headloss  {formula}
 Accuracy  0.00001
[END]
"""
ROUGHNESS = {"H-W": 110, "D-W": 0.5, "C-M": 0.012}


@pytest.fixture(scope="session")
def town(site_from_text):
    """Makes a four-hour site on TOWN; `edit` is an (old, new) pair for its text."""

    def make(*overrides, formula="H-W", edit=("", "")):
        text = TOWN.format(formula=formula, roughness=ROUGHNESS[formula]).replace(*edit)
        return site_from_text(
            text,
            "solver.formulation=piecewise",
            "horizon.hours=4",
            f"tariff.hourly={[0.1, 0.3, 0.3, 0.12] * 6}",
            "network.scheduled_links=['refill']",
            "pumps.main.speed=[0.8, 1.1]",
            *overrides,
        )

    return make


@pytest.fixture(scope="session")
def problem_of():
    """Makes a site's problem from an hour of the day; keywords are fields of the problem."""

    def make(site, hour=0, **fields):
        steps = horizon_steps(site, MIDNIGHT + timedelta(hours=hour))
        prices = Prices(site).actual([(step.start, step.duration_s) for step in steps])
        return Problem(steps, **{"state": site.initial_state, "prices_per_kwh": prices} | fields)

    return make


@pytest.fixture(scope="session")
def level_error_m():
    return lambda plan: np.abs(plan.predicted_levels_m - plan.outcome.levels_m).mean()
