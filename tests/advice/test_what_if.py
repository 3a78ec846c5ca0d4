import json
from datetime import timedelta

import pytest

from milops_rt.advice.situation import Situation
from milops_rt.advice.what_if import Question, compare
from milops_rt.planning.planner import Planner
from milops_rt.telemetry.orders import Override
from milops_rt.transports.what_if import Inquiry, parse_question
from tests.support.control_rig import MIDNIGHT, Rig

HOUR = timedelta(hours=1)
OUT = {"action": "unavailable", "from": "2027-01-12T08:00", "minutes": 4 * 24 * 60, "id": "valve"}


@pytest.fixture(scope="module")
def rig(two_pumps):
    site = two_pumps("horizon.hours=6", "tariff.hourly=" + str([0.05] * 3 + [0.2] * 21))
    (rig := Rig(site, Planner(site))).start(2.0)
    return rig


def ask(rig, document):
    situation = Situation(rig.site, before := rig.controller.export_state(), rig.now)
    inquiry, question = Inquiry(1, None), parse_question(rig.site, document, rig.now)
    inquiry.succeed(compare(situation, question, Planner(rig.site)))
    assert rig.controller.export_state() == before
    return json.loads(json.dumps(inquiry.answer))


def test_no_change_costs_nothing_and_more_water_costs_more(rig):
    assert ask(rig, {})["extra_cost"] == 0
    more, draw = {"demand_factor": 1.3}, {"action": "draw", "flow": 15, "minutes": 300}
    for question in (more, {"orders": {"node/town/override": draw}}):
        answer = ask(rig, question)
        assert answer["extra_cost"] > 0.1 * answer["baseline_cost"] and not answer["breaches"]


def test_shedding_names_the_kilowatts_the_cost_and_the_orders_that_do_it(rig):
    answer = ask(rig, {"shed": {"from": "2027-01-04T01:00", "minutes": 120}})
    assert answer["shed"]["kw"] == 0 < answer["shed"]["shed_kw"] and not answer["breaches"]
    assert answer["extra_cost"] > 0
    again = ask(rig, {"orders": answer["orders"]})
    assert not any(pump["on"] for step in again["steps"][1:3] for pump in step["pumps"].values())
    assert again["extra_cost"] == pytest.approx(answer["extra_cost"], abs=0.02 * answer["cost"])


def test_it_looks_as_far_ahead_as_the_order(rig):
    start = MIDNIGHT + 7 * HOUR
    orders = tuple(Override("off", pump, start, start + 8 * HOUR) for pump in ("P1", "P2"))
    situation = Situation(rig.site, rig.controller.export_state(), rig.now)
    found = compare(situation, Question(orders), Planner(rig.site))
    assert found.plan.steps[-1].end > orders[0].until
    assert not found.baseline.breaches and found.plan.breaches[0].time >= start


def test_drive_answers_what_ifs_and_warns_of_a_booking_beyond_the_horizon(two_pumps, driven):
    first, asked, unclear, one, both, cancelled = driven(
        two_pumps("horizon.hours=3"),
        ("00:00", {"tank/tank/level": 2.5}),
        ("00:01", {"what-if": {"demand_factor": 1.2, "id": "hot"}}),
        ("00:02", {"what-if": {"orders": {"pump/P3/override": "auto"}}}),
        ("00:03", {"pump/P1/override": OUT}),
        ("00:04", {"pump/P2/override": OUT}),
        ("00:05", {"pump/P2/override": {"action": "auto", "id": "valve"}}),
    )
    assert first["plan"]["reasons"].keys() == {"P1", "P2"}
    assert asked.keys() == {"what-if/answer", "status"} and not asked["status"]["last_order"]
    answer = asked["what-if/answer"]
    assert (answer["id"], len(answer["steps"])) == ("hot", 3) and answer["extra_cost"] > 0
    assert "Did you mean" in unclear["what-if/answer"]["error"]
    assert not one["status"]["alarms"] and not cancelled["status"]["alarms"]
    assert {alarm["name"] for alarm in both["status"]["alarms"]} == {"order_breach"}
    assert "has no supply from 12 Jan" in both["status"]["last_order"]["detail"]


def test_a_what_if_over_mqtt_is_answered_once_and_not_retained(
    broker, scada, start_daemon, connect_scada
):
    start_daemon(broker)
    plan = scada.first_plan()
    scada.send("what-if", {"orders": {"pump/P1/override": {"action": "off", "minutes": 60}}})
    assert not scada.wait("what-if/answer")["steps"][0]["pumps"]["P1"]["on"]
    late = connect_scada(broker)
    assert late.wait("plan")["plan_id"] == plan["plan_id"] and not late.json_on("what-if/answer")
    assert len(scada.json_on("what-if/answer")) == 1
