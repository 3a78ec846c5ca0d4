from dataclasses import replace

import numpy as np
import pytest

from milops_rt.control.single_day import single_day_problem
from milops_rt.site.problem import PumpHistory, Uncertainty
from tests.support.two_zones import BANDS, NETWORK


@pytest.fixture
def in_closed_loop(site_from_text):
    """Makes the two-zone site, and a day's problem as a controller would pose it."""

    def make(*overrides, margin_m=0.05, starts=0, logged=None):
        site = site_from_text(NETWORK, *BANDS, "horizon.hours=24", *overrides)
        problem, _ = single_day_problem(site)
        past = PumpHistory(starts_ago_s=tuple(3600.0 * (n + 1) for n in range(starts)))
        return site, replace(
            problem,
            margins_m=np.full((len(problem.steps), 2), margin_m),
            histories={pump.id: past for pump in site.pumps},
            uncertainty=Uncertainty((0.0, 0.0), logged or {}),
        )

    return make
