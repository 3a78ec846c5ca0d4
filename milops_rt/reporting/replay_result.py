"""What a replay found."""

from collections import Counter
from dataclasses import dataclass
from datetime import date, datetime
from itertools import groupby

import numpy as np

from milops_rt.reporting.record import Record
from milops_rt.reporting.saving import Saving
from milops_rt.site.model import Site


@dataclass(frozen=True)
class ReplayCycle:
    """One decision of the controller."""

    time: datetime
    trigger: str
    state: str
    seconds: float
    solver: str


@dataclass(frozen=True, eq=False)
class ReplayResult:
    record: Record
    baseline: Record
    baseline_name: str
    saving: Saving
    cycles: tuple[ReplayCycle, ...]
    notes: tuple[str, ...]
    """What the study assumed, in sentences."""

    @property
    def solver(self) -> str:
        used = Counter(cycle.solver for cycle in self.cycles if cycle.solver != "none")
        return used.most_common(1)[0][0] if used else "none"

    @property
    def states(self) -> dict[str, int]:
        """How many decisions ended in each of the controller's states."""
        return dict(Counter(cycle.state for cycle in self.cycles).most_common())

    @property
    def latency_s(self) -> dict[str, float]:
        seconds = [cycle.seconds for cycle in self.cycles] or [0.0]
        quantiles = np.percentile(seconds, [50, 95, 100]).tolist()
        return dict(zip(("median", "p95", "max"), quantiles, strict=True))


@dataclass(frozen=True)
class Day:
    date: date
    start: datetime
    cost: float
    baseline_cost: float
    energy_kwh: float
    baseline_energy_kwh: float


def by_day(site: Site, result: ReplayResult) -> list[Day]:
    """Energy and its cost, in days that begin at the local clock time at which the replay did."""
    record, baseline = result.record, result.baseline
    local = [start.astimezone(site.clock.zone).replace(tzinfo=None) for start in record.starts]
    days = []
    for _, group in groupby(range(len(local)), key=lambda k: max((local[k] - local[0]).days, 0)):
        rows = list(group)
        columns = (record.costs, baseline.costs, record.energy_kwh, baseline.energy_kwh)
        sums = (float(column[rows].sum()) for column in columns)
        days.append(Day(local[rows[0]].date(), record.starts[rows[0]], *sums))
    return days
