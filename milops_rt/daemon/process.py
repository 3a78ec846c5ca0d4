"""The daemon as a process: its state folder and its signals."""

import os
import threading
from collections.abc import Callable
from pathlib import Path

import structlog

from milops_rt.daemon.components import Components
from milops_rt.daemon.daemon import Daemon, prepare
from milops_rt.daemon.reload_request import give_answer, take_request
from milops_rt.daemon.systemd import Notifier
from milops_rt.runtime import WallClock, race, rest, run_loop, signal_event, stop_signal
from milops_rt.site.model import Site
from milops_rt.store.database import Store
from milops_rt.store.folder import state_dir

log = structlog.get_logger()

_STOP_WITHIN_S, _LOOK_EVERY_S = 4.0, 0.5


def run_daemon(load: Callable[[], Site], overruled: Callable[[], list[str]] = list) -> None:
    """Until SIGTERM or SIGINT. A reload calls `load` again, and reports what is `overruled`."""
    site = load()
    components, notifier = prepare(site), Notifier()
    retention_days = site.config.state.retention_days
    with components.planner, Store(state_dir(site.config), retention_days) as store:
        run_loop(_serve(components, store, notifier, load, overruled))
    log.info("stopped")


async def _serve(
    components: Components,
    store: Store,
    notifier: Notifier,
    load: Callable[[], Site],
    overruled: Callable[[], list[str]],
) -> None:
    daemon = Daemon(components, store, WallClock(), notifier)
    async with daemon.serving_http():
        reloading = _reload_when_asked(daemon, load, overruled, store.path.parent)
        await race(_until_stopped(notifier), reloading, daemon.run())


async def _until_stopped(notifier: Notifier) -> None:
    await stop_signal()
    log.info("stopping")
    notifier.stopping()
    # A thread stuck in a name look-up or a connection attempt cannot be interrupted.
    backstop = threading.Timer(_STOP_WITHIN_S, os._exit, [0])
    backstop.daemon = True
    backstop.start()


async def _reload_when_asked(
    daemon: Daemon, load: Callable[[], Site], overruled: Callable[[], list[str]], folder: Path
) -> None:
    hangup = signal_event("SIGHUP")
    while True:
        is_hangup = await rest(hangup, _LOOK_EVERY_S)
        if (user := take_request(folder)) is not None:
            failure = await daemon.reload(load, user or None, overruled)
            give_answer(folder, failure, [] if failure else daemon.reload_notes)
        elif is_hangup:
            await daemon.reload(load, None, overruled)
