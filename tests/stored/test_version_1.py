"""Files that version 1 wrote. Never regenerate them: every later release must open them."""

import shutil
from datetime import timedelta
from pathlib import Path

import pytest

from milops_rt.daemon.backup import restore
from milops_rt.simulation.imperfections import Imperfections
from milops_rt.simulation.replay import replay
from milops_rt.site.binding import load_site
from milops_rt.store.database import Store
from milops_rt.store.history import latest_decisions, recorded_decision, recorded_readings
from milops_rt.store.rerun import rerun
from tests.support.control_rig import MIDNIGHT, Rig


@pytest.fixture
def folder(tmp_path):
    return Path(shutil.copytree(Path(__file__).parent / "v1", tmp_path / "v1"))


def test_the_daemon_resumes_from_its_store(folder):
    with Store(folder) as store:
        now = MIDNIGHT + timedelta(minutes=85)
        rig = Rig(load_site(folder / "site.toml"), store=store, now=now)
        problem = rig.decide().plan.problem
        assert store.fault is None
    assert problem.state.levels_m == pytest.approx([1.713], abs=0.01)
    assert (problem.forced[:, 1] == 0).all()
    assert rig.planner.asked[1] is not None


def test_its_readings_and_decisions_are_read_and_made_again(folder):
    assert len(recorded_readings(folder, "level")) == 17
    assert len(latest_decisions(folder, 10)) == 3
    assert rerun(recorded_decision(folder, "20270104T010000Z-2")).choice.source == "optimised"


def test_a_backup_is_restored(folder, tmp_path):
    site = load_site(folder / "site.toml", [f"state.dir='{tmp_path / 'state'}'"])
    restore(site, Path(__file__).parent / "v1-backup.zip")
    with Store(tmp_path / "state") as store:
        rig = Rig(site, store=store, now=latest_decisions(tmp_path / "state", 1)[0].time)
        assert store.fault is None
        assert rig.overview.levels["tank"].level_m == pytest.approx(2, abs=0.01)


def test_a_replay_goes_on_from_its_progress(folder):
    site, flaws = load_site(folder / "site.toml"), Imperfections(demand_error=0.1)
    record = replay(site, 0.375, imperfections=flaws, resume=folder / "progress.json").record
    assert len(record.starts) == 9 and record.costs[:6].sum() == pytest.approx(6.6123, abs=0.01)
    assert record.ticks.energy_kwh.sum() == pytest.approx(record.energy_kwh.sum())
