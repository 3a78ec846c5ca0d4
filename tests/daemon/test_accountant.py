import asyncio
import shutil
from datetime import UTC, date, datetime
from pathlib import Path

import pytest

from milops_rt.daemon.accountant import Accountant
from milops_rt.runtime import SteppedClock, race, until
from milops_rt.savings.account_file import read_account
from milops_rt.site.binding import load_site
from tests.support.broker import PATIENCE_S


def test_a_damaged_account_is_an_alarm_until_it_is_moved_away(broker, start_daemon, tmp_path):
    (account := tmp_path / "state" / "account.json").parent.mkdir()
    account.write_text("{")
    daemon = start_daemon(broker)
    assert "account.json" in daemon.wait_for_log("alarm_raised", alarm="account_failed")["message"]
    account.unlink()
    daemon.wait_for_log("alarm_cleared", alarm="account_failed")


@pytest.mark.parametrize(
    ("year", "booked_to"), [(2027, date(2027, 1, 3)), (2000, date(2027, 1, 4))]
)
async def test_a_day_that_a_wrong_clock_has_closed_is_opened_again_and_no_entry_is_lost(
    tmp_path, monkeypatch, year, booked_to
):
    monkeypatch.setattr("milops_rt.daemon.accountant.next_day", lambda *_: None)
    folder = Path(shutil.copytree(Path(__file__).parents[1] / "stored" / "v1-pair", tmp_path / "s"))
    site, noon = load_site(folder / "cascade.toml"), datetime(year, 1, 4, 12, tzinfo=UTC)
    accountant = Accountant(folder, lambda: site, SteppedClock(noon))
    await race(accountant.run(), until(lambda: accountant.days), asyncio.sleep(PATIENCE_S))
    assert (len(accountant.days), read_account(folder).booked_to) == (1, booked_to)
