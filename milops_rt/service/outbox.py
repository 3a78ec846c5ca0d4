"""What the broker should have now. Nothing is queued, so nothing old can be sent late."""

from datetime import datetime

from milops_rt.control.messages import Decision
from milops_rt.service.timetable import RELEASE


class Outbox:
    """Holds the decision in force, and one made ahead for the next step.

    The second is kept back until just before its step, because a PLC holds one setpoint only.
    """

    def __init__(self) -> None:
        self._current: Decision | None = None
        self._ahead: Decision | None = None
        self._sent: Decision | None = None
        self._must_repeat = False

    def put(self, decision: Decision, now: datetime) -> None:
        self._release(now)
        self._ahead = decision
        self._release(now)

    def clear(self) -> None:
        self._current = self._ahead = None

    def repeat(self) -> None:
        """After a new connection: the broker may have lost what it retained."""
        self._must_repeat = True

    def due(self, now: datetime) -> Decision | None:
        """The decision to send now, unless it has been sent or has expired."""
        self._release(now)
        decision = self._current
        if decision is None or (decision.valid_until and now >= decision.valid_until):
            return None
        return decision if self._must_repeat or decision is not self._sent else None

    def mark_sent(self, decision: Decision) -> None:
        self._sent, self._must_repeat = decision, False

    def is_delivered(self, now: datetime) -> bool:
        self._release(now)
        return self._current is not None and self._current is self._sent

    def _release(self, now: datetime) -> None:
        ahead = self._ahead
        if ahead and all(setpoint.valid_from - RELEASE <= now for setpoint in ahead.setpoints):
            self._current, self._ahead = ahead, None
