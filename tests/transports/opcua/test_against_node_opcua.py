"""The real daemon and commands, with no broker, against a server that is not asyncua."""

import json
import signal
import tomllib
from datetime import datetime
from types import SimpleNamespace

import pytest
from typer.testing import CliRunner

from milops_rt.cli.app import app
from milops_rt.errors import InputError
from milops_rt.store.database import Store
from milops_rt.transports.handover import Handover
from milops_rt.transports.opcua.survey import check_nodes
from tests.support.broker import wait_for
from tests.support.control_rig import Rig
from tests.support.daemon import MORNING, at
from tests.support.peer_loop import MIDNIGHT, PeerLoop
from tests.support.peers import PAIR, PASSWORD, TWO_PUMPS, OpcUaServer, declared, make_certificate
from tests.support.plc import swap_pumps

NO_BROKER = SimpleNamespace(port=None)
QUICK = ("opcua.sampling_s=0.05", "opcua.heartbeat_s=0.5")
DRIVES = {
    f"{p}.SpeedSP": {"type": "Float", "writable": True, "range": [0.7, 1.2]} for p in ("P1", "P2")
}
ODD = {
    "P1.Available": {"type": "Boolean", "value": True},
    "Spare.Text": {"type": "String", "value": "x"},
    "Spare.Whole": {"type": "Int16", "value": 0, "writable": True},
    "Spare.Locked": {"type": "Float", "value": 0, "writable": True, "refuses": "BadOutOfRange"},
}


@pytest.fixture(scope="module")
def running_server(tmp_path_factory):
    with OpcUaServer(
        tmp_path_factory.mktemp("opcua"), declared(TWO_PUMPS | PAIR) | DRIVES | ODD
    ) as server:
        yield server


@pytest.fixture
def server(running_server):
    running_server.events.clear()
    return running_server


def test_hours_in_closed_loop_signed_and_encrypted_with_a_server_restart(
    server, start_daemon, two_pumps
):
    def restart():
        server.call("stop")
        daemon.wait_for_log("opcua_unreachable")
        assert (daemon.metric("ready"), daemon.metric("opcua_connected")) == (0, 0)
        assert "OPC UA server" in (page := daemon.get("/")[1]) and "broker" not in page
        server.start()

    settings = (*server.settings(TWO_PUMPS), *server.login, *QUICK)
    daemon = start_daemon(NO_BROKER, *settings, at=MIDNIGHT.isoformat())
    loop = PeerLoop(two_pumps(), server, daemon)
    assert not [b for b in loop.run(3, 1, restart).breaches if b.kind != "final_level"]
    assert loop.hours_commanded == 3
    types = {event["written"]: event["type"] for event in server.events}
    assert types.items() <= dict(TWO_PUMPS.values()).items()
    wait_for(lambda: len(set(server.written("Controller.Watchdog"))) > 1)
    assert daemon.metric("mqtt_connected") is None and PASSWORD not in daemon.output

    assert daemon.metric("tank_level_estimated") == 0
    server.set({"Tank.Level": 2.0}, status="BadDeviceFailure")
    wait_for(lambda: daemon.metric("tank_level_estimated"))


def test_a_refused_write_is_named_and_leaves_the_setpoint_invalid_and_the_heartbeat_still(
    server, start_daemon
):
    mapping = TWO_PUMPS | {"pump/P1/setpoint/speed": ("Spare.Locked", "Float")}
    server.set({"Tank.Level": 1.0}, time=MORNING)
    daemon = start_daemon(NO_BROKER, *server.settings(mapping, secure=False), *QUICK)
    message = daemon.wait_for_log("alarm_raised", alarm="write_refused")["message"]
    assert "pump/P1/setpoint/speed" in message and "BadOutOfRange" in message
    assert daemon.get("/readyz")[0] == 503 and not daemon.logged("published")
    assert server.written("P2.ValidUntil") and True not in server.written("P1.RunCmd")
    assert not server.written("P1.ValidUntil") and not server.written("Controller.Watchdog")


def test_with_no_broker_a_standby_takes_over_with_the_leaders_order(server, start_daemon, tmp_path):
    settings = (*server.settings(TWO_PUMPS | PAIR, secure=False), *QUICK)
    server.set({"Tank.Level": 2.0}, time=MORNING)
    leader = start_daemon(NO_BROKER, *settings)
    leader.wait_for_log("published")
    server.set({"P1.Order": json.dumps({"action": "off", "minutes": 600})})
    leader.wait_for_log("published", count=2)

    standby = start_daemon(NO_BROKER, *settings, folder=tmp_path / "standby")
    standby.wait_for_log("second_controller")
    assert not standby.logged("cycle")
    leader.stop(signal.SIGKILL)
    server.events.clear()
    standby.wait_for_log("published")
    assert not standby.logged("request_accepted")  # it found the order's text, and left it
    assert wait_for(lambda: server.written("P1.RunCmd")) == [False]
    assert standby.metric("overrides_active") == 1


def test_the_manuals_plc_stays_supervised_through_stops_and_hears_an_rtu_with_a_fast_clock(
    server, start_daemon
):
    server.set({"Tank.Level": 2.0}, time=at("05:00"))  # steady for over an hour
    server.set({"P1.Available": True}, time=at("05:00"))
    mapping = TWO_PUMPS | {"pump/P1/available": ("P1.Available", "Boolean")}
    daemon = start_daemon(NO_BROKER, *server.settings(mapping, secure=False), *QUICK)
    wait_for(lambda: server.written("Controller.Watchdog"))

    def order(pump, text):
        server.set({f"{pump}.Order": json.dumps(text)})

    swap_pumps(server, order, datetime.fromisoformat(MORNING).timestamp())
    assert not daemon.logged("alarm_raised", alarm="write_refused")
    assert not daemon.logged("alarm_raised", alarm="source_clock")

    server.set({"P1.Available": False}, time=at("06:13"))
    wait_for(lambda: server.written("P1.RunCmd")[-1] is False)
    message = daemon.wait_for_log("alarm_raised", alarm="source_clock")["message"]
    assert "pump/P1/available is stamped" in message and "ahead" in message


def test_a_handover_over_the_servers_limit_is_cut_to_fit_and_keeps_the_orders(
    server, start_daemon, two_pumps, tmp_path, stack
):
    with Store(tmp_path / "state") as store:
        rig = Rig(two_pumps("horizon.hours=4"), store=store)
        rig.run(hours=6)
        rig.order("off", "P1", minutes=600)
        assert len(Handover.of(rig.controller.export_state(), "", "", rig.now).text) > 5000
    server.call("limitTexts", bytes=5000)
    stack.callback(server.call, "limitTexts", bytes=1 << 24)
    server.set({"Tank.Level": 2.0, "Controller.Lease": "", "Controller.Handover": ""})
    daemon = start_daemon(NO_BROKER, *server.settings(TWO_PUMPS | PAIR, secure=False), *QUICK)
    wait_for(lambda: server.written("Controller.Watchdog"))
    text = wait_for(lambda: server.written("Controller.Handover"))[-1]
    assert daemon.metric("opcua_connections_total") <= 2 and daemon.get("/readyz")[0] == 200
    standby = Rig(rig.site, now=rig.now)
    standby.controller.take_over(Handover.parse(text).state(), rig.now)
    assert standby.overview.overrides == rig.overview.overrides
    assert standby.overview.running_hours["P1"] >= rig.overview.running_hours["P1"] > 0


@pytest.mark.parametrize(
    ("setting", "words"),
    [
        ("pumps.P1.speed=[0.5, 1]", "its range is 0.7 to 1.2, and it would be sent 0.5 to 1"),
        ("pumps.P1.speed=[0.7, 1]", "cannot be sent 0 for off. Map pump/P1/setpoint/on"),
    ],
)
def test_check_finds_a_speed_that_the_drives_range_would_refuse(server, two_pumps, setting, words):
    mapping = {name: tag for name, tag in TWO_PUMPS.items() if name != "pump/P1/setpoint/on"}
    reports = check_nodes(two_pumps(*server.settings(mapping, secure=False), setting))
    (unusable,) = (report for report in reports if report.state == "unusable")
    assert unusable.name == "pump/P1/setpoint/speed" and words in unusable.detail


def test_check_names_each_wrong_tag_and_its_remedy_and_writes_nothing(server, two_pumps):
    wrong = {
        "pump/P1/flow": ("P1.Flwo", "milops-rt tags"),
        "pump/P2/flow": ("P2.Running", "Boolean, which is no pump_flow reading"),
        "pump/P1/setpoint/speed": ("Spare.Whole", "give a scale such as 100"),
        "pump/P1/setpoint/source": ("Spare.Text", "may not write it"),
    }
    server.set({"Tank.Level": 2.5})
    moved = 'opcua.tags."demand/total"=nsu=urn:test:plan;s=Town.Demand'
    user = (
        f"opcua.user_{k}_file={server.folder}/user.{e}" for k, e in [("cert", "pem"), ("key",) * 2]
    )
    site = two_pumps(*server.settings(TWO_PUMPS | wrong), moved, *user)
    reports = {report.name: report for report in check_nodes(site)}
    for name, (node, remedy) in wrong.items():
        assert all(part in reports[name].detail for part in (name, node, remedy))
    assert "Did you mean 'urn:test:plant'" in reports["demand/total"].detail
    assert (reports["tank/tank/level"].state, reports["tank/tank/level"].value) == ("seen", 2.5)
    assert reports["pump/P2/setpoint/on"].state == "writable"
    assert not server.events


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        (["server_cert_file={}/stranger.pem"], "is not opcua.server_cert_file"),
        (["cert_file={}/stranger.pem", "key_file={}/stranger.key"], "Have the server trust"),
        (["key_file={}/stranger.key"], "opcua.key_file: .* is not the key"),
        (["cert_file={}/twice.pem", "key_file={}/twice.key"], "opcua.cert_file: .*OpenSSL 1.1.1"),
        (["username=milops", "password_file={}/wrong"], "Check opcua.username"),
    ],
)
def test_a_wrong_certificate_or_login_is_told_apart(server, two_pumps, settings, words):
    (server.folder / "wrong").write_text("guess")
    if "twice" in settings[0]:
        make_certificate(server.folder, "twice", "urn:test:twice", constraints=2)
    changes = (f"opcua.{setting.format(server.folder)}" for setting in settings)
    with pytest.raises(InputError, match=words):
        check_nodes(two_pumps(*server.settings(TWO_PUMPS), *changes))


def test_tags_proposes_the_mapping_from_a_plcs_own_names(server, two_pumps_toml):
    options = [f"--set={setting}" for setting in server.settings({})]
    result = CliRunner().invoke(app, ["tags", str(two_pumps_toml), "--all", *options])
    assert tomllib.loads(result.stdout)["opcua"]["tags"] == {
        topic: f"nsu=urn:test:plant;s={name}" for topic, (name, _) in (TWO_PUMPS | PAIR).items()
    } | {"pump/P1/available": "nsu=urn:test:plant;s=P1.Available"}
    assert "Spare.Whole" in result.stdout
