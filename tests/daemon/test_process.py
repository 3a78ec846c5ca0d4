"""The real daemon through signals, crashes, changes of time and systemd."""

import os
import signal
import socket
import time
from pathlib import Path

import pytest

from milops_rt.daemon.systemd import Notifier
from tests.support.broker import PATIENCE_S, wait_for


def decided(daemon):
    return [cycle["valid_until"][11:16] for cycle in daemon.logged("cycle")]


def is_running(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    except OSError:
        return False


def move_on(daemon, scada, moment):
    daemon.set_clock(moment)
    scada.send("tank/tank/level", 2.5)


def test_sigterm_during_a_solve_ends_cleanly_within_five_seconds(broker, scada, start_daemon):
    daemon = start_daemon(broker, "solver.time_limit_s=600")
    scada.wait("status", lambda status: status["in_charge_since"])
    os.kill(solver := daemon.solver_pid(), signal.SIGSTOP)
    scada.send("tank/tank/level", 2.5)
    scada.wait("status", reason="making a plan")
    scada.send("demand/total", 20)
    wait_for(lambda: daemon.metric("messages_total", signal="demand"))
    assert daemon.get("/healthz")[0] == 200

    daemon.process.terminate()
    assert daemon.process.wait(5) == 0
    scada.wait("status", online=False, reason="stopped")
    assert not is_running(solver)
    assert not scada.on("milops/pump/+/setpoint") and "Traceback" not in daemon.output


def test_after_kill_9_it_resumes_with_its_levels_and_orders(broker, scada, start_daemon):
    daemon = start_daemon(broker)
    scada.first_plan(level=0.8)
    scada.send("pump/P1/override", {"action": "off", "minutes": 300})
    orders = scada.wait("status", lambda status: status["last_order"])["overrides"]
    solver = daemon.solver_pid()
    daemon.stop(signal.SIGKILL)
    scada.wait("status", online=False, reason="connection lost")
    wait_for(lambda: not is_running(solver))

    daemon = start_daemon(broker, at="2027-01-04T06:15:00+00:00")
    scada.wait("status", online=True, ready=True, overrides=orders)
    scada.wait("pump/P1/setpoint", lambda s: s["valid_from"] >= "2027-01-04T06:15", on=False)
    assert daemon.metric("warm_starts_total", result="cold") == 0


def test_a_steps_setpoints_are_planned_ahead_and_sent_just_before_it(broker, scada, start_daemon):
    daemon = start_daemon(broker, "solver.time_limit_s=600")
    scada.first_plan()
    move_on(daemon, scada, "2027-01-04T06:50:00+00:00")
    daemon.wait_for_log("cycle", valid_until="2027-01-04T08:00:00+00:00")
    scada.wait("status", lambda status: status["plan_id"].startswith("20270104T07"))
    assert scada.wait("pump/P1/setpoint")["valid_until"] == "2027-01-04T07:00:00+00:00"

    daemon.set_clock("2027-01-04T06:59:58+00:00")
    scada.wait("pump/P1/setpoint", valid_from="2027-01-04T07:00:00+00:00")
    assert decided(daemon) == ["07:00", "08:00"]


@pytest.mark.parametrize(
    ("day", "ends"),
    [
        ("2027-03-28", ["03:00:00+02:00", "04:00:00+02:00", "05:00:00+02:00"]),
        ("2027-10-31", ["02:00:00+01:00", "03:00:00+01:00", "04:00:00+01:00"]),
    ],
)
def test_daylight_saving_neither_misses_nor_doubles_a_cycle(broker, scada, start_daemon, day, ends):
    settings = ("site.timezone=Europe/Paris", "control.max_age_s=7200")
    daemon = start_daemon(broker, *settings, at=f"{day}T00:10:00+00:00")
    scada.first_plan()
    for hour in (0, 1):
        move_on(daemon, scada, f"{day}T0{hour}:59:55+00:00")
        scada.wait("pump/P1/setpoint", valid_until=f"{day}T{ends[hour + 1]}")
    assert [s["valid_until"][11:] for s in scada.json_on("pump/P1/setpoint")] == ends
    assert decided(daemon) == ["01:00", "02:00", "03:00"]


def test_clock_steps_and_a_stall_neither_miss_nor_double_a_cycle(broker, scada, start_daemon):
    daemon = start_daemon(broker, "control.max_age_s=86400")
    scada.first_plan()

    daemon.set_clock("2027-01-04T09:00:05+00:00")
    scada.wait("pump/P1/setpoint", valid_until="2027-01-04T10:00:00+00:00")
    daemon.wait_for_log("clock_stepped")
    daemon.set_clock("2027-01-04T07:30:00+00:00")
    scada.wait("pump/P1/setpoint", valid_until="2027-01-04T08:00:00+00:00")
    daemon.wait_for_log("clock_stepped", count=2)

    daemon.set_clock("2027-01-04T07:59:46+00:00")
    daemon.process.send_signal(signal.SIGSTOP)
    daemon.set_clock("2027-01-04T08:05:00+00:00", wait=False)
    daemon.process.send_signal(signal.SIGCONT)
    scada.wait("pump/P1/setpoint", valid_until="2027-01-04T09:00:00+00:00")
    daemon.wait_for_log("clock_stepped", count=3)
    assert decided(daemon) == ["07:00", "10:00", "08:00", "09:00"]


def test_systemd_hears_ready_watchdog_reload_and_stop_from_a_read_only_folder(
    broker, scada, start_daemon, stack
):
    systemd = stack.enter_context(socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM))
    systemd.bind(f"\0{(name := f'milops-test-{os.urandom(4).hex()}')}")
    systemd.settimeout(PATIENCE_S)

    def hear(start):
        while not (message := systemd.recv(1000).decode()).startswith(start):
            pass
        return message

    # Permissions do not stop root, but nobody can make a file in /proc.
    daemon = start_daemon(
        broker, env={"NOTIFY_SOCKET": f"@{name}", "WATCHDOG_USEC": "60000000"}, cwd="/proc"
    )
    hear("READY=1")
    hear("WATCHDOG=1")
    scada.first_plan()
    hear("STATUS=optimised")
    daemon.process.send_signal(signal.SIGHUP)
    assert int(hear("RELOADING=1\nMONOTONIC_USEC=").split("=")[-1]) <= time.monotonic() * 1e6
    hear("READY=1")
    daemon.process.terminate()
    hear("STOPPING=1")
    assert daemon.process.wait() == 0


def test_the_watchdog_of_another_process_is_not_ours():
    assert Notifier({"WATCHDOG_USEC": "30000000"}).watchdog_s == 30
    assert Notifier({"WATCHDOG_USEC": "30000000", "WATCHDOG_PID": "1"}).watchdog_s == 0
