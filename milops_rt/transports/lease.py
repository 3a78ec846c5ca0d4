"""The right to command, held only for as long as an arbiter keeps confirming it."""

import math
import time
from collections.abc import Callable

LEASE_HEARTBEATS = 2.5
FIRST_PLAN_S = 15.0
"""The time limit of the first plan after a takeover, when the plant has no controller."""


class Lease:
    """A holder's time runs from when it asked, and a newcomer's wait from when it was answered.
    So the last holder's has run out first, whatever the delays, and no clocks need agree."""

    def __init__(self, seconds: Callable[[], float] = time.monotonic) -> None:
        self._seconds = seconds
        self._from_s = self._until_s = -math.inf

    @property
    def is_held(self) -> bool:
        return self._from_s <= self._seconds() < self._until_s

    def confirm(self, asked_s: float, lasts_s: float, wait_s: float) -> None:
        """The arbiter has no other holder. After a lapse, the lease begins in `wait_s`."""
        now_s = self._seconds()
        if now_s >= self._until_s:
            self._from_s = now_s + max(wait_s, lasts_s)
        self._until_s = asked_s + lasts_s

    def give_up(self) -> None:
        self._until_s = -math.inf
