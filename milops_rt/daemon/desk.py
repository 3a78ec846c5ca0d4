"""The daemon as the control room meets it. The event loop calls it, and never waits for a disk."""

import asyncio
from collections.abc import Callable, Sequence
from typing import Any

from milops_rt.daemon.service import ControlService
from milops_rt.reporting.account import AccountDay
from milops_rt.reporting.operator_page import Room
from milops_rt.store.events import Event
from milops_rt.transports.channels import Channel
from milops_rt.transports.status import Answer
from milops_rt.transports.what_if import Inquiry


class ServiceDesk:
    """Implements `Desk`."""

    def __init__(
        self, service: ControlService, account: Callable[[], Sequence[AccountDay]]
    ) -> None:
        self._service, self._journal = service, service.journal
        self.status, self.account, self.ask = service.daemon_status, account, service.adviser.ask

    def room(self) -> Room:
        explanation = self._service.adviser.explanation
        return Room(
            explained=explanation.plan_id,
            reasons=explanation.reasons,
            changes=explanation.changes,
            acknowledged=self._journal.acknowledged,
            events=self._journal.events.recent,
        )

    def plan(self) -> dict[str, Any] | None:
        publication = None if self.status().link.rival else self._service.current()
        return publication.plan if publication else None

    async def events(self) -> Sequence[Event]:
        return await asyncio.to_thread(self._journal.events.read)

    def inquiry(self, number: int) -> Inquiry | None:
        return self._service.adviser.inquiries.get(number)

    async def order(self, orders: Sequence[tuple[Channel, Any]], user: str) -> list[Answer]:
        return await asyncio.to_thread(self._service.inbox.serve_together, orders, user)

    async def grant(self, station: str | None, taken: bool, user: str, note: str | None) -> str:
        done = self._service.grant(station, taken, user, note)
        await asyncio.to_thread(self._service.controller.flush, anyway=True)
        await asyncio.to_thread(self._journal.events.flush)
        return done

    async def acknowledge(self, name: str, subject: str, user: str, note: str | None) -> None:
        self._service.review()
        self._journal.acknowledge(name, subject, user, note)
        await asyncio.to_thread(self._journal.events.flush)
