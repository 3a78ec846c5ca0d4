import random
import shutil
import sqlite3
import subprocess
import sys
import time
from contextlib import closing, contextmanager
from datetime import timedelta

import pytest

from milops_rt.daemon.components import assemble
from milops_rt.daemon.service import ControlService
from milops_rt.errors import InputError
from milops_rt.runtime import SteppedClock
from milops_rt.store.database import Store
from milops_rt.store.folder import state_dir
from milops_rt.store.history import (
    latest_decisions,
    recorded_decision,
    recorded_prices,
    recorded_readings,
)
from milops_rt.store.schema import pack
from milops_rt.transports.channels import Channels
from milops_rt.transports.interface import LinkState
from tests.support.control_rig import MIDNIGHT, Rig, speeds

DECIDING_FOR_EVER = """
import pathlib, sys
from milops_rt.site.binding import load_site
from milops_rt.store.database import Store
from tests.support.control_rig import SHORT, Rig
rig = Rig(load_site(pathlib.Path(sys.argv[1]), [SHORT]), store=Store(pathlib.Path(sys.argv[2])))
rig.order("off", "P2", minutes=30_000)
while True:
    print("committed", rig.wait(seconds=1).start().plan_id, flush=True)
"""


def count(folder, table):
    with closing(sqlite3.connect(folder / "state.sqlite")) as connection:
        return connection.execute(f"SELECT count(*) FROM {table}").fetchone()[0]


@contextmanager
def full_disk():
    """No file may grow: the same refusal from the system as a full disk gives."""
    resource = pytest.importorskip("resource")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (0, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


def test_a_restart_resumes_with_levels_orders_history_and_the_last_plan(site, tmp_path):
    with Store(tmp_path) as store:
        before = Rig(site, store=store)
        before.send("pump_available", "P2", 0)
        before.run(1.1, relay=lambda reading: None if reading.subject == "P2" else reading)
        before.order("on", "P1", minutes=600)
    with Store(tmp_path) as store:
        rig = Rig(site, store=store, now=before.now)
        assert rig.due() == "levels"
        problem = rig.decide().plan.problem
    assert problem.state.levels_m == pytest.approx(before.plant.levels_m, abs=0.01)
    assert problem.forced[0].tolist() == [1, 0]
    assert problem.histories["P1"].running_s == 70 * 60
    assert (rig.planner.asked[1].commands == before.decisions[-1].plan.commands).all()
    assert rig.decisions[0].plan_id not in {decision.plan_id for decision in before.decisions}


def test_after_a_restart_a_live_level_outranks_the_stored_one(site, tmp_path):
    with Store(tmp_path) as store:
        Rig(site, store=store).start(3.0)
    with Store(tmp_path) as store:
        assert Rig(site, store=store).wait(seconds=5).level(1.0) is None


def test_after_a_long_stop_the_stored_levels_are_not_used(site, tmp_path):
    with Store(tmp_path) as store:
        Rig(site, store=store).start()
    with Store(tmp_path) as store:
        rig = Rig(site, store=store).wait(hours=1)
        assert rig.due() is None
        assert not rig.overview.levels


def test_kill_9_at_any_moment_loses_nothing_committed(site, two_pumps_toml, tmp_path, request):
    delays = random.Random(5)
    for _ in range(3):
        command = [sys.executable, "-c", DECIDING_FOR_EVER, two_pumps_toml, tmp_path]
        with subprocess.Popen(
            command, stdout=subprocess.PIPE, text=True, cwd=request.config.rootpath
        ) as child:
            lines = (line for line in child.stdout if line.startswith("committed"))
            first = next(lines)
            with pytest.raises(InputError, match="another controller is running"):
                Store(tmp_path)
            time.sleep(delays.uniform(0.05, 0.2))
            child.kill()
            committed = {line.split()[1] for line in [first, *lines] if line.endswith("\n")}
        with Store(tmp_path) as store:
            assert store.fault is None
            assert Rig(site, store=store).overview.overrides[0].pump == "P2"
        assert committed <= {summary.plan_id for summary in latest_decisions(tmp_path, 10**6)}
        assert count(tmp_path, "setpoints") == 2 * count(tmp_path, "decisions")


@pytest.mark.parametrize(
    "damage",
    [
        lambda data: b"not a database" * 100,
        lambda data: data[: len(data) // 2],
        lambda data: data[:4096] + b"\xff" * 8192 + data[12288:],
        lambda data: data[:8000] + bytes(50) + data[8050:],
    ],
    ids=["overwritten", "cut short", "bad pages", "bad state"],
)
def test_a_damaged_file_is_set_aside_and_control_goes_on(site, tmp_path, damage):
    with Store(tmp_path) as store:
        Rig(site, store=store).start()
    damaged = damage(store.path.read_bytes())
    store.path.write_bytes(damaged)
    with Store(tmp_path) as store:
        rig = Rig(site, store=store)
        assert rig.start().setpoints
        assert ("store_failed", "") in rig.alarms
        rig.wait(hours=25).start()
        assert ("store_failed", "") not in rig.alarms
    (aside,) = tmp_path.glob("*.damaged-*[0-9]")
    assert aside.read_bytes() == damaged
    assert count(tmp_path, "decisions") == 2


def spoil_the_log(folder):
    log = bytearray((folder / "state.sqlite-wal").read_bytes())
    log[len(log) * 3 // 4] ^= 0xFF
    (folder / "state.sqlite-wal").write_bytes(log)


@pytest.mark.parametrize(
    "damage",
    [
        spoil_the_log,
        lambda folder: (folder / "state.sqlite-wal").unlink(),
        lambda folder: (folder / "state.sqlite").write_bytes(b""),
        lambda folder: (folder / "state.sqlite").unlink(),
        lambda folder: [file.write_bytes(b"junk" * 999) for file in folder.glob("state.sqlite*")],
    ],
    ids=["damaged log", "lost log", "emptied", "deleted", "overwritten"],
)
def test_lost_writes_are_an_alarm_and_the_last_good_copy_keeps_the_pump_barred(
    site, tmp_path, damage
):
    with Store(tmp_path / "live") as store:
        rig = Rig(site, store=store)
        rig.start()
        rig.wait(seconds=1).order("unavailable", "P1", minutes=600)
        folder = shutil.copytree(tmp_path / "live", tmp_path / "after a power cut")
    (folder / "state.sqlite-shm").unlink()
    damage(folder)
    with Store(folder) as store:
        rig = Rig(site, store=store, now=rig.now)
        assert "last good copy" in store.fault and ("store_failed", "") in rig.alarms
        assert speeds(rig.start())["P1"] == 0
    with Store(folder) as store:
        assert store.fault is None and Rig(site, store=store).overview.overrides


def test_an_empty_file_with_no_copy_is_not_taken_for_a_new_site(tmp_path):
    (tmp_path / "state.sqlite").touch()
    with Store(tmp_path) as store:
        assert "it is empty" in store.fault and "orders" in store.fault


def test_a_copy_that_is_damaged_or_that_an_earlier_release_has_outrun_is_not_used(site, tmp_path):
    with Store(tmp_path) as store:
        (rig := Rig(site, store=store)).order("off", "P1", minutes=600)
    unordered = pack(Rig(site).controller.export_state())
    with closing(sqlite3.connect(store.path)) as connection, connection:
        connection.execute("UPDATE state SET time = time + 1, state = ?", (unordered,))
    for _ in range(2):
        with Store(tmp_path) as store:
            assert store.fault is None
            assert not Rig(site, store=store, now=rig.now).overview.overrides
        (tmp_path / "state.last-good").write_bytes(b"junk")


def test_an_order_that_cannot_be_stored_is_obeyed_but_not_answered_as_accepted(
    site, tmp_path, capsys
):
    components, link = assemble(site), LinkState(True, True)
    with components.planner, Store(tmp_path) as store:
        service = ControlService(components, store, SteppedClock(MIDNIGHT), link=lambda: link)
        order = b'{"action": "off", "minutes": 60}'
        service.inbox.receive([Channels(site).channel("pump/P1/override")], order)
        with full_disk():
            service.inbox.serve_requests()
        status = service.status()
        service.controller.flush()
    assert not status["last_order"]["accepted"] and status["overrides"]
    assert "a restart would lose it" in status["last_order"]["detail"]
    assert count(tmp_path, "orders") == 1


def test_a_full_disk_does_not_stop_control_and_the_store_recovers(site, tmp_path, capsys):
    with Store(tmp_path) as store:
        rig = Rig(site, store=store)
        rig.start()
        with full_disk():
            rig.wait(minutes=1).order("off", "P1", minutes=600)
            decision, alarms = rig.decide(), rig.alarms
        assert speeds(decision) == {"P1": 0, "P2": 0.84}
        assert ("store_failed", "") in alarms
        rig.controller.flush()
        assert not rig.alarms
    with Store(tmp_path) as store:
        assert Rig(site, store=store, now=rig.now).overview.overrides


def test_orders_are_read_back_even_when_the_disk_is_full_at_the_start(site, tmp_path, capsys):
    with Store(tmp_path) as store:
        Rig(site, store=store).order("off", "P1", minutes=600)
    with full_disk():
        store = Store(tmp_path)
    with store:
        assert store.fault
        assert speeds(Rig(site, store=store).start())["P1"] == 0
        assert store.fault is None
    assert not list(tmp_path.glob("*damaged*"))


def test_a_newer_schema_is_refused_and_left_as_it_is(tmp_path):
    with closing(sqlite3.connect(tmp_path / "state.sqlite")) as connection:
        connection.execute("PRAGMA user_version = 99")
    before = (tmp_path / "state.sqlite").read_bytes()
    for use in (Store, Store, recorded_readings):
        with pytest.raises(InputError, match=r"state.sqlite: written by a newer.*schema 99"):
            use(tmp_path)
    assert (tmp_path / "state.sqlite").read_bytes() == before


def test_a_folder_that_cannot_be_made_is_named(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match=r"cannot be used.*state\.dir"):
        Store(tmp_path / "file" / "state")


def test_retention_is_bounded_and_a_leap_of_the_clock_does_not_empty_the_file(site, tmp_path):
    with Store(tmp_path, retention_days=1) as store:
        rig = Rig(site, store=store)
        for step in range(36):
            rig.wait(hours=2).start(1 + step / 100)
        assert [count(tmp_path, t) for t in ("decisions", "setpoints", "readings")] == [13, 26, 13]
        rig.wait(days=9000).start()
    assert count(tmp_path, "decisions") >= 10


def test_readings_are_thinned_but_every_switch_is_kept(site, tmp_path):
    with Store(tmp_path) as store:
        rig = Rig(site, store=store)
        for second in range(180):
            rig.level(2 + second / 1000)
            rig.send("pump_status", "P1", second == 10)
            rig.wait(seconds=1).level(99.0)
        rig.controller.flush()
        levels = recorded_readings(tmp_path, "level")
    assert [reading.value for reading in levels] == [2.0, 2.06, 2.12]
    assert levels[1].time == MIDNIGHT + timedelta(minutes=1)
    assert [r.value for r in recorded_readings(tmp_path, "pump_status")] == [0, 1, 0, 0, 0]


def test_a_decision_is_kept_with_its_inputs_plan_and_setpoints(site, tmp_path):
    with Store(tmp_path) as store:
        decision = Rig(site, store=store).start(1.5)
    recorded = recorded_decision(tmp_path, decision.plan_id)
    assert recorded.commands == speeds(decision)
    assert recorded.inputs.problem.steps == decision.plan.problem.steps
    assert recorded.plan["cost"] == pytest.approx(decision.plan.cost, abs=1e-3)
    assert recorded.site.pumps == site.pumps
    ((step, prices),) = recorded_prices(tmp_path)
    assert (step.start, prices[0]) == (MIDNIGHT, pytest.approx(0.07249))


def test_the_state_folder_is_configured_or_systemds_or_one_for_each_site(
    two_pumps, tmp_path, monkeypatch
):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path))
    monkeypatch.delenv("STATE_DIRECTORY", raising=False)
    one, other = (state_dir(two_pumps(f"mqtt.prefix={name}").config) for name in "ab")
    assert one != other
    assert one.parent == tmp_path / "milops-rt"
    monkeypatch.setenv("STATE_DIRECTORY", f"{tmp_path}/a:{tmp_path}/b")
    assert state_dir(two_pumps().config) == tmp_path / "a"
    assert state_dir(two_pumps(f"state.dir='{tmp_path}'").config) == tmp_path
