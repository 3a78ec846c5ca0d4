"""The age that is carried along with a simulator, against EPANET's own run of the file."""

import os

import epanet
import numpy as np
import pytest

from milops_rt.files.json_state import from_json, to_json
from milops_rt.network.outcome import Period, Setup, State
from milops_rt.network.reading import parse_network
from milops_rt.network.simulator import Simulator
from milops_rt.network.water_age import SETTLES_S, AgeState, AgeTracer
from tests.support.networks import CASCADE, changed

HOURS = 120
AGED = changed(
    CASCADE,
    ("Duration 24:00", f"Duration {HOURS}:00\n Quality Timestep 0:05"),
    ("Units LPS", "Units LPS\n Quality Age"),
)


def plain_ages_h(path):
    """The mean of each tank's hourly ages over the last three days."""
    _, handle = epanet.EN_createproject()
    assert epanet.EN_open(handle, str(path), os.devnull, "")[0] < 100
    tanks = [epanet.EN_getnodeindex(handle, tank)[1] for tank in ("low", "high")]
    for call, *arguments in (("openH",), ("initH", 0), ("openQ",), ("initQ", 0)):
        getattr(epanet, f"EN_{call}")(handle, *arguments)
    ages_h, step_s = [], 1
    while step_s:
        epanet.EN_runH(handle)
        if epanet.EN_runQ(handle)[1] % 3600 == 0:
            ages_h.append([epanet.EN_getnodevalue(handle, tank, 12)[1] for tank in tanks])
        step_s = epanet.EN_nextH(handle)[1]
        epanet.EN_nextQ(handle)
    epanet.EN_closeQ(handle)
    epanet.EN_closeH(handle)
    epanet.EN_deleteproject(handle)
    return np.mean(ages_h[-72:], axis=0)


@pytest.mark.parametrize(("restart_hours", "error"), [(HOURS, 0.01), (12, 0.05)])
def test_it_agrees_with_epanet_and_goes_on_from_json(tmp_path, restart_hours, error):
    (path := tmp_path / "aged.inp").write_text(AGED)
    network, age, state = parse_network(CASCADE, "a.inp"), AgeState(), State(np.array([2.0, 2.0]))
    for first in range(0, HOURS, restart_hours):
        tracer = AgeTracer(Simulator(network, Setup((), 900)), age)
        for hour in range(first, first + restart_hours):
            start = state if hour == first else None
            outcome, _ = tracer.run(Period(hour % 24 * 3600, 3600), np.zeros(0), start)
            state = outcome.state_after(0)
        age = from_json(AgeState, to_json(AgeState, tracer.save()))
    assert [age.mean_h("low"), age.mean_h("high")] == pytest.approx(plain_ages_h(path), rel=error)


def test_the_mean_is_of_three_days_and_is_doubted_for_three_weeks():
    age = AgeState()
    age.note({"tank": 10.0}, 5 * 86400)
    age.note({"tank": 40.0}, 86400 + 3 * 3600)
    assert (age.mean_h("tank"), age.mean_h("tank", 1)) == pytest.approx((21.25, 40))
    assert "followed the plant for 6 days" in age.doubts()[0]
    age.note({"tank": 40.0}, SETTLES_S)
    assert not age.doubts() and len(age.past_h["tank"]) == 13
