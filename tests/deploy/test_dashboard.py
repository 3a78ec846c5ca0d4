"""A real Prometheus scrapes the demo, and answers the dashboard's and the alerts' questions."""

import contextlib
import json
import re
import shutil
import subprocess
from urllib.parse import urlencode
from urllib.request import ProxyHandler, build_opener

import pytest
import yaml

from milops_rt.demo import LOOPBACK, free_port
from tests.support.broker import wait_for
from tests.support.command import running
from tests.support.tools import require


def fetch(address, path):
    """None until the server is up."""
    try:
        with build_opener(ProxyHandler({})).open(f"http://{address}{path}", timeout=30) as reply:
            return reply.read().decode()
    except OSError:
        return None


@pytest.fixture(scope="module")
def demo():
    require("prometheus")
    port = free_port()
    with running("demo", "--hours=2", "--keep-running", "--port", port, "--set=solver.name=highs"):
        yield f"{LOOPBACK}:{port}"


@pytest.fixture(scope="module")
def prometheus(deploy, demo, tmp_path_factory):
    """With the stack's configuration, but for the target and a faster pace."""
    folder, address = tmp_path_factory.mktemp("prometheus"), f"{LOOPBACK}:{free_port()}"
    config = yaml.safe_load((deploy / "prometheus" / "prometheus.yml").read_text())
    config["global"] = {"scrape_interval": "1s", "evaluation_interval": "1s"}
    config["scrape_configs"][0]["static_configs"] = [{"targets": [demo]}]
    (folder / "prometheus.yml").write_text(yaml.safe_dump(config))
    shutil.copy(deploy / "prometheus" / "alerts.yml", folder)
    command = [require("prometheus"), "--config.file=prometheus.yml", "--storage.tsdb.path=data"]
    with subprocess.Popen([*command, f"--web.listen-address={address}"], cwd=folder) as process:
        try:
            wait_for(lambda: fetch(address, "/-/ready"))
            yield address
        finally:
            process.kill()


def has_data(prometheus, query):
    reply = fetch(prometheus, f"/api/v1/query?{urlencode({'query': query})}")
    assert reply, f"Prometheus refused {query}"
    return any(series["value"][1] != "NaN" for series in json.loads(reply)["data"]["result"])


def test_the_dashboard_and_the_alerts_ask_for_what_the_daemon_serves(deploy, demo, prometheus):
    dashboard = json.loads((deploy / "grafana" / "dashboards" / "milops-rt.json").read_text())
    waiting = {
        target["expr"].replace("$instance", demo)
        for panel in dashboard["panels"]
        for target in panel["targets"]
    }
    (variable,) = dashboard["templating"]["list"]
    waiting.add(re.fullmatch(r"label_values\((\w+), instance\)", variable["query"])[1])
    alerts = (deploy / "prometheus" / "alerts.yml").read_text()
    selectors = set(re.findall(r"\b(?:milops_\w+|up)(?:\{[^{}]*\})?(?=[ \[)\n])", alerts))
    assert len(selectors) > 10
    # An alarm has a series only while it is raised, and the demo has no OPC UA server.
    waiting |= {s for s in selectors if not s.startswith(("milops_alarms", "milops_opcua"))}

    def all_answered():
        waiting.difference_update([query for query in waiting if has_data(prometheus, query)])
        return not waiting

    with contextlib.suppress(AssertionError):
        wait_for(all_answered)
    assert waiting == set()

    (group,) = json.loads(fetch(prometheus, "/api/v1/rules"))["data"]["groups"]
    assert {rule["health"] for rule in group["rules"]} == {"ok"}
    metrics = fetch(demo, "/metrics")
    assert "# TYPE milops_alarms gauge" in metrics
    lint = [require("promtool"), "check", "metrics"]
    done = subprocess.run(lint, input=metrics, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
