"""Two real daemons on one broker."""

import signal
from datetime import UTC, datetime, timedelta
from itertools import groupby

import pytest

from milops_rt.daemon.standby import StandbySync
from milops_rt.store.database import Store
from milops_rt.transports.handover import Handover
from milops_rt.transports.interface import LinkState
from tests.support.broker import require_mosquitto, wait_for
from tests.support.cable import Cable
from tests.support.control_rig import Rig
from tests.support.daemon import at
from tests.support.daemon_fixtures import QUICK

NOON = datetime(2027, 1, 4, 12, tzinfo=UTC)


def order(scada, pump, action, **times):
    """Returns the setpoint that follows it."""
    before = scada.wait(f"pump/{pump}/setpoint")["plan_id"]
    scada.send(f"pump/{pump}/override", {"action": action, **times})
    return scada.wait(f"pump/{pump}/setpoint", lambda setpoint: setpoint["plan_id"] != before)


def test_after_kill_9_an_order_and_a_start_limit_that_only_the_leader_saw_still_hold(
    broker, scada, start_daemon, tmp_path
):
    limit = "pumps.P1.max_starts_per_day=1"
    leader = start_daemon(broker, limit)
    scada.first_plan(level=3.0)
    assert order(scada, "P1", "on", minutes=10)["on"]
    leader.set_clock(at("06:15"))
    assert not order(scada, "P1", "off", minutes=1)["on"]
    order(scada, "P2", "unavailable", until=at("07:00"))
    instance = scada.wait("status")["instance"]

    standby = start_daemon(broker, limit, folder=tmp_path / "standby", at=at("06:17"))
    standby.wait_for_log("second_controller")
    leader.stop(signal.SIGKILL)
    status = scada.wait("status", lambda s: s["instance"] != instance and s["plan_id"])
    assert [(o["action"], o["pump"]) for o in status["overrides"]] == [("unavailable", "P2")]
    # With a clean slate it would start P1 now, while power is cheap.
    steps = scada.wait("plan", plan_id=status["plan_id"])["steps"]
    assert not any(step["pumps"]["P1"]["on"] for step in steps)
    assert not steps[0]["pumps"]["P2"]["on"] and any(step["pumps"]["P2"]["on"] for step in steps)
    assert scada.wait("pump/P1/setpoint", plan_id=status["plan_id"])["on"] is False


def test_a_standby_stores_the_leaders_volumes_peaks_learned_model_and_plan(
    broker, scada, start_daemon, two_pumps, tmp_path
):
    settings = (
        'groups.works={links = ["P1", "P2"], max_daily_volume_m3 = 9000, peak_price_per_kw = 1}',
        "tariff.peak_price_per_kw=1",
    )
    with Store(tmp_path / "state") as store:
        rig = Rig(two_pumps(*QUICK, *settings), store=store)
        rig.run(hours=2)
        known = rig.controller.export_state()
        known["memory"]["learned"]["parameters"]["pump_head"] = {"P1": 0.95}
        rig.controller.take_over(known, rig.now)
    leader = start_daemon(broker, *settings, at=at("02:01"))
    steps = scada.wait("plan")["steps"]
    standby = start_daemon(broker, *settings, folder=tmp_path / "standby", at=at("02:01"))
    standby.wait_for_log("handover_taken")
    standby.stop()
    leader.stop()

    with Store(tmp_path / "standby" / "state") as store:
        state = store.last_state()
    used, before = (s["memory"]["usage"]["groups"]["works"] for s in (state, known))
    for total in ("day_m3", "year_m3"):
        assert used[total] >= before[total] > 0
    for meter in ("site", "group works"):
        periods = (s["forecasts"]["meters"]["uses"][meter]["periods"] for s in (state, known))
        peak_kw, before_kw = (each["2027-01"]["peaks"]["60 min"]["kw"] for each in periods)
        assert peak_kw >= before_kw > 0
    assert state["memory"]["learned"]["parameters"]["pump_head"] == {"P1": 0.95}
    assert [[speed > 0 for speed in row] for row in state["previous"]["commands"]] == [
        [pump["on"] for pump in step["pumps"].values()] for step in steps
    ]


def test_a_healed_partition_brings_no_word_from_the_old_leader_and_it_learns_what_it_missed(
    broker, scada, start_daemon, stack, tmp_path
):
    require_mosquitto()
    cable = stack.enter_context(Cable(broker.port))
    # The broker would wait 90 s for it, so only the eviction keeps its last words out.
    old = start_daemon(cable, "mqtt.keepalive_s=60")
    scada.first_plan()
    new = start_daemon(broker, folder=tmp_path / "new")
    first = new.wait_for_log("second_controller")["other"]
    scada.send(
        "status", scada.wait("status") | {"heartbeat_s": 1}, retain=True
    )  # shortens the wait
    cable.cut()
    old.set_clock("2027-01-04T06:59:59+00:00")
    old.wait_for_log("cycle", count=2)
    scada.wait("status", lambda status: status["instance"] != first and status["plan_id"])
    order(scada, "P1", "off", minutes=600)

    cable.mend()
    old.wait_for_log("second_controller")
    wait_for(lambda: old.metric("overrides_active") == 1)
    speakers = [status["instance"] for status in scada.json_on("status") if status["online"]]
    assert len(list(groupby(speakers))) == 2
    assert {s["valid_until"] for s in scada.json_on("pump/+/setpoint")} == {
        "2027-01-04T07:00:00+00:00"
    }


def test_an_order_that_the_leader_missed_is_kept_and_is_an_alarm_until_it_is_sent_again(
    broker, scada, connect_scada, start_daemon, tmp_path
):
    old = start_daemon(broker)
    scada.first_plan()
    order(scada, "P1", "unavailable", minutes=600)
    old.stop()
    broker.stop()  # and with it the retained handover
    scada = connect_scada(broker.start())

    new = start_daemon(broker, folder=tmp_path / "new", at=at("06:20"))
    scada.first_plan()
    old = start_daemon(broker, at=at("06:20"))
    message = old.wait_for_log("alarm_raised", alarm="order_missed", id="pump P1")["message"]
    assert '"unavailable"' in message and old.metric("overrides_active") == 1
    assert new.metric("overrides_active") == 0

    order(scada, "P1", "unavailable", minutes=600)
    old.wait_for_log("alarm_cleared", alarm="order_missed")
    old.stop()
    scada.send("pump/P1/override", "auto")
    scada.wait("status", overrides=[])
    old = start_daemon(broker, at=at("06:21"))  # an order that was ended is not one that was missed
    wait_for(lambda: old.metric("overrides_active") == 0)
    assert old.metric("alarms", name="order_missed") is None


class _Store:
    fault = None

    def __init__(self, mark=None):
        self.last_state = lambda: mark and {"handover": mark}


def _taken(sync):
    states = []
    sync.take_in(lambda state, _time: states.append(state))
    return states


@pytest.mark.parametrize(
    ("origin", "hours", "rival", "is_taken"),
    [
        ("theirs", 1, None, True),  # another led while this one was stopped
        ("theirs", -1, None, False),
        ("ours", 1, None, False),  # its own store is at least as new
        ("ours", -1, "other", True),  # a live leader's, though its folder is a copy
    ],
)
def test_a_handover_is_taken_only_if_it_knows_more_than_the_store(origin, hours, rival, is_taken):
    store = _Store({"origin": "ours", "time": NOON.isoformat()})
    sync = StandbySync(store, "me", lambda: LinkState(True, False, rival=rival))
    sync.receive(Handover.of({"a": 1}, "other", origin, NOON + timedelta(hours=hours)).text)
    assert sync.is_behind == is_taken
    assert _taken(sync) == [{"a": 1}] * is_taken


def test_a_deposed_leaders_late_handover_is_replaced_and_not_taken():
    sync = StandbySync(_Store(), "me", lambda: LinkState(True, True))
    sync.renew(lambda: {"orders": 1}, NOON)
    assert not sync.is_due
    late = Handover.of({"orders": 0}, "other", "theirs", NOON + timedelta(hours=1))
    sync.receive(late.text, overtaken=True)
    assert _taken(sync) == [] and sync.is_due


def test_a_handover_that_is_cut_short_is_an_alarm_on_the_standby():
    sync = StandbySync(_Store(), "me", lambda: LinkState(True, False, rival="other"))
    sync.receive(Handover.of({"a": list(range(99))}, "other", "theirs", NOON).text[:-40])
    assert _taken(sync) == [] and not sync.is_behind
    (fault,) = sync.faults("other")
    assert fault.name == "standby_behind" and "cut short" in fault.message
