"""What a backtest found."""

from dataclasses import dataclass
from typing import Any

from milops_rt.arrays import Floats
from milops_rt.limits.wording import local_time
from milops_rt.reporting.account import AccountDay
from milops_rt.reporting.agreement import Agreement
from milops_rt.reporting.record import Record
from milops_rt.reporting.replay_json import replay_json
from milops_rt.reporting.replay_result import ReplayResult
from milops_rt.reporting.saving import Saving
from milops_rt.site.model import Site


@dataclass(frozen=True, eq=False)
class BacktestResult:
    recorded: Record
    metered_share: float
    """Of the recorded energy; the model gives the rest."""
    modelled_levels_m: Floats
    """Under the recorded switching, at the end of each of the record's steps."""
    agreement: Agreement
    notes: tuple[str, ...]
    replay: ReplayResult | None = None
    """The controller against the record; None if the model agrees too badly to claim a saving."""
    doubt: float = 0.0
    """Half the saving's range, as a share of the recorded cost."""
    days: tuple[AccountDay, ...] = ()
    """As the daemon would have booked them, if they were asked for."""

    @property
    def range_percent(self) -> tuple[float, float] | None:
        if self.replay is None or (share := self.replay.saving.fraction) is None:
            return None
        return 100 * (share - self.doubt), 100 * (share + self.doubt)


def split_saving(saving: Saving, run: Record, baseline: Record) -> dict[str, float]:
    """Parts that add up to the saving.

    `tariff` is the run's energy times the fall in its mean price. `efficiency` is the energy that
    it did without, at the baseline's mean price, with the credit for stored water. `other` is
    whatever else a site pays for.
    """
    paid, would_pay = float(run.costs.sum()), float(baseline.costs.sum())
    baseline_kwh = float(baseline.energy_kwh.sum())
    at_old_price = float(run.energy_kwh.sum()) * would_pay / baseline_kwh if baseline_kwh else paid
    parts = {
        "tariff": at_old_price - paid,
        "efficiency": would_pay - at_old_price + saving.storage_credit,
        "demand_charge": baseline.peak_cost - run.peak_cost,
    }
    return parts | {"other": round(saving.saving - sum(parts.values()), 6) + 0.0}


def backtest_json(site: Site, result: BacktestResult) -> dict[str, Any]:
    recorded, replay = result.recorded, result.replay
    found: dict[str, Any] = {
        "status": "no_claim",
        "caveats": [],
        "recorded_cost": round(recorded.cost, 4),
        "cost": None,
        "saving": None,
        "saving_percent": None,
        "saving_range_percent": None,
        "saving_split": None,
        "water_age_hours": None,
        "baseline_water_age_hours": None,
        "recorded_energy_kwh": round(float(recorded.energy_kwh.sum()), 3),
        "metered_percent": round(100 * result.metered_share, 1),
        "agreement_percent": agreement_json(result.agreement),
        "objections": result.agreement.objections,
        "start": local_time(site, recorded.starts[0]),
        "end": local_time(site, recorded.end),
        "notes": list(result.notes),
    }
    if replay is None:
        return found
    parts, span = split_saving(replay.saving, replay.record, recorded), result.range_percent
    found |= replay_json(site, replay)
    return found | {
        "cost": round(replay.saving.cost - replay.saving.storage_credit, 4),
        "saving_range_percent": span and [round(end, 2) for end in span],
        "saving_split": {name: round(value, 4) for name, value in parts.items()},
    }


def agreement_json(agreement: Agreement) -> dict[str, float | None]:
    return {m.name: None if m.value is None else round(100 * m.value, 2) for m in agreement}
