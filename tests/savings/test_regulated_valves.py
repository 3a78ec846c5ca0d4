"""A valve whose setting the plan chooses: in a history, in the store and in advice."""

from collections import defaultdict
from datetime import timedelta

import numpy as np
import pytest

from milops_rt.estimation.calibration.fitting import calibrate
from milops_rt.estimation.calibration.observations import Observations
from milops_rt.guard.setpoints import Setpoint
from milops_rt.historian.history import observations
from milops_rt.savings.agreement import agreement
from milops_rt.savings.bookkeeping import advised_setpoints
from milops_rt.savings.retracing import retrace
from milops_rt.savings.stored_history import stored_history
from milops_rt.simulation.plant import Plant
from milops_rt.store.history import StoredDay
from tests.support.histories import START
from tests.support.rule_networks import BULK_SUPPLY

HOUR = timedelta(hours=1)
CHANGING = [4, 22, 6, 18, 25, 3, 15, 20] * 2


@pytest.fixture(scope="module")
def site(site_from_text):
    return site_from_text(BULK_SUPPLY, "valves.inlet.setting=[2, 25]")


def operated(site, settings, *, commanded=False, metered=False):
    """The history of an hour at each setting, with the pump running in every other hour."""
    plant, samples, sent = Plant(site, START), defaultdict(list), []
    for k, setting in enumerate(settings):
        span = (START + k * HOUR, START + (k + 1) * HOUR, "plan", "optimised")
        sent += [Setpoint("pump", "cheap", k % 2 == 0, 1.0, *span)]
        sent += [Setpoint("link", "inlet", True, setting, *span)]
    plant.apply(sent)
    while plant.time < START + len(settings) * HOUR:
        began_s, (level_m,) = plant.time.timestamp(), plant.levels_m
        plant.advance_to(plant.next_event())
        samples["level", "tank"].append((began_s, level_m))
        for r in plant.readings():
            if r.signal in ("demand", "pump_status") or (metered and r.signal == "link_flow"):
                samples[r.signal, r.subject].append((began_s, r.value))
    return stored_history(
        StoredDay(site, False, samples, sent * commanded, [], []), START, plant.time
    )


@pytest.mark.parametrize(
    "settings, known",
    [(CHANGING, {"commanded": True}), (CHANGING, {"metered": True}), ([10] * 8, {})],
    ids=["from its setpoints", "from its meter", "as in the file"],
)
def test_the_record_is_retraced_at_the_valves_real_setting(site, settings, known):
    retraced = retrace(site, operated(site, settings, **known))
    assert np.nanmax(np.abs(retraced.level_errors_m)) < 0.03
    assert agreement(retraced).water.value < 0.005


@pytest.mark.parametrize("metered", [True, False])
def test_a_changed_setting_is_not_taken_for_wear(site, metered):
    history = operated(site, CHANGING, metered=metered, commanded=True)
    seen = observations(history)
    if not metered:
        commands = {("valve_setting", "inlet"): history.settings["inlet"]}
        seen = Observations(seen.times_s, {**seen.values, **commands})
    found = calibrate(site, seen)
    assert [e.factor for e in found.estimates] == pytest.approx(
        [1] * len(found.estimates), abs=0.02
    )
    assert max(error.before for error in found.errors if error.signal == "level") < 0.01


def test_advice_keeps_the_valves_setting(site):
    step = {"start": START.isoformat(), "pumps": {}, "links": {}}
    step["links"]["inlet"] = {"open": True, "setting": 17.5}
    assert [s.command for s in advised_setpoints(site, [{"steps": [step]}], START)] == [17.5]
