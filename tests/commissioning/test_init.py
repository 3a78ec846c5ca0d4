import json
import shutil

import pytest

from milops_rt import plan
from milops_rt.commissioning.proposal import propose_configuration
from milops_rt.simulation.replay import replay
from milops_rt.site.binding import load_site
from tests.support.command import milops_rt
from tests.support.networks import CASCADE, changed


@pytest.fixture
def folder(tmp_path, two_pumps_inp):
    (tmp_path / "town.inp").write_text(two_pumps_inp())
    return tmp_path


@pytest.mark.parametrize("name", ["Net1", "Net3"])
def test_the_proposal_holds_and_concedes_nothing(wntr_networks, tmp_path, name):
    proposal = propose_configuration(wntr_networks / f"{name}.inp", tmp_path, 60, print)
    assert [finding.severity for finding in proposal.findings] == ["ok"]
    assert proposal.plan.status == "verified" and len(proposal.text.splitlines()) < 80
    assert "\nmax_starts_per_day = 6" in proposal.text


def test_the_written_file_plans_from_any_folder_and_after_a_move(folder):
    (folder / "site").mkdir()
    assert milops_rt("init", "town.inp", "-o", "site/a.toml", cwd=folder).returncode == 0
    moved = shutil.move(folder, folder.with_name("moved site"))
    done = milops_rt("plan", f"{moved}/site/a.toml", "--json", "--set", "solver.name=highs")
    assert json.loads(done.stdout)["status"] == "verified"
    config = load_site(folder.with_name("moved site") / "site" / "a.toml").config
    assert (config.control.mode, config.network.hydraulic_step_minutes) == ("advisory", 5)


def test_a_file_is_replaced_only_when_asked(folder):
    (folder / "town.toml").write_text("mine")
    refused = milops_rt("init", "town.inp", cwd=folder)
    assert (refused.returncode, (folder / "town.toml").read_text()) == (2, "mine")
    assert "--force" in refused.stderr
    assert milops_rt("init", "town.inp", "--force", cwd=folder).returncode == 0
    assert load_site(folder / "town.toml").commanded == ("P1", "P2")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["town.inp", "-o", "town.inp", "--force"], "ends in .toml"),
        (["town.inp", "-o", "nowhere/a.toml"], "no folder nowhere"),
        (["town.inp", "-o", "."], "is a folder"),
        (["absent.inp"], "absent.inp: cannot be read"),
    ],
)
def test_bad_arguments_change_nothing(folder, two_pumps_inp, arguments, message):
    done = milops_rt("init", *arguments, cwd=folder)
    assert done.returncode == 2
    assert message in done.stderr
    assert {file.name: file.read_text() for file in folder.iterdir()} == {
        "town.inp": two_pumps_inp()
    }


def test_a_network_that_cannot_be_supplied_gets_its_file_and_the_reason(tmp_path, two_pumps_inp):
    (tmp_path / "thirsty.inp").write_text(two_pumps_inp(("210  40 ", "150  140 ")))
    done = milops_rt("init", "thirsty.inp", "-o", "-", "--time-limit", 0.5, cwd=tmp_path)
    assert done.returncode == 1
    assert done.stderr.count("cannot be held") == 1 and "draws 149 L/s on average" in done.stderr
    assert 'inp = "thirsty.inp"' in done.stdout and "may_empty = true" in done.stdout
    assert len(list(tmp_path.iterdir())) == 1


def test_settings_are_tried_and_written_and_a_network_needs_no_tank(tmp_path):
    inp, config = tmp_path / "a.inp", tmp_path / "a.toml"
    inp.write_text(changed(CASCADE, (" 5 14 0", " 5 0 0"), (" 4 9 0", " 4 0 0")))
    settings = ["site.timezone=Europe/Paris", "tariff.price=0.2", "solver.name=highs"]
    milops_rt("init", inp, "-o", config, *(f"--set={setting}" for setting in settings))
    written = load_site(config).config
    assert (written.site.timezone, written.tariff.price, written.tariff.hourly) == (
        "Europe/Paris",
        0.2,
        None,
    )
    assert "# EDIT: your broker" in config.read_text()
    assert plan(config).status == "verified"
    assert len(replay(load_site(config), 2 / 24).record.starts) == 2
