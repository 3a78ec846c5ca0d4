"""What a replay found."""

from collections import Counter
from dataclasses import dataclass
from datetime import date, datetime
from itertools import groupby

import numpy as np

from milops_rt.config.tariffs import PLACEHOLDER_PRICES
from milops_rt.control.decision import ControlState
from milops_rt.limits.breaches import Breach
from milops_rt.limits.wording import breach_json
from milops_rt.reporting.record import Record
from milops_rt.reporting.saving import Saving
from milops_rt.site.model import Site

_MOST_BREACHES = 8


@dataclass(frozen=True)
class ReplayCycle:
    """One decision of the controller."""

    time: datetime
    trigger: str
    state: ControlState
    seconds: float
    solver: str
    timed_out: bool = False


@dataclass(frozen=True, eq=False)
class ReplayResult:
    record: Record
    baseline: Record
    baseline_name: str
    saving: Saving
    cycles: tuple[ReplayCycle, ...]
    notes: tuple[str, ...]
    """What the study assumed, in sentences."""
    cover_hours: tuple[float, float] | None = None
    """The least at the start of any step: under the controller, and in the baseline."""
    carbon_tonnes: tuple[float, float] | None = None
    """Likewise, of all that the meters bought."""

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


def caveats(site: Site, result: ReplayResult) -> list[str]:
    """What spoils the saving, in sentences that belong before it."""
    record, cycles, tariff = result.record, result.cycles, site.config.tariff
    found = [_breach(site, result, breach) for breach in record.breaches[:_MOST_BREACHES]]
    if (more := len(record.breaches) - _MOST_BREACHES) > 0:
        found.append(f"And {more} more, which --json and --report list.")
    if unsolved_s := result.baseline.broken_s.get(("hydraulics", "")):
        found.append(
            f"The baseline's cost lacks {_lasting(unsolved_s)} that EPANET could not solve."
        )
    if tariff.hourly == PLACEHOLDER_PRICES and not tariff.follows_series:
        found.append("The tariff is still the placeholder from `init`, so this is not your saving.")
    if cut_short := sum(cycle.timed_out for cycle in cycles):
        found.append(
            f"{cut_short} of {len(cycles)} searches were cut short at "
            f"{site.config.solver.time_limit_s:g} s, which may understate the saving."
        )
    if fallbacks := len(cycles) - result.states.get("optimised", 0):
        found.append(
            f"{fallbacks} of {len(cycles)} decisions did not come from a new optimised plan."
        )
    return found


def _breach(site: Site, result: ReplayResult, breach: Breach) -> str:
    def lasted(record: Record, one: Breach) -> str:
        seconds = one.area.broken_s if one.area else record.broken_s.get((one.kind, one.subject))
        return f" for {_lasting(seconds)}" if seconds else ""

    told, same = breach_json(site, breach), (breach.kind, breach.subject)
    text = f"Breach{lasted(result.record, breach)} from {told['time']}: {told['message']}."
    for other in result.baseline.breaches:
        if (other.kind, other.subject) == same:
            text += f" The baseline has it too{lasted(result.baseline, other)}."
    return text


def _lasting(seconds: float) -> str:
    return f"{seconds / 60:.0f} min" if seconds < 7200 else f"{seconds / 3600:.1f} h"
