"""The real daemon and commands against Eclipse Tahu's edge node, through Mosquitto."""

import asyncio
import json
import signal
import tomllib
from datetime import datetime

import pytest
from typer.testing import CliRunner

from milops_rt.cli.app import app
from milops_rt.daemon.daemon import Daemon, prepare
from milops_rt.daemon.systemd import Notifier
from milops_rt.runtime import SteppedClock, race, until
from milops_rt.transports.sparkplug.payloads import Metric, Payload, decode, encode
from milops_rt.transports.sparkplug.survey import check_metrics
from tests.support.broker import PATIENCE_S, require_mosquitto, wait_for
from tests.support.daemon import MORNING
from tests.support.daemon_fixtures import QUICK
from tests.support.peer_loop import MIDNIGHT, PeerLoop
from tests.support.peers import TWO_PUMPS, EdgeNode, declared
from tests.support.plc import swap_pumps


@pytest.fixture
def node(broker, stack):
    require_mosquitto()
    node = stack.enter_context(EdgeNode(broker, declared(TWO_PUMPS)))
    wait_for(lambda: node.births)
    return node


def own(scada, kind):
    """What the controller's edge node has sent, each as its `seq` and its metrics' values."""
    payloads = map(decode, scada.on(f"spBv1.0/water/{kind}/milops"))
    return [(p.seq, {metric.name: metric.value for metric in p.metrics}) for p in payloads]


def test_hours_in_closed_loop_with_a_broker_restart(broker, node, start_daemon, two_pumps):
    def restart():
        broker.stop()
        daemon.wait_for_log("broker_unreachable")
        broker.start()

    settings = (*node.settings(TWO_PUMPS), "sparkplug.heartbeat_s=0.2")
    daemon = start_daemon(broker, *settings, at=MIDNIGHT.isoformat())
    loop = PeerLoop(two_pumps(), node, daemon)
    assert not [b for b in loop.run(3, 1, restart).breaches if b.kind != "final_level"]
    assert loop.hours_commanded == 3
    wait_for(lambda: node.written("Controller.Watchdog"))
    assert "Traceback" not in daemon.output


def test_as_a_host_and_as_an_edge_node(broker, scada, node, start_daemon):
    def level_m():
        return daemon.metric("tank_level_meters")

    node.set({"Tank.Level": 2.5}, time=MORNING)
    daemon = start_daemon(broker, *node.settings(TWO_PUMPS))
    wait_for(lambda: node.written("P1.ValidUntil"))  # it came late, and asked for the birth

    node.set({"Tank.Level": 1.0}, isHistorical=True)
    node.set({"Town.Demand": 30.0}, compress=True)
    wait_for(lambda: daemon.metric("telemetry_age_seconds", signal="demand") is not None)
    assert level_m() == 2.5
    node.set({"Tank.Level": 2.625}, skip=True)
    node.set({"Town.Demand": 31.0})
    wait_for(lambda: level_m() == 2.625)  # only a rebirth can have told it

    order = Metric("pump/P1/override", "String", json.dumps({"action": "off", "minutes": 90}))
    scada.publish("spBv1.0/water/NCMD/milops", encode(Payload((order,))))
    wait_for(lambda: any("P1" in m.get("status/overrides", "") for _, m in own(scada, "NDATA")))
    ((first, birth),) = own(scada, "NBIRTH")
    assert birth["Node Control/Rebirth"] is False and "pump/P1/setpoint/on" in birth
    sequence = [first, *(seq for seq, _ in own(scada, "NDATA"))]
    assert sequence == list(range(len(sequence)))
    rebirth = Metric("Node Control/Rebirth", "Boolean", True)
    scada.publish("spBv1.0/water/NCMD/milops", encode(Payload((rebirth,))))
    wait_for(lambda: len(own(scada, "NBIRTH")) == 2)

    node.kill()
    daemon.wait_for_log("alarm_raised", alarm="level_estimated")
    daemon.wait_for_log("alarm_raised", alarm="source_offline", id="water/works/plc")
    assert daemon.get("/readyz")[0] == 503
    daemon.stop(signal.SIGKILL)
    assert wait_for(lambda: own(scada, "NDEATH")) == [(None, {"bdSeq": birth["bdSeq"]})]
    assert not scada.on("spBv1.0/STATE/#")
    assert not any(m.qos for m in scada.messages if "/DCMD/" in m.topic)


def test_the_manuals_plc_stays_supervised_until_a_death_with_another_bd_seq(
    broker, scada, node, start_daemon
):
    node.set({"Tank.Level": 2.0}, time=MORNING)
    settings = (*node.settings(TWO_PUMPS), "sparkplug.heartbeat_s=0.2")
    daemon = start_daemon(broker, *settings)
    wait_for(lambda: node.written("Controller.Watchdog"))
    now_s = datetime.fromisoformat(MORNING).timestamp()
    swap_pumps(node, lambda pump, text: scada.send(f"pump/{pump}/override", text), now_s)

    node.call("die", bdSeq=255)
    assert daemon.wait_for_log("edge_node_doubted")["node"] == "water/works"
    daemon.wait_for_log("alarm_raised", alarm="source_offline", id="water/works/plc")
    daemon.stop(signal.SIGKILL)
    start_daemon(broker, *settings)
    assert [birth["bdSeq"] for _, birth in wait_for(lambda: own(scada, "NBIRTH")[1:])] == [1]


@pytest.mark.parametrize(
    ("tag", "declaration", "alarmed"),
    [
        ("Controller.Watchdog", {"mute": True}, "heartbeat"),
        # Within a ten-thousandth of the time that it is sent.
        (
            "P1.ValidUntil",
            {"type": "Double", "value": 1799000000, "refuses": True},
            "pump/P1/setpoint/valid_until",
        ),
    ],
)
async def test_a_value_that_the_node_does_not_report_is_an_alarm(
    broker, stack, two_pumps, monkeypatch, tag, declaration, alarmed
):
    require_mosquitto()
    monkeypatch.setattr("milops_rt.transports.sparkplug.transport._ECHO_WAIT_S", 1.0)
    tags = declared(TWO_PUMPS)
    tags[tag] |= declaration
    tags["Tank.Level"]["value"] = 2.0
    settings = stack.enter_context(EdgeNode(broker, tags)).settings(TWO_PUMPS)
    site = two_pumps(*settings, *QUICK, f"mqtt.port={broker.port}", "sparkplug.heartbeat_s=0.2")
    daemon = Daemon(prepare(site), None, SteppedClock(site.clock.time_zero), Notifier({}))

    def refused():
        return {a.subject for a in daemon.status().alarms if a.name == "write_refused"}

    async def watch():
        async with asyncio.timeout(PATIENCE_S):
            await until(lambda: refused() == {alarmed})
        assert not daemon.status().ready

    await race(daemon.run(), watch())


def test_tags_proposes_the_mapping_and_check_names_a_wrong_metric(
    broker, node, two_pumps, two_pumps_toml
):
    wrong = {"demand/total": ("Town.Demnad", ""), "pump/P1/setpoint/speed": ("P1.RunCmd", "")}
    settings = [f"mqtt.port={broker.port}", *node.settings(wrong)]
    demand, speed = check_metrics(two_pumps(*settings), seconds=60)
    assert "demand/total" in demand.detail and "Did you mean 'Town.Demand'" in demand.detail
    assert "P1.RunCmd" in speed.detail and "Use a Float" in speed.detail

    options = ["--wait=1.5", *(f"--set={setting}" for setting in settings)]
    result = CliRunner().invoke(app, ["tags", str(two_pumps_toml), *options])
    assert tomllib.loads(result.stdout)["sparkplug"]["tags"] == {
        topic: {"node": "works", "device": "plc", "metric": name}
        for topic, (name, _) in TWO_PUMPS.items()
    }
