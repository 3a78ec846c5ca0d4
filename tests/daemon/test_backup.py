import json
import shutil
import zipfile
from pathlib import Path

import pytest
from typer.testing import CliRunner

from milops_rt.cli.app import app
from milops_rt.daemon.backup import back_up, restore
from milops_rt.errors import InputError
from milops_rt.site.binding import load_site
from milops_rt.store.database import Store
from milops_rt.store.history import latest_decisions


def invoke(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False).stdout


def test_a_backup_taken_under_control_lets_another_machine_resume(
    broker, scada, start_daemon, two_pumps_toml, tmp_path
):
    daemon, file = start_daemon(broker), tmp_path / "site.zip"
    scada.first_plan()
    scada.send("pump/P1/override", {"action": "unavailable", "minutes": 600})
    scada.wait("status", lambda status: status["last_order"])
    here, there = (f"--set=state.dir='{f / 'state'}'" for f in (tmp_path, tmp_path / "other"))
    assert "Saved" in invoke("backup", two_pumps_toml, "-o", file, here)
    with pytest.raises(InputError, match="a controller is running"):
        invoke("restore", two_pumps_toml, file, here)
    assert daemon.get("/readyz")[0] == 200 and not daemon.logged("store_failed")
    assert "site/two-pumps.inp" in zipfile.ZipFile(file).namelist()
    daemon.stop()

    assert "Restored" in invoke("restore", two_pumps_toml, file, there)
    other = start_daemon(broker, folder=tmp_path / "other")
    other.wait_for_log("published")
    assert other.metric("overrides_active") == 1 and not other.logged("handover_taken")
    assert other.metric("alarms", name="store_failed") is None


@pytest.fixture
def stored(tmp_path):
    """A released daemon's site, state folder and backup."""
    folder = Path(shutil.copytree(Path(__file__).parents[1] / "stored" / "v1-pair", tmp_path / "s"))
    site = load_site(folder / "cascade.toml", [f"state.dir='{folder}'"])
    back_up(site, folder / "cascade.toml", tmp_path / "site.zip")
    return site, folder, tmp_path / "site.zip"


def test_a_restore_brings_back_the_record_and_the_account_and_keeps_what_it_replaces(stored):
    site, folder, file = stored
    account = (folder / "account.json").read_bytes()
    (folder / "account.json").write_text("later")
    _, kept = restore(site, file)
    assert (folder / "account.json").read_bytes() == account
    assert (kept / "account.json").read_text() == "later"
    assert len(latest_decisions(folder, 99)) == len(latest_decisions(kept, 99)) == 27
    with Store(folder) as store:
        assert store.fault is None and len(store.last_state()["memory"]["overrides"]) == 3


def rewritten(member, change):
    def rewrite(file):
        with zipfile.ZipFile(file) as archive:
            members = {name: archive.read(name) for name in archive.namelist()}
        with zipfile.ZipFile(file, "w") as archive:
            for name, data in members.items():
                archive.writestr(name, change(data) if name == member else data)

    return rewrite


def manifest_with(**fields):
    return rewritten("backup.json", lambda data: json.dumps(json.loads(data) | fields))


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (Path.unlink, "No such file"),
        (lambda file: file.write_bytes(file.read_bytes()[:9000]), "is damaged"),
        (rewritten("state.sqlite", lambda data: data[:9000]), "the store cannot be used"),
        (rewritten("state.sqlite", lambda _: b""), "the store cannot be used"),
        (manifest_with(version=2), "Upgrade"),
        (manifest_with(pumps=["P9"]), "another site's backup"),
    ],
)
def test_a_backup_that_cannot_be_used_changes_nothing(stored, spoil, words):
    site, folder, file = stored
    spoil(file)
    before = {path.name: path.read_bytes() for path in folder.iterdir()}
    with pytest.raises(InputError, match=rf"site\.zip: .*{words}"):
        restore(site, file)
    assert {p.name: p.read_bytes() for p in folder.iterdir()} == before | {"controller.lock": b""}
