"""The daemon as a process: its state folder and its signals."""

import asyncio
import os
import threading
from collections.abc import Callable

import structlog

from milops_rt.daemon.components import Components
from milops_rt.daemon.daemon import Daemon, prepare
from milops_rt.daemon.systemd import Notifier
from milops_rt.runtime import WallClock, race, rest, signal_event, stop_signal
from milops_rt.site.model import Site
from milops_rt.store.database import Store
from milops_rt.store.folder import state_dir

log = structlog.get_logger()

_STOP_WITHIN_S = 4.0


def run_daemon(load: Callable[[], Site]) -> None:
    """Until SIGTERM or SIGINT. SIGHUP calls `load` again."""
    site = load()
    components, notifier = prepare(site), Notifier()
    retention_days = site.config.state.retention_days
    with components.planner, Store(state_dir(site.config), retention_days) as store:
        asyncio.run(_serve(components, store, notifier, load))
    log.info("stopped")


async def _serve(
    components: Components, store: Store, notifier: Notifier, load: Callable[[], Site]
) -> None:
    daemon = Daemon(components, store, WallClock(), notifier)
    async with daemon.serving_http():
        await race(_until_stopped(notifier), _reload_on_hangup(daemon, load), daemon.run())


async def _until_stopped(notifier: Notifier) -> None:
    await stop_signal()
    log.info("stopping")
    notifier.stopping()
    # A thread stuck in a name look-up or a connection attempt cannot be interrupted.
    backstop = threading.Timer(_STOP_WITHIN_S, os._exit, [0])
    backstop.daemon = True
    backstop.start()


async def _reload_on_hangup(daemon: Daemon, load: Callable[[], Site]) -> None:
    hangup = signal_event("SIGHUP")
    while True:
        await rest(hangup)
        await daemon.reload(load)
