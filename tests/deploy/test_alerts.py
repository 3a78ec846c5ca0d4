import subprocess

import pytest
import yaml

from tests.support.tools import require


@pytest.mark.parametrize(
    "arguments",
    [
        ["check", "config", "prometheus.yml"],
        ["check", "rules", "--lint-fatal", "alerts.yml"],
        ["test", "rules", "alerts_test.yml"],
    ],
    ids=" ".join,
)
def test_promtool_passes(deploy, arguments):
    done = subprocess.run(
        [require("promtool"), *arguments], cwd=deploy / "prometheus", capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout + done.stderr


def test_every_alert_is_seen_to_fire_and_has_a_remedy_in_the_manual(deploy):
    (group,) = yaml.safe_load((deploy / "prometheus" / "alerts.yml").read_text())["groups"]
    tests = yaml.safe_load((deploy / "prometheus" / "alerts_test.yml").read_text())["tests"]
    cases = [case for test in tests for case in test["alert_rule_test"]]
    alerts = {rule["alert"] for rule in group["rules"]}
    assert {case["alertname"] for case in cases if case.get("exp_alerts")} == alerts
    manual = (deploy.parent / "docs" / "operations.md").read_text(encoding="utf-8")
    assert {alert for alert in alerts if f"| `{alert}` |" not in manual} == set()
