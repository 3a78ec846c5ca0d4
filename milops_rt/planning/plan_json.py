"""Plans as users see them: in the network file's units and the site's time zone."""

from collections.abc import Sequence
from datetime import datetime
from typing import Any

from milops_rt.arrays import Floats
from milops_rt.limits.wording import (
    breach_json,
    local_time,
)
from milops_rt.network.outcome import Switches
from milops_rt.planning.plan import Plan
from milops_rt.site.ledger import Ledger, added_demand, demand_costs
from milops_rt.site.model import Site


def plan_json(site: Site, plan: Plan) -> dict[str, Any]:
    stats, problem = plan.stats, plan.problem
    demand = demand_costs(added_demand(site, problem, plan.outcome))
    starts = [step.start for step in problem.steps]
    steps = steps_json(site, starts, plan.commands, plan.predicted_levels_m, plan.switches)
    for k, step in enumerate(steps):
        for link in problem.local_links(k):
            step["pumps" if link in step["pumps"] else "links"][link]["local"] = True
    return {
        "status": plan.status,
        "cost": round(plan.cost, 4),
        "energy_cost": round(Ledger.planned(problem, plan.outcome).energy_cost, 4),
        "demand_charges": {label: round(cost, 4) for label, cost in demand.items()},
        "energy_kwh": round(float(plan.outcome.energy_kwh.sum()), 3),
        "cover_hours": round(plan.cover_hours(site), 2),
        "breaches": [breach_json(site, breach) for breach in plan.breaches],
        "solver": stats.solver,
        "solve_seconds": round(stats.seconds, 3),
        "steps": steps,
    }


def steps_json(
    site: Site, starts: Sequence[datetime], commands: Floats, levels_m: Floats, switches: Switches
) -> list[dict[str, Any]]:
    levels = (levels_m / site.network.units.length_m).round(4).tolist()
    rows = [[_command_json(site, *each) for each in enumerate(row)] for row in commands.tolist()]
    for row, into_s, column, command in switches:
        minute = round(into_s / 60, 4) if into_s % 60 else into_s // 60
        change = {"minute": minute, **_command_json(site, column, command)}
        rows[row][column].setdefault("changes", []).append(change)
    return [
        {
            "start": local_time(site, start),
            "pumps": {pump.id: command for pump, command in zip(site.pumps, row, strict=False)},
            "links": dict(zip(site.links, row[len(site.pumps) :], strict=True)),
            "tanks": {tank.id: level for tank, level in zip(site.tanks, tanks, strict=True)},
        }
        for start, row, tanks in zip(starts, rows, levels, strict=True)
    ]


def _command_json(site: Site, column: int, command: float) -> dict[str, Any]:
    if column < len(site.pumps):
        return {"on": command > 0, "speed": command or 0}
    if command > 0 and site.commanded[column] in site.valve_settings:
        return {"open": True, "setting": command}
    return {"open": command > 0}
