"""A replay as JSON: a plan's keys for what the plant did, and the comparison with the baseline."""

from typing import Any

from milops_rt.limits.wording import breach_json, local_time
from milops_rt.planning.plan_json import steps_json
from milops_rt.reporting.record import Record
from milops_rt.reporting.replay_result import ReplayResult, by_day, caveats
from milops_rt.reporting.water import latest_figures
from milops_rt.site.model import Site


def replay_json(site: Site, result: ReplayResult) -> dict[str, Any]:
    record, baseline, saving = result.record, result.baseline, result.saving
    return {
        "status": "breaches_limits" if record.breaches else "verified",
        "caveats": caveats(site, result),
        **_totals(site, record),
        "baseline_cost": round(baseline.cost, 4),
        "cover_hours": result.cover_hours and round(result.cover_hours[0], 2),
        "baseline_cover_hours": result.cover_hours and round(result.cover_hours[1], 2),
        **_water(site, "", record),
        **_water(site, "baseline_", baseline),
        "water_age_settled": not record.age_doubts,
        "carbon_tonnes": result.carbon_tonnes and round(result.carbon_tonnes[0], 4),
        "baseline_carbon_tonnes": result.carbon_tonnes and round(result.carbon_tonnes[1], 4),
        "storage_credit": round(saving.storage_credit, 4),
        "saving": round(saving.saving, 4),
        "saving_percent": None if saving.fraction is None else round(100 * saving.fraction, 2),
        "baseline": {"name": result.baseline_name, **_totals(site, baseline)},
        "start": local_time(site, record.starts[0]),
        "end": local_time(site, record.end),
        "solver": result.solver,
        "solve_seconds": round(sum(cycle.seconds for cycle in result.cycles), 3),
        "latency_seconds": {name: round(value, 3) for name, value in result.latency_s.items()},
        "decisions": result.states,
        "notes": list(result.notes),
        "days": [
            {
                "date": day.date.isoformat(),
                "cost": round(day.cost, 4),
                "baseline_cost": round(day.baseline_cost, 4),
                "energy_kwh": round(day.energy_kwh, 3),
                "baseline_energy_kwh": round(day.baseline_energy_kwh, 3),
            }
            for day in by_day(site, result)
        ],
        "steps": _steps(site, record),
    }


def _water(site: Site, prefix: str, record: Record) -> dict[str, dict[str, float]]:
    tanks = latest_figures(site, record).items()
    return {
        f"{prefix}water_age_hours": {tank: round(own.age_h, 1) for tank, own in tanks},
        f"{prefix}turnover_percent": {tank: round(100 * own.turnover, 1) for tank, own in tanks},
    }


def _totals(site: Site, record: Record) -> dict[str, Any]:
    starts = zip(site.network.pumps, record.pump_starts.sum(axis=0), strict=True)
    return {
        "cost": round(record.cost, 4),
        "energy_cost": round(float(record.costs.sum()), 4),
        "demand_charges": {label: round(cost, 4) for label, cost in record.demand_costs.items()},
        "peak_cost": round(record.peak_cost, 4),
        "rule_charges": round(record.rule_charges, 4),
        "energy_kwh": round(float(record.energy_kwh.sum()), 3),
        "starts": {pump.id: round(count) for pump, count in starts},
        "breaches": [breach_json(site, breach) for breach in record.breaches],
    }


def _steps(site: Site, record: Record) -> list[dict[str, Any]]:
    steps = steps_json(site, record.starts, record.commands, record.levels_m, record.switches)
    for k, step in enumerate(steps):
        step["cost"] = round(float(record.costs[k].sum()), 6)
        step["energy_kwh"] = round(float(record.energy_kwh[k].sum()), 4)
        for pump, running_s in zip(site.pumps, record.running_s[k, site.pump_columns], strict=True):
            step["pumps"][pump.id]["running_minutes"] = round(float(running_s) / 60, 2)
    return steps
