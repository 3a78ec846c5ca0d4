import pytest

from milops_rt.errors import InputError
from milops_rt.limits.weights import LEVEL_TOLERANCE
from milops_rt.planning.planner import Planner
from milops_rt.transports.channels import Channels
from milops_rt.transports.decoding.orders import parse_order
from tests.support.control_rig import SHORT, Rig, speeds

TUESDAY = {"action": "unavailable", "from": "2027-01-12T08:00", "minutes": 480}
PUMP = "pump/P1/override"


def send(rig, topic, **order):
    site, channel = rig.site, Channels(rig.site).channel(topic)
    order = parse_order(channel, order, rig.now, site.clock.zone, site.network.units)
    return rig.controller.order(order, rig.now)


@pytest.fixture
def rig(two_pumps):
    return Rig(two_pumps(SHORT))


def test_an_order_replaces_only_its_own_id_and_all_outlast_a_restart(rig):
    assert not send(rig, PUMP, **TUESDAY, id="seal", user="ana", note="two\nlines \ud800")
    assert not send(rig, "pump/P2/override", **TUESDAY, id="seal")
    assert not send(rig, PUMP, action="off", minutes=30)
    assert [old.action for old in send(rig, PUMP, action="on", minutes=30)] == ["off"]
    assert [old.id for old in send(rig, PUMP, action="auto")] == [None]
    (restarted := Rig(rig.site)).controller.restore_state(rig.controller.export_state())
    first, second = restarted.overview.overrides
    assert (first.id, first.user, first.note, second.pump) == ("seal", "ana", "two lines", "P2")
    assert send(rig, PUMP, **TUESDAY | {"minutes": 60}, id="seal") == [first]
    with pytest.raises(InputError, match="Did you mean 'seal'"):
        send(rig, PUMP, action="auto", id="seel")
    send(rig, PUMP, action="auto", id="seal")
    assert rig.overview.overrides == (second,)


@pytest.mark.parametrize("actions", [("on", "unavailable"), ("unavailable", "on")])
def test_where_two_orders_disagree_the_pump_is_off(rig, actions):
    for action in actions:
        send(rig, PUMP, action=action, minutes=90, id=action)
    assert speeds(rig.start())["P1"] == 0


@pytest.mark.parametrize("formulation", ["modes", "piecewise"])
def test_a_level_is_reached_by_its_time_by_a_planner_that_has_planned_without(
    two_pumps, formulation
):
    site = two_pumps(SHORT, f"solver.formulation={formulation}")
    usual = (rig := Rig(site, Planner(site))).start(2.0).plan
    with pytest.raises(InputError, match=r"ends at 3\.5 m"):
        send(rig, "tank/tank/override", action="level", min_level=4, by="2027-01-04T02:00")
    send(rig, "tank/tank/override", action="level", min_level=3.2, by="2027-01-04T02:00")
    plan = rig.wait(seconds=5).decide().plan
    assert usual.outcome.levels_m[1, 0] < 3.1 < 3.2 - LEVEL_TOLERANCE < plan.outcome.levels_m[1, 0]
    assert not plan.breaches and plan.outcome.levels_m[2, 0] < 3.2 and not rig.alarms


def test_a_known_draw_is_planned_for_and_not_learned_as_demand(two_pumps):
    usual, drawn = (Rig(two_pumps(SHORT, "control.deviation_percent=100")) for _ in range(2))
    send(drawn, "node/town/override", action="draw", flow=10, minutes=30)
    for rig, extra_m3s in ((usual, 0), (drawn, 0.01)):
        rig.planner.speed = 0
        rig.send("demand", "total", 0.03 + extra_m3s)
    before, after = usual.start(3.0).plan, drawn.start(3.0).plan
    lost_m3 = (before.outcome.levels_m - after.outcome.levels_m) * rig.site.network.tanks[
        0
    ].mean_area_m2
    assert lost_m3[:2, 0] == pytest.approx(18, rel=0.01)
    estimates_m = []
    for rig in (usual, drawn):
        rig.wait(minutes=40).due()
        estimates_m.append(rig.overview.levels["tank"].level_m)
    assert (estimates_m[0] - estimates_m[1]) * rig.site.network.tanks[
        0
    ].mean_area_m2 == pytest.approx(18, rel=0.01)


def test_a_drained_tank_shows_what_its_sensor_reads(rig):
    rig.start(2.0)
    send(rig, "tank/tank/override", action="unavailable", minutes=600)
    for level_m in (1.5, 1.0, 0.5, 0.02):
        rig.wait(minutes=15).level(level_m)
        rig.due()
    level = rig.overview.levels["tank"]
    assert (level.level_m, level.estimated) == (0.02, False)
    assert rig.overview.level_history["tank"][-1][1] == 0.02
    assert "tank" not in rig.wait(hours=1).overview.levels
