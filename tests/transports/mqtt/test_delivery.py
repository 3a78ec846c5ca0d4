"""The real daemon on a Mosquitto that refuses something, with each protocol."""

import json
from pathlib import Path

import pytest

from milops_rt.transports.mqtt.encoding import status_message
from tests.support.broker import Broker, wait_for
from tests.support.cable import Cable

each_protocol = pytest.mark.parametrize("protocol", ["3.1.1", "5"])
SUBSCRIBE = 0x82
OPTIONAL = [
    f"milops/{name}"
    for name in (
        *("pump/+/power", "pump/+/speed", "node/+/pressure", "link/+/flow", "link/+/status"),
        *("reservoir/+/head", "tank/+/override", "link/+/override", "group/+/override"),
    )
]


def alarms(status, name):
    return {alarm["id"]: alarm["message"] for alarm in status["alarms"] if alarm["name"] == name}


@each_protocol
def test_a_refused_setpoint_is_an_alarm_until_the_access_list_is_mended(
    protocol, tmp_path, stack, start_daemon, connect_scada
):
    (acl := tmp_path / "acl").write_text("topic deny milops/pump/P1/setpoint\ntopic milops/#\n")
    broker = stack.enter_context(Broker(tmp_path, [f"acl_file {acl}"]))
    scada, daemon = connect_scada(broker), start_daemon(broker, f"mqtt.protocol='{protocol}'")
    scada.first_plan()
    status = scada.wait("status", lambda status: alarms(status, "publish_refused"), ready=False)
    ((topic, message),) = alarms(status, "publish_refused").items()
    assert topic == "milops/pump/P1/setpoint" and topic in message and "access list" in message
    assert (daemon.metric("ready"), daemon.get("/readyz")[0]) == (0, 503)
    assert not daemon.logged("published")

    if protocol == "5":  # the retry is the same for both, and quicker with a code
        acl.write_text("topic milops/#\n")
        broker.reload()
        scada.wait("pump/P1/setpoint")
        scada.wait("status", ready=True, alarms=[])
        assert daemon.logged("published", setpoints=2)


def refusing_broker(folder, filters):
    """Mosquitto's access file grants every subscription; its security plug-in does not."""
    plugins = list(Path("/usr/lib").glob("**/mosquitto_dynamic_security.so"))
    if not plugins:
        pytest.skip("Mosquitto's dynamic security plug-in is not installed")
    allowed = ["publishClientSend", "publishClientReceive", "subscribe", "unsubscribe"]
    denied = [{"acltype": "subscribeLiteral", "topic": f, "allow": False} for f in filters]
    rules = {
        "defaultACLAccess": dict.fromkeys(allowed, True),
        "roles": [{"rolename": "site", "acls": denied}],
        "groups": [{"groupname": "all", "roles": [{"rolename": "site"}]}],
        "anonymousGroup": "all",
    }
    (file := folder / "security.json").write_text(json.dumps(rules))
    return Broker(folder, [f"plugin {plugins[0]}", f"plugin_opt_config_file {file}"])


@each_protocol
def test_a_refused_subscription_is_an_alarm(protocol, tmp_path, stack, start_daemon, connect_scada):
    broker = stack.enter_context(refusing_broker(tmp_path, ["milops/pause"]))
    scada, daemon = connect_scada(broker), start_daemon(broker, f"mqtt.protocol='{protocol}'")
    scada.first_plan()
    status = scada.wait("status", state="optimised", ready=False)
    assert list(alarms(status, "subscription_refused")) == ["milops/pause"]
    assert "milops/pause" in daemon.get("/readyz")[1]


@each_protocol
@pytest.mark.parametrize("refusal", ["by a code", "by hanging up"])
def test_an_access_list_that_is_older_than_the_optional_topics_leaves_the_site_ready(
    protocol, refusal, tmp_path, stack, start_daemon, connect_scada
):
    def is_denied(packet):
        return packet[0] == SUBSCRIBE and any(f.encode() in packet for f in denied)

    denied = [*OPTIONAL, "milops/handover/+"]
    by_code = refusal == "by a code"
    broker = stack.enter_context(refusing_broker(tmp_path, denied) if by_code else Broker(tmp_path))
    way = broker if by_code else stack.enter_context(Cable(broker.port, is_denied))
    scada, daemon = connect_scada(broker), start_daemon(way, f"mqtt.protocol='{protocol}'")
    scada.first_plan()
    status = scada.wait("status", state="optimised", ready=True)
    assert alarms(status, "subscription_refused").keys() == set(OPTIONAL)
    assert daemon.get("/readyz")[0] == 200 and scada.wait("pump/P1/setpoint")


@each_protocol
def test_a_plan_over_the_packet_limit_is_named_and_commanding_goes_on(
    protocol, tmp_path, stack, start_daemon, connect_scada
):
    broker = stack.enter_context(Broker(tmp_path, ["max_packet_size 1500"]))
    scada = connect_scada(broker)
    daemon = start_daemon(broker, f"mqtt.protocol='{protocol}'", "horizon.hours=12")
    assert scada.first_plan()["truncated"]
    status = scada.wait("status", lambda status: alarms(status, "message_too_large"), ready=True)
    assert "packet limit" in alarms(status, "message_too_large")["milops/plan"]

    scada.send("pump/P1/override", {"action": "off", "minutes": 90})
    later = scada.wait("plan", lambda plan: plan["plan_id"] != status["plan_id"])
    scada.wait("pump/P1/setpoint", plan_id=later["plan_id"], on=False)  # the guard may come first
    assert all(status["online"] for status in scada.json_on("status"))
    assert not daemon.logged("broker_unreachable")

    standby = start_daemon(broker, folder=tmp_path / "standby")
    wait_for(lambda: standby.metric("overrides_active") == 1)  # the state came in parts


def test_a_status_over_the_packet_limit_keeps_what_the_plant_needs():
    raised = [{"name": "level_missing", "id": f"T{n}", "message": "x" * 80} for n in range(40)]
    status = {"online": True, "ready": False, "reason": "y" * 900, "alarms": raised}
    assert json.loads(status_message("milops/status", status, 10_000).payload) == status
    payload = status_message("milops/status", status, 1500).payload
    cut = json.loads(payload)
    assert len(payload) < 1470 and cut["truncated"] and cut["online"]
    assert cut["alarms"][0]["name"] == "level_missing"
