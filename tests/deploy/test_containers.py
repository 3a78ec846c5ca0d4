"""What can be checked of the container files without Docker."""

import json
import re
import shutil
import subprocess
import sys
import tomllib
from pathlib import PurePosixPath

import pytest
import yaml

from milops_rt.control.single_day import single_day_problem
from milops_rt.planning.planner import Planner
from milops_rt.site.binding import load_site
from tests.support.broker import free_port
from tests.support.command import parse_arguments


@pytest.fixture(scope="module")
def compose(deploy):
    return yaml.safe_load((deploy / "compose.yaml").read_text())


@pytest.fixture(scope="module")
def dockerfile(deploy):
    """Each instruction, as (name, argument)."""
    text = (deploy / "Dockerfile").read_text().replace("\\\n", "")
    return re.findall(r"^([A-Z]+) +(.*)", text, re.MULTILINE)


@pytest.fixture
def mounted(deploy, compose, tmp_path):
    """The controller's configuration, among the files that Compose mounts beside it."""
    for mount in compose["services"]["controller"]["configs"]:
        source = deploy / compose["configs"][mount["source"]]["file"]
        shutil.copy(source, tmp_path / PurePosixPath(mount["target"]).name)
    return tmp_path / "site.toml"


def test_the_compose_file_follows_the_specification(deploy):
    schema = ["--builtin-schema", "vendor.compose-spec"]
    command = [sys.executable, "-m", "check_jsonschema", *schema, deploy / "compose.yaml"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


def test_every_mount_exists_and_every_port_stays_on_loopback(deploy, compose):
    for service in compose["services"].values():
        for source in (volume.split(":")[0] for volume in service.get("volumes", [])):
            assert source in compose["volumes"] or (deploy / source).is_dir()
        assert all(port.startswith("127.0.0.1:") for port in service.get("ports", []))


def test_secrets_are_made_once_and_kept_from_other_users(deploy, compose, tmp_path):
    def make():
        subprocess.run(["sh", shutil.copy(deploy / "make-secrets", tmp_path)], check=True)
        return [(tmp_path / secret["file"]).read_text() for secret in compose["secrets"].values()]

    passwords = make()
    assert len(set(passwords)) == len(passwords)
    assert all(len(password) == 48 for password in passwords)
    assert make() == passwords
    assert (tmp_path / "secrets").stat().st_mode & 0o077 == 0


@pytest.mark.parametrize("name", ["controller", "plant"])
def test_each_service_logs_in_as_itself_with_a_secret_that_it_has(compose, mounted, name):
    service = compose["services"][name]
    overrides = parse_arguments(service["command"])["overrides"] or ()
    mqtt = load_site(mounted, overrides).config.mqtt
    assert (mqtt.username, mqtt.password_file.as_posix()) == (name, f"/run/secrets/{name}")
    assert service["secrets"] == [name]
    assert mqtt.host in compose["services"]


def test_the_stacks_site_plans(mounted):
    site = load_site(mounted, ["solver.name=highs", "horizon.hours=6"])
    assert Planner(site).plan(single_day_problem(site)[0]).status == "verified"


def test_prometheus_and_grafana_are_wired_to_the_stack(deploy, compose, mounted):
    def load(path):
        return yaml.safe_load((deploy / path).read_text())

    (job,) = load("prometheus/prometheus.yml")["scrape_configs"]
    http = load_site(mounted).config.http
    assert (http.host, job["static_configs"]) == (
        "0.0.0.0",
        [{"targets": [f"controller:{http.port}"]}],
    )
    (source,) = load("grafana/provisioning/datasources/prometheus.yml")["datasources"]
    assert source["url"] == "http://prometheus:9090"
    (provider,) = load("grafana/provisioning/dashboards/milops-rt.yml")["providers"]
    mount = f"./grafana/dashboards:{provider['options']['path']}:ro"
    assert mount in compose["services"]["grafana"]["volumes"]
    panels = load("grafana/dashboards/milops-rt.json")["panels"]
    assert {panel["datasource"]["uid"] for panel in panels} == {source["uid"]}


def test_dashboard_panels_do_not_overlap(deploy):
    dashboard = json.loads((deploy / "grafana" / "dashboards" / "milops-rt.json").read_text())
    cells = [
        (box["x"] + x, box["y"] + y)
        for box in (panel["gridPos"] for panel in dashboard["panels"])
        for x in range(box["w"])
        for y in range(box["h"])
    ]
    assert len(set(cells)) == len(cells)
    assert max(x for x, _ in cells) < 24


def test_the_image_runs_a_real_command_and_not_as_root(dockerfile):
    last = dict(dockerfile)
    assert int(last["USER"].split(":")[0]) > 0
    assert json.loads(last["ENTRYPOINT"]) == ["milops-rt"]
    assert "config" in parse_arguments(json.loads(last["CMD"]))


def test_the_image_can_compile_has_both_protocols_and_probes_the_default_port(
    dockerfile, two_pumps
):
    steps = " ".join(text for name, text in dockerfile if name == "RUN")
    assert steps.index("build-essential") < steps.index('".[opcua,sparkplug]"')
    probe = json.loads(dict(dockerfile)["HEALTHCHECK"].partition("CMD")[2])
    assert probe[-1] == str(two_pumps().config.http.port)
    done = subprocess.run([sys.executable, *probe[1:-1], str(free_port())], capture_output=True)
    assert (done.returncode, done.stderr) == (1, b"")


def test_the_image_is_given_every_file_that_the_package_is_built_from(deploy, dockerfile):
    copies = [text.split() for name, text in dockerfile if name == "COPY" and "--from" not in text]
    copied = {source for words in copies for source in words[:-1]}
    project = tomllib.loads((deploy.parent / "pyproject.toml").read_text())["project"]
    assert copied == {"pyproject.toml", "milops_rt", project["readme"], *project["license-files"]}
    ignored = (deploy / "Dockerfile.dockerignore").read_text().split()
    assert {f"!{name}" for name in copied} <= set(ignored)
