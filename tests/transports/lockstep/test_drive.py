import io
import json
import socket
import subprocess
import sys

import pytest

from milops_rt.daemon.drive import drive
from milops_rt.store.database import Store
from milops_rt.transports import lockstep
from tests.support.control_rig import Rig

QUICK = ("horizon.hours=3", "tanks.tank.final_level=0.5", "solver.time_limit_s=20")
LICENCE = 'groups.works={links = ["P1", "P2"], max_annual_volume_m3 = 20}'


def line(clock, **messages):
    topics = {name.replace("__", "/"): value for name, value in messages.items()}
    return json.dumps({"time": f"2027-01-04T{clock}+00:00", "messages": topics}).encode()


def answers(site, *lines):
    out = io.BytesIO()
    drive(site, io.BytesIO(b"\n".join(lines) + b"\n"), out)
    return [json.loads(text) for text in out.getvalue().splitlines()]


def test_the_command_answers_each_line_before_it_reads_the_next(two_pumps_toml, tmp_path):
    settings = [f"--set={setting}" for setting in QUICK]
    command = [sys.executable, "-m", "milops_rt", "drive", str(two_pumps_toml), *settings]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(command, cwd=tmp_path, **pipes) as child:

        def ask(text):
            child.stdin.write(text + b"\r\n")
            child.stdin.flush()
            return json.loads(child.stdout.readline())

        assert ask(line("00:00"))["messages"]["status"]["state"] == "starting"
        answer = ask(line("00:05", tank__tank__level=2.5))
        child.stdin.close()
        assert child.stdout.read() == b""
    assert child.returncode == 0 and not list(tmp_path.iterdir())
    assert answer["time"] == "2027-01-04T00:05+00:00"
    assert answer["messages"].keys() == {"pump/P1/setpoint", "pump/P2/setpoint", "plan", "status"}
    setpoint = answer["messages"]["pump/P1/setpoint"]
    assert setpoint["valid_until"] == "2027-01-04T01:00:00+00:00"
    assert setpoint["source"] == answer["messages"]["plan"]["source"] == "optimised"


def test_it_has_the_daemons_checks_orders_and_steps_and_opens_no_socket(two_pumps, monkeypatch):
    monkeypatch.setattr(socket, "socket", None)
    first, rejected, ordered, step = answers(
        two_pumps(*QUICK, "control.deviation_percent=100"),
        line("00:50", tank__tank__level={"value": "0,6", "quality": "good"}),
        line("00:52", tank__tank__level=99, tank__nowhere__level=1),
        line("00:55", pump__P1__override={"action": "on", "minutes": 120}),
        line("01:00", tank__tank__level=0.7),
    )
    assert first["messages"]["status"]["ready"]
    assert rejected["messages"].keys() == {"status"}
    assert ordered["messages"]["pump/P1/setpoint"]["on"]
    assert ordered["messages"]["status"]["last_order"]["accepted"]
    assert step["messages"]["pump/P1/setpoint"]["valid_from"] == "2027-01-04T01:00:00+00:00"


def test_a_bad_line_is_answered_with_its_cause_and_changes_nothing(two_pumps, monkeypatch):
    monkeypatch.setattr(lockstep, "LIMIT_BYTES", 5000)
    level = b'"messages": {"tank/tank/level": 2.5}'
    bad = {
        b"": "not a JSON object",
        b"[1]": "not a JSON object",
        b"[" * 4000: "not a JSON object",
        b"x" * 12000: "over 5000 bytes",
        b"\xff\xfe": "not UTF-8",
        b"{%s}" % level: '"time" is null',
        b'{"time": "2027-01-04T02:00", %s}' % level: "with its offset",
        b'{"time": "9999-12-31T23:59Z", %s}' % level: "with its offset",
        b'{"time": "2027-01-04T02:00Z", "mesages": {}}': "Did you mean 'messages'",
        b'{"time": "2027-01-04T02:00Z", "messages": [2.5]}': "must be an object",
        line("00:00", tank__tank__level=2.5): "in order of time",
    }
    _, *errors, last = answers(two_pumps(*QUICK), line("00:10"), *bad, line("00:15"))
    for number, (answer, cause) in enumerate(zip(errors, bad.values(), strict=True), 2):
        assert answer["messages"] == {} and answer["error"].startswith(f"line {number}: ")
        assert cause in answer["error"]
    assert "waiting for the level" in last["messages"]["status"]["reason"]


@pytest.mark.parametrize("keeps_state", [True, False])
def test_an_order_survives_a_restart_only_with_a_state_folder(
    two_pumps, tmp_path, monkeypatch, keeps_state
):
    monkeypatch.setenv("STATE_DIRECTORY", str(tmp_path))
    site = two_pumps(*QUICK, *[f"state.dir='{tmp_path}'"] * keeps_state)
    answers(site, line("00:00", pump__P1__override={"action": "off", "minutes": 120}))
    (answer,) = answers(site, line("00:05"))
    assert len(answer["messages"]["status"]["overrides"]) == keeps_state


@pytest.mark.parametrize("stamp", ["01:01:30", "09:00:00", "00:35:00"])
def test_availability_is_taken_whatever_its_stamp_and_the_clock_is_an_alarm(two_pumps, stamp):
    def available(value):
        return {"value": value, "ts": f"2027-01-04T{stamp}Z"}

    out, back = answers(
        two_pumps(*QUICK, "control.replan_interval_s=0"),
        line("01:00:00", tank__tank__level=0.6, pump__P1__available=available(False)),
        line("01:00:10", pump__P1__available=available(True)),
    )
    assert [out["messages"][f"pump/{p}/setpoint"]["on"] for p in ("P1", "P2")] == [False, True]
    before, after = ({a["name"] for a in s["messages"]["status"]["alarms"]} for s in (out, back))
    assert {"source_clock", "pump_unavailable"} <= before and "pump_unavailable" not in after


def test_a_level_from_a_fast_clock_is_used_and_the_alarm_ends_with_its_cause(two_pumps):
    fast, right = answers(
        two_pumps(*QUICK),
        line("01:00:00", tank__tank__level={"value": 2, "ts": "2027-01-04T01:01:30Z"}),
        line("01:00:10", tank__tank__level={"value": 2, "ts": "2027-01-04T01:00:10Z"}),
    )
    (alarm,) = fast["messages"]["status"]["alarms"]
    assert "tank/tank/level is stamped 1.5 min ahead" in alarm["message"]
    assert "plan" in fast["messages"] and not right["messages"]["status"]["alarms"]


def test_one_line_of_another_year_costs_neither_the_licence_nor_an_order(two_pumps, tmp_path):
    site = two_pumps(*QUICK, LICENCE, f"state.dir='{tmp_path}'")
    with Store(tmp_path) as store:
        (rig := Rig(site, store=store)).order("on", "P1", minutes=600)
        rig.run(0.5)
        rig.controller.flush()
        used_m3 = rig.overview.usage.groups["works"].year_m3
    for year in (b"2000", b"2028", b"2027"):
        (answer,) = answers(site, line("00:30", pump__P1__status=1).replace(b"2027", year))
    assert answer["messages"]["status"]["overrides"][0]["pump"] == "P1"
    with Store(tmp_path) as store:
        assert Rig(site, store=store).overview.usage.groups["works"].year_m3 >= used_m3 > 20
