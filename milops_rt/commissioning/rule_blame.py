"""Which site rule stands in the way of a plan that holds every limit."""

from collections.abc import Iterator
from dataclasses import replace

from pydantic import BaseModel

from milops_rt.commissioning.findings import Finding, problem, warning
from milops_rt.config.loading import dotted
from milops_rt.config.schema import Config
from milops_rt.planning.plan import Plan
from milops_rt.planning.planner import Planner
from milops_rt.site.binding import bind
from milops_rt.site.model import Site

_LIMITS = {
    "groups": (
        *("min_flow", "max_flow", "max_flow_change", "max_running", "allowed", "max_power_kw"),
        *("min_daily_volume_m3", "max_daily_volume_m3", "max_annual_volume_m3", "never_together"),
    ),
    "tanks": ("reserve", "min_daily_swing"),
}
_MOST_TRIALS = 12
_TRIAL_S = 15.0

_Key = tuple[str, ...]


def blame_rules(site: Site, plan: Plan) -> Iterator[Finding]:
    """Plans the day again without all the rules, and then without each in turn."""
    keys = list(_keys(site.config))
    if not (plan.breaches and keys):
        return
    if not _holds_without(site, plan, keys):
        yield warning(
            "No plan holds the other limits even without the site rules. Mend those first."
        )
        return
    broken = {breach.subject for breach in plan.breaches}
    tried = sorted(keys, key=lambda key: key[1] not in broken)[:_MOST_TRIALS]
    culprits = [dotted(k) for k in tried if len(keys) == 1 or _holds_without(site, plan, [k])]
    if len(culprits) > 1:
        names = f"{', '.join(culprits[:-1])} and {culprits[-1]}"
        yield problem(f"{names} conflict: a plan holds every limit without any one of them.")
    elif culprits:
        yield problem(
            f"{culprits[0]} conflicts with the demand or the other limits: "
            "a plan holds all of those without it."
        )
    else:
        yield problem(
            "A plan holds without the site rules, but more than one of them must be eased."
        )


def _keys(config: Config) -> Iterator[_Key]:
    for table, names in _LIMITS.items():
        for subject, section in getattr(config, table).items():
            yield from (
                (table, subject, name) for name in names if name in section.model_fields_set
            )
    yield from (
        ("pressure", n) for n in ("max", "max_nodes") if n in config.pressure.model_fields_set
    )


def _holds_without(site: Site, plan: Plan, keys: list[_Key]) -> bool:
    config = site.config
    for table, *subject, name in keys:
        sections = getattr(config, table)
        if subject:
            sections = sections | {subject[0]: _unset(sections[subject[0]], name)}
        config = config.model_copy(update={table: sections if subject else _unset(sections, name)})
    eased = replace(bind(config, site.network, site.source), clock=site.clock)
    limit_s = min(config.solver.time_limit_s, _TRIAL_S)
    return not Planner(eased).plan(plan.problem, None, limit_s).breaches


def _unset(section: BaseModel, name: str) -> BaseModel:
    default = type(section).model_fields[name].get_default(call_default_factory=True)
    return section.model_copy(update={name: default})
