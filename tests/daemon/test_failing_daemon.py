"""Faults that only a bug could cause, put into a daemon in this process."""

import asyncio
import socket
import threading

import pytest

from milops_rt.control.controller import Controller
from milops_rt.daemon.daemon import Daemon, prepare
from milops_rt.daemon.systemd import Notifier
from milops_rt.runtime import SteppedClock, race, until
from tests.support.daemon import fetch


@pytest.fixture
def site(two_pumps, broker):
    return two_pumps(f"mqtt.port={broker.port}", "http.port=0")


async def test_a_stuck_control_loop_starves_the_watchdog_and_fails_healthz(
    site, stack, tmp_path, monkeypatch
):
    systemd = stack.enter_context(socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM))
    monkeypatch.chdir(tmp_path)  # a socket's path must be short
    systemd.bind("notify")
    systemd.setblocking(False)
    freed = threading.Event()
    monkeypatch.setattr(Controller, "replan_reason", lambda *_: freed.wait(120) and None)
    monkeypatch.setattr("milops_rt.daemon.daemon._SLACK_S", 1.2)
    notifier = Notifier({"NOTIFY_SOCKET": "notify", "WATCHDOG_USEC": "30000"})
    daemon = Daemon(prepare(site), None, SteppedClock(site.clock.time_zero), notifier)

    def heard():
        try:
            return [systemd.recv(1000), *heard()]
        except BlockingIOError:
            return []

    async def supervise(page):
        try:
            await until(daemon.between_cycles.locked)
            await asyncio.sleep(1.3)
            assert (await asyncio.to_thread(fetch, f"{page}healthz"))[0] == 503
            assert b"WATCHDOG=1" in heard()
            await asyncio.sleep(0.2)
            assert b"WATCHDOG=1" not in heard()
        finally:
            freed.set()
        await until(lambda: b"WATCHDOG=1" in heard())

    async with daemon.serving_http() as page:
        await race(daemon.run(), supervise(page))


async def test_status_goes_offline_when_an_exception_ends_the_daemon(site, scada):
    class BreakingClock(SteppedClock):
        async def keep_time(self, *_):
            await until(lambda: daemon.transport.state.may_decide)
            raise RuntimeError("a bug")

    daemon = Daemon(prepare(site), None, BreakingClock(site.clock.time_zero), Notifier({}))
    with pytest.raises(RuntimeError, match="a bug"):
        await daemon.run()
    assert scada.wait("status", online=False)["reason"] == "stopped"
