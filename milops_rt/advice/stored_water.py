"""Comparing two plans that leave different amounts of water in the tanks."""

import numpy as np

from milops_rt.planning.plan import Plan
from milops_rt.reporting.record import ZoneDemand
from milops_rt.site.ledger import Ledger
from milops_rt.site.model import Site


def extra_cost(site: Site, plan: Plan, baseline: Plan) -> float:
    """Water is valued as in a saving: at what the baseline pays, on average, for each m³."""
    price = _cost_per_m3(site, baseline) or _cost_per_m3(site, plan)
    return plan.cost - baseline.cost - price * extra_water_m3(site, plan, baseline)


def extra_water_m3(site: Site, plan: Plan, baseline: Plan) -> float:
    return _stored_m3(site, plan) - _stored_m3(site, baseline)


def _stored_m3(site: Site, plan: Plan) -> float:
    ends = plan.problem.state.levels_m, plan.outcome.levels_m[-1]
    levels = zip(site.network.tanks, *ends, strict=True)
    return sum(float(tank.volume_m3(last) - tank.volume_m3(first)) for tank, first, last in levels)


def _cost_per_m3(site: Site, plan: Plan) -> float:
    demand, periods = ZoneDemand(site), plan.problem.periods
    used_m3 = sum(np.sum(demand.flows_m3s(period)) * period.duration_s for period in periods)
    lifted_m3 = min(float(used_m3) + _stored_m3(site, plan), float(plan.outcome.pumped_m3.sum()))
    cost = max(Ledger.planned(plan.problem, plan.outcome).energy_cost, 0.0)
    return cost / lifted_m3 if lifted_m3 > 0 else 0.0
