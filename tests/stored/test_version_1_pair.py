"""A leader's store, account and retained handover after 26 hours, with site rules, a fitted model
and three orders. Never regenerate them: every later release must open them."""

import json
import shutil
from collections import Counter
from datetime import UTC, date, datetime
from pathlib import Path

import pytest

from milops_rt.control.controller import Controller
from milops_rt.savings.account_file import read_account, write_account
from milops_rt.site.binding import load_site
from milops_rt.store.database import Store
from milops_rt.store.history import latest_decisions, recorded_decision, recorded_readings
from milops_rt.store.rerun import rerun
from milops_rt.transports.handover import Handover
from milops_rt.transports.mqtt.handover_parts import HandoverParts
from tests.support.histories import NightPlanner

STOPPED = datetime(2027, 1, 5, 2, 20, tzinfo=UTC)


@pytest.fixture
def folder(tmp_path):
    return Path(shutil.copytree(Path(__file__).parent / "v1-pair", tmp_path / "state"))


@pytest.fixture
def site(folder):
    return load_site(folder / "cascade.toml")


def figures(document):
    """Every measured or learned number, wherever a later format keeps it."""
    if isinstance(document, dict | list | tuple):
        parts = document.values() if isinstance(document, dict) else document
        return sum(map(figures, parts), Counter())
    return Counter([document] if isinstance(document, float) and document % 1 else [])


def assert_whole(controller, stored):
    assert not figures(stored).keys() - figures(controller.export_state()).keys()
    overview = controller.overview(STOPPED)
    assert [(order.action, order.target) for order in overview.overrides] == [
        ("cap", ("group", "works")),
        ("unavailable", ("tank", "high")),
        ("off", ("pump", "booster")),
    ]
    assert overview.usage.groups["works"].year_m3 == pytest.approx(1521.479, abs=0.001)
    assert overview.running_hours["lift"] == 44400 / 3600
    assert overview.cost_today == pytest.approx(4.0274, abs=1e-4)
    assert overview.model.fitted_at.timestamp() == 1799102100
    problem = controller.decide(STOPPED).plan.problem
    assert problem.state.levels_m == pytest.approx([3.317, 3.350], abs=0.01)
    assert problem.forced[:, 1].tolist() == [0, 0, 0]
    assert len(problem.histories["lift"].starts_ago_s) == 4


def test_the_daemon_resumes_from_its_store(folder, site):
    with Store(folder) as store:
        assert_whole(Controller(site, NightPlanner(site), store=store), store.last_state())
        assert store.fault is None


def test_a_standby_goes_on_from_the_handover(folder, site):
    parts, retained = HandoverParts(), json.loads((folder / "handover.json").read_text())
    *_, text = (parts.add(topic, payload.encode()) for topic, payload in retained.items())
    handover, controller = Handover.parse(text), Controller(site, NightPlanner(site))
    assert (handover.instance, handover.time) == ("a1b2c3d4e5f6", STOPPED)
    controller.take_over(handover.state(), STOPPED)
    assert_whole(controller, handover.state())


def test_its_readings_and_decisions_are_read_and_made_again(folder):
    assert len(recorded_readings(folder, "level")) == 2 * 317
    assert len(latest_decisions(folder, 99)) == 27
    recorded = recorded_decision(folder, "20270105T020000Z-27")
    assert recorded.commands == {"lift": 1, "booster": 1}
    assert rerun(recorded).choice.plan.problem.steps == recorded.inputs.problem.steps


def test_the_account_is_read_and_kept_whole(folder):
    stored, account = json.loads((folder / "account.json").read_text()), read_account(folder)
    (day,) = account.days
    assert (day.day, day.mode, account.booked_to) == (date(2027, 1, 4), "control", day.day)
    assert (day.cost, day.other_cost) == pytest.approx((27.253, 35.694), abs=0.001)
    write_account(folder, account)
    assert not figures(stored) - figures(json.loads((folder / "account.json").read_text()))
