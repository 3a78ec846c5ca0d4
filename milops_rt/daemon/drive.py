"""The controller on a caller's clock, with no thread and no socket."""

import contextlib
from typing import BinaryIO

import structlog

from milops_rt.daemon.components import assemble
from milops_rt.daemon.service import ControlService
from milops_rt.runtime import SteppedClock
from milops_rt.site.model import Site
from milops_rt.store.database import Store
from milops_rt.transports.interface import LinkState
from milops_rt.transports.lockstep import LockstepTransport

log = structlog.get_logger()

_MOST_CYCLES = 2
"""At one moment: for the rest of this step, and for the next one."""


def drive(site: Site, lines: BinaryIO, answers: BinaryIO) -> None:
    """Until `lines` ends."""
    components, state = assemble(site), site.config.state
    clock, link = SteppedClock(site.clock.time_zero), LinkState(connected=True, may_decide=True)
    with components.planner, contextlib.ExitStack() as stack:
        store = stack.enter_context(Store(state.dir, state.retention_days)) if state.dir else None
        service = ControlService(components, store, clock, link=lambda: link)
        LockstepTransport(site, service, clock, lambda: _catch_up(service)).run(lines, answers)


def _catch_up(service: ControlService) -> None:
    service.inbox.serve_requests()
    try:
        for _ in range(_MOST_CYCLES):
            if not (cycle := service.decide_if_due()):
                break
            service.publish(cycle)
    except Exception:  # as in the daemon, the setpoints in force stand until they expire
        log.exception("cycle_failed")
    service.protect()
    service.controller.flush()
    service.review()
    service.journal.events.flush()
