"""States that were stored before a meter kept its own peaks, in today's form.

They held one peak for the site among the forecasts, and one for each group among its totals.
"""

import copy
from collections.abc import Mapping
from datetime import datetime
from typing import Any

from milops_rt.site.calendar import billing_period
from milops_rt.site.meters import SITE, MaximumDemand, group_meter
from milops_rt.site.model import Site

_ALL_ALONG_S = 1e9


def forecasts_with_meters(site: Site, state: Mapping[str, Any]) -> Mapping[str, Any]:
    if "peak" not in (forecasts := state["forecasts"]):
        return dict(forecasts)
    step_s, usage = state["layout"]["steps"][1], state["memory"].get("usage", {})
    # A step's mean is no more than its highest metering interval's, so it stands in for that.
    keys = {
        MaximumDemand(step_s).key,
        MaximumDemand(min(step_s, site.meters[0].highest.interval_s)).key,
    }
    watched_s = dict.fromkeys(keys, _ALL_ALONG_S)

    def use(peaks_kw: dict[str, float], window: list[float]) -> dict[str, Any]:
        periods = {
            period: {"peaks": {key: {"kw": kw} for key in keys}, "watched_s": watched_s}
            for period, kw in peaks_kw.items()
        }
        return {"periods": periods, "latest": {step_s: window}}

    uses = {SITE: use(**forecasts["peak"])}
    for name, group in usage.get("groups", {}).items():
        time = datetime.fromisoformat(usage["time"])
        window = [site.step_start(time).timestamp(), group["step_kwh"]]
        uses[group_meter(name)] = use({billing_period(site, time): group["peak_kw"]}, window)
    return {key: part for key, part in forecasts.items() if key != "peak"} | {
        "meters": {"uses": uses}
    }


def problem_with_meters(problem: Mapping[str, Any]) -> dict[str, Any]:
    known: dict[str, Any] = copy.deepcopy(problem.get("circumstances", {}))
    if "peak_so_far_kw" in problem:
        step_s = problem["steps"][-1][1]
        meters = known["meters"] = {SITE: {"paid_kw": {"peak": [problem["peak_so_far_kw"], 0.0]}}}
        for name, group in known.get("usage", {}).get("groups", {}).items():
            meters[group_meter(name)] = {
                "paid_kw": {"peak": [group["peak_kw"], 0.0]},
                "interval_kwh": {step_s: group["step_kwh"]},
            }
        for name, power_kw in known.get("generation_kw", {}).items():
            meters.setdefault(group_meter(name), {})["generation_kw"] = power_kw
        for meter in meters.values():
            meter["seen_s"] = _ALL_ALONG_S
    return {**problem, "circumstances": known}
