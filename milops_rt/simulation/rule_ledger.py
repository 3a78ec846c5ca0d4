"""How near the simulated plant came to each site rule, and what the rules charged it."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from pydantic import TypeAdapter

from milops_rt.arrays import Floats
from milops_rt.limits.breaches import Finding
from milops_rt.limits.rule_account import Entry, RuleAccount
from milops_rt.limits.rules.catalogue import rules_of
from milops_rt.limits.wording import WORDINGS
from milops_rt.network.outcome import Outcome
from milops_rt.site.model import Site
from milops_rt.site.problem import Step, Usage
from milops_rt.tariffs.generation import Generation


@dataclass
class _Totals:
    usage: Usage = field(default_factory=Usage)
    nearest: dict[str, Finding] = field(default_factory=dict)
    charges: float = 0.0
    """Water, less what generation saved and earned."""
    peak_cost: float = 0.0


class RuleLedger:
    """Counts on its own, from the plant's true flows and powers."""

    def __init__(self, site: Site) -> None:
        self._site, self._totals, self._active = site, _Totals(), bool(rules_of(site))
        self._generation = Generation(site)

    @property
    def findings(self) -> tuple[Finding, ...]:
        return tuple(self._totals.nearest.values())

    @property
    def charges(self) -> float:
        return self._totals.charges

    @property
    def peak_cost(self) -> float:
        return self._totals.peak_cost

    def add(self, step: Step, starts_m: Floats, outcome: Outcome, prices_per_kwh: Floats) -> None:
        if not self._active or outcome.failed[0]:
            return
        totals, account = self._totals, RuleAccount(self._site, self._totals.usage)
        expected, _ = self._generation.expected_kw([(step.start, step.duration_s)])
        generation_kw = {group: power_kw for group, (power_kw,) in expected.items()}
        account.turn_to(step.start)
        peaks_before = self._peaks()
        entry = Entry(step, starts_m, _as_drawn(outcome), prices_per_kwh, generation_kw)
        findings, charge = account.book(entry)
        rise = self._peaks() - peaks_before
        totals.peak_cost += rise
        totals.charges += charge - rise
        for found in findings:
            # Of the nodes that stay under their ceilings, the nearest stands for all.
            subject = "" if found.kind == "max_pressure" and not found.broken else found.subject
            key = f"{found.kind} {subject}"
            known = totals.nearest.setdefault(key, found)
            if _excess(found) > _excess(known):
                totals.nearest[key] = replace(found, time=known.time) if known.broken else found

    def export_state(self) -> Any:
        return TypeAdapter(_Totals).dump_python(self._totals, mode="json") if self._active else None

    def restore_state(self, state: Any) -> None:
        self._totals = TypeAdapter(_Totals).validate_python(state or {})

    def _peaks(self) -> float:
        """What the groups' peaks of this billing period cost."""
        uses = self._totals.usage.groups
        groups = (group for group in self._site.groups if group.name in uses)
        return sum(group.config.peak_price_per_kw * uses[group.name].peak_kw for group in groups)


def _as_drawn(outcome: Outcome) -> Outcome:
    """With its powers scaled to its energy, which wear or a meter may have changed."""
    if (detail := outcome.detail) is None:
        return outcome
    modelled_kwh, drawn_kwh = detail.seconds @ detail.power_kw / 3600, outcome.energy_kwh[0]
    scaled_kw = detail.power_kw * drawn_kwh / np.maximum(modelled_kwh, 1e-12)
    power_kw = np.where(modelled_kwh > 0, scaled_kw, drawn_kwh * 3600 / detail.seconds.sum())
    return replace(outcome, detail=replace(detail, power_kw=power_kw))


def _excess(found: Finding) -> tuple[bool, float]:
    return found.broken, WORDINGS[found.kind].sign * (found.value - found.limit)
