"""The stack's passwords and ACL, on a real Mosquitto."""

import json
import shutil
import subprocess

import pytest

from milops_rt.telemetry.readings import SIGNALS
from milops_rt.transports.channels import NAMES
from tests.support.broker import Broker, Listener, wait_for
from tests.support.command import running
from tests.support.tools import require

WRITERS = {
    "controller": {"pump", "link", "plan", "status", "answer"},
    "plant": set(SIGNALS),
    "operator": {
        "override",
        "tank_override",
        "link_override",
        "group_override",
        "node_override",
        "what_if",
        "pause",
        "prices",
        "peak",
    },
}
TOPICS = {kind: f"milops/{name.format('X')}" for kind, name in NAMES.items()}


@pytest.fixture
def broker(deploy, tmp_path):
    """As Compose starts it, but on a free loopback port."""
    require("mosquitto_passwd")
    subprocess.run(["sh", shutil.copy(deploy / "make-secrets", tmp_path)], check=True)
    hashing = deploy / "mosquitto" / "hash-passwords"
    subprocess.run(["sh", hashing, tmp_path / "secrets", tmp_path / "passwords"], check=True)
    shutil.copy(deploy / "mosquitto" / "acl", tmp_path)
    text = (deploy / "mosquitto" / "mosquitto.conf").read_text()
    lines = text.replace("/mosquitto/data", str(tmp_path)).splitlines()
    with Broker(tmp_path, [line for line in lines if not line.startswith("listener")]) as started:
        yield started


@pytest.fixture
def login(broker, tmp_path):
    return lambda name: Listener(
        broker.port, username=name, password=(tmp_path / "secrets" / name).read_text()
    )


@pytest.mark.parametrize("name", WRITERS)
def test_each_login_writes_its_own_topics_and_no_others(login, name):
    with login("operator") as watcher, login(name) as writer:
        for topic in TOPICS.values():
            writer.publish(topic, "1")
        last = TOPICS[min(WRITERS[name])]
        writer.publish(last, "end")
        wait_for(lambda: b"end" in watcher.on(last))
        assert {kind for kind, topic in TOPICS.items() if watcher.on(topic)} == WRITERS[name]


@pytest.mark.parametrize("credentials", [[], ["-u", "controller", "-P", "wrong"]])
def test_a_client_without_its_password_is_refused(broker, credentials):
    address = ["-h", "127.0.0.1", "-p", str(broker.port)]
    command = [require("mosquitto_pub"), *address, *credentials, "-t", TOPICS["pump"], "-m", "1"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode != 0
    assert "not authorised" in done.stderr


def test_the_stacks_controller_and_plant_close_the_loop(
    deploy, broker, login, tmp_path, two_pumps_toml
):
    def arguments(name):
        settings = {
            "network.inp": two_pumps_toml.with_suffix(".inp"),
            "mqtt.host": "127.0.0.1",
            "mqtt.port": broker.port,
            "mqtt.username": name,
            "mqtt.password_file": tmp_path / "secrets" / name,
            "http.host": "127.0.0.1",
            "http.port": 0,
            "state.dir": tmp_path / "state",
            "solver.name": "highs",
            "horizon.hours": 3,
            "solver.time_limit_s": 10,
        }
        return [deploy / "site.toml", *(f"--set={key}={value}" for key, value in settings.items())]

    def speeds():
        return [
            json.loads(sent)["speed"] for sent in operator.on("milops/pump/P2/setpoint") if sent
        ]

    def reported_running():
        return any(json.loads(sent)["value"] for sent in operator.on("milops/pump/P2/status"))

    with (
        login("operator") as operator,
        running("run", *arguments("controller")),
        running("simulate", "--interval=1", *arguments("plant")),
    ):
        wait_for(speeds)
        operator.publish("milops/pump/P2/override", json.dumps({"action": "on", "minutes": 120}))
        wait_for(lambda: speeds()[-1] > 0)
        wait_for(reported_running)
