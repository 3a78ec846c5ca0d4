"""Between real time and the network file's time."""

from dataclasses import dataclass
from datetime import UTC, date, datetime, time, timedelta
from zoneinfo import ZoneInfo

FIRST_DAY = date(2027, 1, 4)
"""A Monday, so that a week-long pattern starts on Mondays."""


@dataclass(frozen=True)
class ModelClock:
    """Patterns follow the local wall clock: people shower at 7 in summer and winter alike."""

    zone: ZoneInfo
    start_clock_s: int
    period_s: int
    first_day: date = FIRST_DAY

    @property
    def time_zero(self) -> datetime:
        return self._local_zero.replace(tzinfo=self.zone).astimezone(UTC)

    def model_time_s(self, moment: datetime) -> int:
        local = moment.astimezone(self.zone).replace(tzinfo=None)
        return round((local - self._local_zero).total_seconds()) % self.period_s

    @property
    def _local_zero(self) -> datetime:
        return datetime.combine(self.first_day, time()) + timedelta(seconds=self.start_clock_s)
