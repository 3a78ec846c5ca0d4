"""How near each site rule is to its limit, as rows for the page, the report and the terminal."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from datetime import datetime

from milops_rt.limits.breaches import BreachKind, Finding
from milops_rt.limits.wording import WORDINGS, amount
from milops_rt.site.model import Site
from milops_rt.site.problem import Usage

_NEAR = 0.95
_PLACES = dict.fromkeys(("reserve", "cover", "swing", "water_age"), "Tank") | {
    "max_pressure": "Node"
}


@dataclass(frozen=True)
class RuleRow:
    place: str
    title: str
    limit: str
    nearest: str
    time: datetime | None
    share: float | None
    """How much of the limit is taken: 1 at the limit, whichever side it is on."""
    tone: str
    so_far: str = ""


def rule_rows(
    site: Site,
    findings: Iterable[Finding],
    usage: Usage | None = None,
    present: Iterable[Finding] = (),
    peaks_kw: Mapping[tuple[str, str], float] | None = None,
) -> list[RuleRow]:
    """`findings` are a plan's or a replay's; the rest are the plant's, now."""
    now = {(found.kind, found.subject): found for found in present}
    planned = {(found.kind, found.subject): found for found in findings}
    rows = []
    for (kind, subject), found in (now | planned).items():
        latest = now.get((kind, subject))
        so_far = _used(usage, kind, subject) if usage else None
        so_far = latest.value if latest and so_far is None else so_far
        share = share_of_limit(found)
        broken = found.broken or bool(latest and latest.broken)
        rows.append(
            RuleRow(
                f"{_PLACES.get(kind, 'Group')} {subject}",
                WORDINGS[kind].title,
                amount(site, kind, found.limit),
                amount(site, kind, found.value) if (kind, subject) in planned else "–",
                found.time if (kind, subject) in planned else None,
                share,
                "bad" if broken else "warn" if (share or 0) >= _NEAR else "good",
                "" if so_far is None else amount(site, kind, so_far),
            )
        )
    titles = {meter.name: meter.title[0].upper() + meter.title[1:] for meter in site.meters}
    for (meter, charge), peak_kw in (peaks_kw or {}).items():
        if charge and meter in titles:
            title = "Billing period's peak" + f" ({charge})" * (charge != "peak")
            peak = f"{peak_kw:.1f} kW"
            rows.append(RuleRow(titles[meter], title, "–", "–", None, None, "good", peak))
    return sorted(rows, key=lambda row: row.place)


def share_of_limit(found: Finding) -> float | None:
    """1 at the limit and more beyond it, whichever side it is on."""
    part, whole = (found.value, found.limit)[:: WORDINGS[found.kind].sign]
    return max(part / whole, 0.0) if whole > 0 else None


def _used(usage: Usage, kind: BreachKind, subject: str) -> float | None:
    if kind == "swing" and (tank := usage.tanks.get(subject)):
        return tank.highest_m - tank.lowest_m
    if kind in ("max_daily_volume", "min_daily_volume", "annual_pace") and subject in usage.groups:
        return usage.groups[subject].day_m3
    return None
