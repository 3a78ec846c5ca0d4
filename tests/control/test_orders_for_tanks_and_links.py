import pytest

from milops_rt.control.controller import Controller
from milops_rt.errors import InputError
from milops_rt.planning.planner import Planner
from milops_rt.site.binding import load_site
from milops_rt.telemetry.orders import Override
from milops_rt.transports.channels import Channels
from milops_rt.transports.decoding.orders import parse_order
from milops_rt.transports.decoding.payloads import Rejected
from tests.support.control_rig import MIDNIGHT, Rig


@pytest.fixture(scope="module")
def site(net3_toml):
    return load_site(net3_toml, ["horizon.hours=4"])


def order(rig, topic, **document):
    channel = Channels(rig.site).channel(topic)
    rig.controller.order(parse_order(channel, document, rig.now, MIDNIGHT.tzinfo), rig.now)


def started(site, *silent):
    rig = Rig(site, Planner(site))
    for tank in site.network.tanks:
        if tank.id not in silent:
            rig.send("level", tank.id, tank.initial_level_m)
    return rig


def test_a_tank_out_of_service_needs_no_level_and_is_shut_only_for_its_window(site):
    rig = started(site, "2")
    order(rig, "tank/2/override", action="unavailable", minutes=120)
    assert rig.due()
    decision = rig.decide()
    start_m, levels_m = decision.plan.problem.state.levels_m[1], decision.plan.outcome.levels_m
    assert decision.state == "optimised" and not rig.alarms
    assert levels_m[:2, 1] == pytest.approx(start_m, abs=1e-3)
    assert abs(levels_m[2, 1] - start_m) > 0.01


def test_draining_a_tank_that_is_out_raises_no_alarm_until_it_is_back(site):
    rig = started(site)
    order(rig, "tank/2/override", action="unavailable", minutes=600)
    rig.decide()
    for _ in range(3):
        rig.wait(seconds=10).send("level", "2", 0.0)
    assert rig.due() is None and not rig.alarms
    order(rig, "tank/2/override", action="auto")
    assert rig.due() == "operator" and ("level_outside_band", "2") in rig.alarms


@pytest.mark.parametrize("action", ["open", "closed"])
def test_a_scheduled_link_is_commanded_as_ordered(site, action):
    rig = started(site)
    order(rig, "link/330/override", action=action, minutes=300)
    decision = rig.decide()
    assert (decision.plan.commands[:, -1] == (action == "open")).all()
    assert [s.on for s in decision.setpoints if s.subject == "330"] == [action == "open"]


def test_a_main_that_is_shut_on_site_is_shut_in_the_model_after_a_restart_too(site):
    rig = started(site)
    order(rig, "link/40/override", action="closed", minutes=300)  # tank 1's only main
    rig.decide()
    state, rig.controller = rig.controller.export_state(), Controller(site, rig.planner)
    rig.controller.restore_state(state)
    plan = rig.wait(minutes=10).decide().plan
    assert plan.outcome.levels_m[:, 0] == pytest.approx(site.network.tanks[0].initial_level_m, 1e-3)


def test_a_tank_behind_a_check_valve_is_shut_too(two_pumps_toml, site_from_text):
    text = two_pumps_toml.with_suffix(".inp").read_text()
    text = text.replace("[PIPES]", "[PIPES]\n back tank tee 100 200 100 0 CV")
    rig = started(site_from_text(text, "horizon.hours=3"))
    order(rig, "tank/tank/override", action="unavailable", minutes=60)
    plan = rig.decide().plan
    start_m, levels_m = plan.problem.state.levels_m[0], plan.outcome.levels_m[:, 0]
    assert levels_m[0] == pytest.approx(start_m, abs=1e-3) and plan.commands[0].any()
    assert abs(levels_m[1] - start_m) > 0.01


def test_orders_that_make_no_sense_are_refused(site):
    rig = started(site)
    with pytest.raises(Rejected, match="unavailable, auto"):
        order(rig, "tank/2/override", action="on", minutes=5)
    with pytest.raises(InputError, match=r"no tank '22'\. Did you mean '2'"):
        rig.controller.order(Override("auto", None, rig.now, rig.now, tank="22"), rig.now)
