"""Which controller commands a prefix.

The one in charge repeats a retained `status` that names it. Another that sees this stands by, until
that status goes offline or stops being repeated.
"""

import contextlib
import secrets
import time
from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime
from typing import Any

from milops_rt.transports.decoding.payloads import MISSING, Rejected, decode, member, number
from milops_rt.transports.lease import LEASE_HEARTBEATS, Lease

_STATUS_LIMIT_BYTES = 1_000_000


@dataclass(frozen=True)
class OtherLeader:
    instance: str
    silent_at_s: float


class Leadership:
    def __init__(self, seconds: Callable[[], float] = time.monotonic, instance: str = "") -> None:
        self.instance = instance or secrets.token_hex(6)
        self.lease = Lease(seconds)
        """For commands that do not pass through the broker. Our status, read back, renews it."""
        self._said: dict[bytes, tuple[float, float]] = {}
        self.since: str | None = None
        """When this controller took charge; None unless it is in charge."""
        self.has_heard = False
        """On this connection, so the broker does let us read the status."""
        self.echoed = False
        """The broker has sent our claim back, so no other came before it."""
        self._seconds = seconds
        self._rival: OtherLeader | None = None

    @property
    def rival(self) -> str | None:
        """The controller to give way to."""
        rival = self._rival
        return rival.instance if rival and self._seconds() < rival.silent_at_s else None

    @property
    def silent_rival(self) -> str | None:
        """A controller that has stopped repeating its status, and may still be connected."""
        return self._rival.instance if self._rival and not self.rival else None

    def note_said(self, status: bytes, heartbeat_s: float) -> None:
        now_s = self._seconds()
        self._said = {text: span for text, span in self._said.items() if sum(span) > now_s}
        self._said.setdefault(status, (now_s, LEASE_HEARTBEATS * heartbeat_s))

    def take_charge(self, now: datetime) -> None:
        self.since, self._rival = now.isoformat(timespec="microseconds"), None

    def step_down(self) -> None:
        self.since, self.echoed = None, False
        self.lease.give_up()

    def extend_patience(self, seconds: float) -> None:
        """While we were cut off from the broker, the rival's silence proved nothing."""
        self.has_heard = False
        if self._rival:
            self._rival = OtherLeader(self._rival.instance, self._seconds() + seconds)

    def hear(self, payload: bytes, heartbeat_s: float) -> bool:
        """Take in a status. True if it was another's, and has displaced ours at the broker."""
        status: Any = None
        self.has_heard = True
        with contextlib.suppress(Rejected):
            status = decode(payload, _STATUS_LIMIT_BYTES)
        instance, online = member(status, "instance"), member(status, "online") is True
        instance = "unnamed" if instance is MISSING else str(instance)[:40]
        if instance == self.instance:
            self.echoed |= online
            if (span := self._said.pop(payload, None)) and not self.rival:
                self.lease.confirm(*span, wait_s=0)
            return not online
        if online and isinstance(member(status, "in_charge_since"), str):
            self.lease.give_up()
        if not online:
            if self._rival and self._rival.instance == instance:
                self._rival = None
        elif not self._outranks(member(status, "in_charge_since"), instance):
            with contextlib.suppress(Rejected):
                heartbeat_s = min(max(number(status.get("heartbeat_s")), 1), 3600)
            self._rival = OtherLeader(instance, self._seconds() + LEASE_HEARTBEATS * heartbeat_s)
            self.lease.give_up()
        return True

    def _outranks(self, since: Any, instance: str) -> bool:
        """The first claim wins. Of two already in charge, as when a bridge heals, the senior."""
        if not isinstance(since, str):
            return self.echoed or self.since is not None
        return self.since is not None and (self.since, self.instance) < (since, instance)
