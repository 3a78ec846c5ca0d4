"""Keeps the daily account beside the control loop, which no failure here can reach."""

import asyncio
import threading
from collections.abc import Callable
from datetime import date, timedelta
from pathlib import Path

import structlog

from milops_rt.errors import MilopsError
from milops_rt.reporting.account import AccountDay
from milops_rt.runtime import Clock
from milops_rt.savings.account_file import FILE_NAME, Account, read_account, write_account
from milops_rt.savings.bookkeeping import book, next_day
from milops_rt.site.model import Site

log = structlog.get_logger()

_LOOK_EVERY_S = 2.0
_AFTER_MIDNIGHT = timedelta(minutes=15)
"""Time for the day's last readings to be stored, and for midnight's plan to be made."""


class _Stopped(Exception):
    pass


class Accountant:
    def __init__(self, folder: Path | None, site: Callable[[], Site], clock: Clock) -> None:
        self._folder, self._site, self._clock = folder, site, clock
        self._stopping = threading.Event()
        self.days: tuple[AccountDay, ...] = ()
        self.failure: str | None = None

    async def run(self) -> None:
        """Books whatever is due at the start, once a day, and when the file has been replaced."""
        looked: object = None
        try:
            while True:
                zone = self._site().clock.zone
                today = (self._clock.now() - _AFTER_MIDNIGHT).astimezone(zone).date()
                if self._folder and (seen := (today, _changed_at(self._folder))) != looked:
                    looked = seen
                    await asyncio.to_thread(self._catch_up, self._folder)
                await asyncio.sleep(_LOOK_EVERY_S)
        finally:
            self._stopping.set()

    def _catch_up(self, folder: Path) -> None:
        try:
            account = read_account(folder)
            if _reopen(account, self._clock.now().astimezone(self._site().clock.zone).date()):
                write_account(folder, account)
            self.days, self.failure = tuple(account.days), None
            while day := next_day(self._site(), folder, account):
                account = book(self._site(), folder, account, day, self._stop_if_asked)
                write_account(folder, account)
                self.days = tuple(account.days)
                log.info("day_booked", day=day.isoformat())
        except _Stopped:
            pass
        except Exception as error:
            self.failure = f"the daily account is not being kept: {error}"
            known = isinstance(error, MilopsError)
            log.error("account_failed", detail=str(error), exc_info=not known)

    def _stop_if_asked(self, _: float) -> None:
        if self._stopping.is_set():
            raise _Stopped


def _reopen(account: Account, today: date) -> bool:
    """A clock that was ahead has closed days before their end, and they must be booked again.

    No entry is dropped until then, since it may be the present clock that is wrong.
    """
    first = account.days[0].day if account.days else today
    if account.booked_to is None or not first <= today <= account.booked_to:
        return False
    account.booked_to, account.own_controls = today - timedelta(days=1), None
    return True


def _changed_at(folder: Path) -> int | None:
    try:
        return (folder / FILE_NAME).stat().st_mtime_ns
    except OSError:
        return None
