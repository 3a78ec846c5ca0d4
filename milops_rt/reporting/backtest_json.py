"""A backtest as JSON: the saving first, then a replay's keys for what the controller did."""

from typing import Any

from milops_rt.limits.wording import local_time
from milops_rt.reporting.agreement import Agreement
from milops_rt.reporting.backtest_result import BacktestResult, split_saving
from milops_rt.reporting.replay_json import replay_json
from milops_rt.site.model import Site


def backtest_json(site: Site, result: BacktestResult) -> dict[str, Any]:
    recorded, replay = result.recorded, result.replay
    found: dict[str, Any] = {
        "status": "no_claim",
        "recorded_cost": round(recorded.cost, 4),
        "cost": None,
        "saving": None,
        "saving_percent": None,
        "saving_range_percent": None,
        "saving_split": None,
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
