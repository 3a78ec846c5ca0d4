"""The real daemon as its sensors, solver and disk fail, and recover."""

import contextlib
import os
import resource
import signal
import sqlite3

from milops_rt.store.schema import FILE_NAME
from tests.support.broker import wait_for
from tests.support.daemon import at
from tests.support.licence import expiring_licence


def alarm(name):
    return lambda status: name in {alarm["name"] for alarm in status.get("alarms", ())}


def test_a_solvers_hang_costs_one_cycle_and_its_crash_none(broker, scada, start_daemon):
    daemon = start_daemon(broker, "solver.time_limit_s=1")
    scada.first_plan()
    os.kill(daemon.solver_pid(), signal.SIGSTOP)
    daemon.set_clock(at("07:00"))
    scada.wait("pump/P1/setpoint", lambda s: s["source"] != "optimised", valid_until=at("08:00"))
    scada.wait("status", alarm("solver_failed"), ready=True)
    assert daemon.metric("cycle_failures_total") == 1

    os.kill(daemon.solver_pid(), signal.SIGKILL)
    daemon.set_clock(at("08:00"))
    scada.wait("pump/P1/setpoint", source="optimised", valid_until=at("09:00"))
    assert daemon.metric("solver_restarts_total") == 2


def test_the_guard_stops_a_pump_while_the_solver_hangs(broker, scada, start_daemon):
    daemon = start_daemon(broker, "solver.time_limit_s=200")
    scada.first_plan(level=0.55)
    scada.wait("pump/P1/setpoint", on=True)
    os.kill(daemon.solver_pid(), signal.SIGSTOP)
    for minute, level in (("06:40", 3.3), ("06:45", 3.55)):
        daemon.set_clock(at(minute))
        scada.send("tank/tank/level", {"value": level, "ts": at(minute)})
    scada.wait("pump/P1/setpoint", on=False, source="fallback")
    scada.wait("status", alarm("interlock"))
    assert "control.mode is not set" in daemon.output


def test_a_lost_licence_costs_one_cycle(broker, scada, start_daemon, tmp_path):
    expired = expiring_licence(tmp_path)
    daemon = start_daemon(broker, "solver.name=auto", env={"PYTHONPATH": str(tmp_path)})
    scada.first_plan()
    expired.touch()
    daemon.set_clock(at("07:00"))
    scada.wait("pump/P1/setpoint", lambda s: s["source"] != "optimised", valid_until=at("08:00"))
    scada.wait("status", alarm("solver_failed"), ready=True)

    daemon.set_clock(at("08:00"))
    scada.wait("pump/P1/setpoint", source="optimised", valid_until=at("09:00"))
    scada.wait("plan", lambda plan: plan["steps"][0]["start"] >= at("08:00"), solver="highs")


def test_a_silent_level_that_reports_on_change_stays_fresh(broker, scada, start_daemon):
    settings = ('control.report_on_change=["tank/*/level"]', "control.max_estimate_minutes=10")
    daemon = start_daemon(broker, *settings)
    scada.first_plan()
    daemon.set_clock(at("07:00"))
    scada.wait("pump/P1/setpoint", source="optimised", valid_until=at("08:00"))
    assert daemon.metric("tank_level_estimated") == 0


def test_a_missing_level_is_estimated_then_it_is_blind_then_it_recovers(
    broker, scada, start_daemon
):
    daemon = start_daemon(broker, "control.max_estimate_minutes=90")
    scada.first_plan()
    daemon.set_clock(at("07:00"))
    scada.wait("pump/P1/setpoint", valid_until=at("08:00"))
    scada.wait("status", alarm("level_estimated"))
    assert daemon.metric("tank_level_estimated") == 1

    daemon.set_clock(at("09:00"))
    assert "local control" in scada.wait("status", state="blind", valid_until=None)["reason"]
    assert scada.wait("pump/P1/setpoint")["valid_until"] == at("08:00")
    assert daemon.metric("state", state="blind") == 1

    scada.send("tank/tank/level", 0.4)
    scada.wait("pump/P1/setpoint", valid_until=at("10:00"))
    scada.wait("status", alarm("level_outside_band"), ready=True)


def test_a_level_off_its_path_a_disobedient_pump_and_a_frozen_sensor(broker, scada, start_daemon):
    daemon = start_daemon(broker, "control.deviation_percent=5", "control.frozen_percent=5")
    scada.first_plan(level=2.5)
    scada.send("tank/tank/level", 2.0)
    daemon.wait_for_log("cycle", trigger="level_deviation")

    scada.send("pump/P1/override", {"action": "on", "minutes": 300})
    daemon.wait_for_log("cycle", trigger="operator")
    scada.send("pump/P2/override", {"action": "off", "minutes": 300})
    daemon.wait_for_log("cycle", count=2, trigger="operator")  # else it takes the pump's turn
    scada.wait("pump/P1/setpoint", on=True)
    scada.wait("pump/P2/setpoint", on=False)
    for count, minute in enumerate(range(15, 60, 10), start=1):
        daemon.set_clock(at(f"06:{minute}"))
        scada.send("pump/P1/status", False)
        scada.send("tank/tank/level", 2.0)
        wait_for(lambda count=count: daemon.metric("messages_total", signal="level") == 2 + count)
    daemon.wait_for_log("alarm_raised", alarm="sensor_frozen")
    daemon.wait_for_log("cycle", trigger="pump")
    scada.wait("pump/P1/setpoint", on=False)


def test_a_full_disk_stops_neither_control_nor_logging_for_good(broker, scada, start_daemon):
    daemon = start_daemon(broker)
    scada.first_plan()
    _, hard = limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE, (0, hard))
    daemon.set_clock(at("07:00"))
    scada.wait("pump/P1/setpoint", source="optimised", valid_until=at("08:00"))
    scada.wait("status", alarm("store_failed"))
    resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE, limits)
    scada.send("tank/tank/level", 2.5)
    scada.wait("status", lambda status: not alarm("store_failed")(status))
    assert daemon.stop() == 0 and "stopped" in daemon.output


def test_a_damaged_store_is_set_aside_and_a_newer_one_refused(
    broker, scada, start_daemon, tmp_path
):
    (database := tmp_path / "state" / FILE_NAME).parent.mkdir()
    database.write_bytes(damaged := b"not a database" * 100)
    daemon = start_daemon(broker)
    scada.first_plan()
    assert daemon.stop() == 0
    assert damaged in [path.read_bytes() for path in database.parent.iterdir() if path.is_file()]

    with contextlib.closing(sqlite3.connect(database)) as connection:
        connection.execute("PRAGMA user_version = 1000")
    daemon = start_daemon(broker)
    assert daemon.process.wait() == 2 and "newer" in daemon.output
