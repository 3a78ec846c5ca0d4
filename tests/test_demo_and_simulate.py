import re
import signal
import subprocess
from urllib.parse import urlencode
from urllib.request import HTTPCookieProcessor, ProxyHandler, build_opener

import pytest

from tests.support.broker import wait_for
from tests.support.command import COMMAND, milops_rt
from tests.support.daemon import fetch, metric_in


def test_the_demo_runs_a_day_saves_money_and_keeps_its_page_up(tmp_path, stack):
    demo = stack.enter_context(
        subprocess.Popen(
            [*COMMAND, "demo", "--keep-running"], stdout=subprocess.PIPE, text=True, cwd=tmp_path
        )
    )
    stack.callback(demo.kill)
    shown = ""
    while "Still running" not in shown:
        line = demo.stdout.readline()
        assert line, shown
        shown += line
    assert re.findall(r"^(\d\d):00 ", shown, re.MULTILINE) == [f"{h:02}" for h in range(24)]
    cost, baseline, storage, saving = (
        float(re.search(rf"^{name} +(\S+)", shown, re.MULTILINE)[1])
        for name in ("Cost", "Baseline", "Storage", "Saving")
    )
    assert 0 < saving == pytest.approx(baseline - cost + storage, abs=0.021)
    assert "No limit was breached" in shown

    page = re.search(r"Operator page: (\S+)", shown)[1]
    assert "P1" in fetch(page)[1]
    login = urlencode({"name": "demo", "password": re.search(r"password (\S+)", shown)[1]})
    browser = build_opener(ProxyHandler({}), HTTPCookieProcessor())
    with browser.open(f"{page}login", login.encode()) as answer:
        assert "Release control" in answer.read().decode()
    metrics = fetch(f"{page}metrics")[1]
    assert metric_in(metrics, "milops_cycles_total", trigger="step") >= 24
    assert metric_in(metrics, "milops_messages_rejected_total") == 0
    demo.send_signal(signal.SIGINT)
    assert demo.wait(30) == 0
    assert not list(tmp_path.iterdir())


def test_simulate_feeds_the_daemon_and_follows_its_setpoints(
    broker, scada, start_daemon, two_pumps_toml, tmp_path, stack
):
    daemon = start_daemon(broker, at=None)
    output = stack.enter_context((tmp_path / "simulate.txt").open("w+"))
    arguments = ["simulate", two_pumps_toml, "--interval=1", f"--set=mqtt.port={broker.port}"]
    plant = stack.enter_context(subprocess.Popen([*COMMAND, *arguments], stdout=output))
    stack.callback(plant.kill)

    scada.wait("pump/P1/setpoint")
    wait_for(lambda: "setpoints" in (tmp_path / "simulate.txt").read_text())
    for signal_name in ("level", "demand", "pump_status", "pump_available", "pump_flow"):
        assert daemon.metric("messages_total", signal=signal_name)
    assert daemon.metric("messages_rejected_total") == 0
    plant.terminate()
    assert plant.wait(30) == 0


def test_simulate_says_when_it_never_reached_the_broker(broker, two_pumps_toml):
    broker.stop()
    done = milops_rt(
        "simulate", two_pumps_toml, "--duration=0.01", f"--set=mqtt.port={broker.port}"
    )
    assert done.returncode == 2 and "never reached" in done.stderr
