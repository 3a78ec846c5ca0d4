"""The real daemon through outages, security and a second controller."""

import json
import signal
import ssl
import subprocess

import paho.mqtt.client as paho
import pytest

from milops_rt.errors import InputError
from milops_rt.transports.mqtt.connection import check_credentials, read_password
from milops_rt.transports.mqtt.survey import check_tags
from tests.support.broker import Broker, require_mosquitto, wait_for
from tests.support.tools import require

PASSWORD = "s3cret pässword"


@pytest.fixture(scope="module")
def certificates(tmp_path_factory):
    """An authority, a broker and a client that it has signed, and an unrelated authority."""
    folder, openssl = tmp_path_factory.mktemp("tls"), require("openssl")
    signed = "-CA ca.pem -CAkey ca.key -addext basicConstraints=CA:FALSE"
    for name, options in {
        "ca": "-addext keyUsage=keyCertSign",
        "other": "-addext keyUsage=keyCertSign",
        "broker": f"{signed} -addext subjectAltName=IP:127.0.0.1",
        "client": signed,
    }.items():
        command = (
            "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 36500 "
            f"-subj /CN={name} -keyout {name}.key -out {name}.pem {options}"
        )
        subprocess.run([openssl, *command.split()], cwd=folder, check=True, capture_output=True)
    return folder


@pytest.fixture
def secure_broker(certificates, tmp_path, stack):
    passwords = tmp_path / "passwords"
    subprocess.run(
        [require("mosquitto_passwd"), "-c", "-b", passwords, "milops", PASSWORD], check=True
    )
    settings = [
        f"cafile {certificates}/ca.pem",
        f"certfile {certificates}/broker.pem",
        f"keyfile {certificates}/broker.key",
        "require_certificate true",
        "allow_anonymous false",
        f"password_file {passwords}",
    ]
    return stack.enter_context(Broker(tmp_path, settings))


@pytest.fixture
def login(certificates):
    return [
        "mqtt.username=milops",
        f"mqtt.ca_file={certificates}/ca.pem",
        f"mqtt.cert_file={certificates}/client.pem",
        f"mqtt.key_file={certificates}/client.key",
    ]


def test_it_starts_before_the_broker_and_resends_only_what_is_current(
    tmp_path, stack, start_daemon, connect_scada
):
    broker = Broker(tmp_path)
    stack.callback(broker.stop)
    daemon = start_daemon(broker, "mqtt.keepalive_s=4", "control.max_estimate_minutes=30")
    daemon.wait_for_log("broker_unreachable")
    assert (daemon.get("/healthz")[0], daemon.metric("mqtt_connected")) == (200, 0)
    plan = connect_scada(broker.start()).first_plan()

    broker.stop()
    wait_for(lambda: daemon.metric("mqtt_connected") == 0)
    scada = connect_scada(broker.start())
    scada.wait("pump/P1/setpoint", plan_id=plan["plan_id"])
    scada.wait("status", online=True)

    broker.stop()
    wait_for(lambda: daemon.metric("mqtt_connected") == 0)
    daemon.set_clock("2027-01-04T09:10:00+00:00")
    daemon.wait_for_log("cycle", state="blind")
    scada = connect_scada(broker.start())
    scada.wait("status", lambda status: status["in_charge_since"], state="blind")
    assert daemon.get("/readyz")[0] == 503
    scada.first_plan()
    assert {s["valid_until"] for s in scada.json_on("pump/+/setpoint")} == {
        "2027-01-04T10:00:00+00:00"
    }


def test_a_silent_broker_is_noticed_and_does_not_hold_up_sigterm(broker, scada, start_daemon):
    require_mosquitto()
    daemon = start_daemon(broker, "mqtt.keepalive_s=2")
    scada.first_plan()
    daemon.wait_for_log("published")
    broker.freeze()
    daemon.wait_for_log("broker_unreachable")
    assert daemon.metric("alarms", name="broker_down") == 1
    broker.freeze(False)
    daemon.wait_for_log("published", count=2)

    broker.freeze()
    daemon.process.terminate()
    assert daemon.process.wait(5) == 0
    broker.freeze(False)
    scada.wait("status", online=False)
    assert "Traceback" not in daemon.output


def test_with_mqtt_5_a_setpoint_carries_its_expiry_to_the_broker(
    broker, start_daemon, connect_scada
):
    require_mosquitto()
    scada = connect_scada(broker, protocol=paho.MQTTv5)
    daemon = start_daemon(broker, "mqtt.protocol=5")
    scada.first_plan()
    setpoint = next(m for m in scada.messages if m.topic.endswith("setpoint"))
    assert setpoint.qos == 1
    assert 45 * 60 < setpoint.properties.MessageExpiryInterval <= 50 * 60
    assert daemon.stop(signal.SIGINT) == 0
    scada.wait("status", online=False, reason="stopped")


def test_tls_with_a_client_certificate_and_a_password_that_is_never_shown(
    secure_broker, certificates, login, start_daemon, connect_scada, tmp_path
):
    (secret := tmp_path / "secret").write_text("not yet right\n")
    daemon = start_daemon(secure_broker, *login, f"mqtt.password_file={secret}")
    assert "mqtt.username" in daemon.wait_for_log("broker_unreachable")["detail"]
    secret.write_text(f"{PASSWORD}\r\n")

    tls = ssl.create_default_context(cafile=certificates / "ca.pem")
    tls.load_cert_chain(certificates / "client.pem", certificates / "client.key")
    connect_scada(secure_broker, username="milops", password=PASSWORD, tls=tls).first_plan()
    shown = daemon.output + daemon.get("/")[1] + daemon.get("/metrics")[1]
    assert "s3cret" not in shown and "not yet right" not in shown


@pytest.mark.parametrize("setting", ["mqtt.ca_file={}/other.pem", "mqtt.host=localhost"])
def test_a_broker_with_the_wrong_authority_or_name_is_refused(
    secure_broker, certificates, login, two_pumps, setting, monkeypatch
):
    monkeypatch.setenv("MILOPS_MQTT_PASSWORD", PASSWORD)
    settings = [*login, f"mqtt.port={secure_broker.port}"]
    assert check_tags(two_pumps(*settings), seconds=0.01)
    with pytest.raises(InputError, match=r"CERTIFICATE_VERIFY_FAILED.*mqtt\.ca_file"):
        check_tags(two_pumps(*settings, setting.format(certificates)))


def test_the_password_comes_from_a_file_else_the_environment_else_systemd(
    two_pumps, tmp_path, monkeypatch
):
    (tmp_path / "mqtt-password").write_text("from systemd\n")
    (tmp_path / "own").write_text("from a file")
    monkeypatch.delenv("MILOPS_MQTT_PASSWORD", raising=False)
    monkeypatch.setenv("CREDENTIALS_DIRECTORY", str(tmp_path))
    assert read_password(two_pumps().config.mqtt) == "from systemd"
    monkeypatch.setenv("MILOPS_MQTT_PASSWORD", "from the environment")
    assert read_password(two_pumps().config.mqtt) == "from the environment"
    site = two_pumps("mqtt.password_file=$CREDENTIALS_DIRECTORY/own")
    assert read_password(site.config.mqtt) == "from a file"


@pytest.mark.parametrize("key", ["password_file", "ca_file", "cert_file"])
def test_a_missing_secret_is_named_at_the_start(two_pumps, key):
    config = two_pumps("mqtt.username=milops", f"mqtt.{key}=absent.pem").config.mqtt
    with pytest.raises(InputError, match=rf"site.toml: mqtt.{key}.*absent.pem"):
        check_credentials(config, "site.toml")


def test_a_second_controller_on_the_prefix_stands_by_until_the_first_dies(
    broker, scada, start_daemon, tmp_path
):
    first = start_daemon(broker, "mqtt.client_id=milops")
    scada.first_plan()
    instance, sent = scada.wait("status")["instance"], len(scada.on("milops/pump/+/setpoint"))

    second = start_daemon(broker, "mqtt.client_id=milops", folder=tmp_path / "second")
    second.wait_for_log("second_controller", other=instance)
    scada.send("tank/tank/level", 2.5)
    wait_for(lambda: second.metric("messages_total", signal="level"))
    assert second.metric("state", state="standby") == 1 and "Standby" in second.get("/")[1]
    assert second.get("/readyz")[0] == 503
    assert len(scada.on("milops/pump/+/setpoint")) == sent
    assert {(s["online"], s["instance"]) for s in scada.json_on("status")} == {(True, instance)}

    first.stop(signal.SIGKILL)
    scada.wait("status", lambda status: status["instance"] != instance, state="optimised")
    wait_for(lambda: len(scada.on("milops/pump/+/setpoint")) > sent)


def test_an_online_status_that_nobody_repeats_does_not_block_for_ever(broker, scada, start_daemon):
    scada.send("status", {"online": True, "instance": "gone", "heartbeat_s": 1}, retain=True)
    daemon = start_daemon(broker)
    daemon.wait_for_log("second_controller", other="gone")
    assert scada.first_plan()["steps"]


def test_a_second_controller_on_the_state_folder_exits_and_leaves_the_first_alone(
    broker, scada, start_daemon
):
    start_daemon(broker)
    instance = scada.wait("status", online=True)["instance"]
    second = start_daemon(broker)
    assert second.process.wait() == 2
    assert "another controller" in second.output
    assert {json.loads(s)["instance"] for s in scada.on("milops/status")} == {instance}
