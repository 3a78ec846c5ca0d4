from dataclasses import replace

import numpy as np

from milops_rt.network.outcome import Period
from milops_rt.network.simulator import Simulator


def test_a_run_goes_on_from_the_commands_in_force_even_if_epanet_warns_of_them(two_pumps):
    site, starts = two_pumps(), []
    simulator, after = Simulator(site.network, site.setup), np.array([[1.0, 1.0]])
    fresh = simulator.run([Period(0, 60)], after, site.initial_state)
    start, simulator._start = simulator._start, lambda *given: starts.append(start(*given))
    too_slow = replace(site.initial_state, commands=np.array([0.1, np.nan]))
    going_on = simulator.run([Period(0, 60)], after, too_slow)
    assert len(starts) == 1
    assert np.allclose(going_on.pumped_m3, fresh.pumped_m3, rtol=1e-3)
