"""Counting what the plant uses under the site rules: from meters, else from the model."""

import copy
from collections.abc import Iterable
from dataclasses import replace
from datetime import datetime, timedelta

import numpy as np

from milops_rt.arrays import Floats
from milops_rt.control.state import ControllerState
from milops_rt.estimation.online_model import Stretch
from milops_rt.forecasting.forecaster import Outlook
from milops_rt.limits.breaches import Finding
from milops_rt.limits.margins import RULE_MARGIN
from milops_rt.limits.rule_account import Entry, RuleAccount
from milops_rt.limits.rules.catalogue import rules_of
from milops_rt.limits.rules.water_age import tank_ages
from milops_rt.network.model import Pump
from milops_rt.network.outcome import Outcome
from milops_rt.planning.plan import Plan
from milops_rt.site.model import Site
from milops_rt.site.problem import Circumstances, GroupUse, Step
from milops_rt.telemetry.checks import Telemetry
from milops_rt.telemetry.orders import Overrides
from milops_rt.telemetry.readings import Signal

_LATE = timedelta(minutes=1)  # a reading that much after a stretch still speaks for it


class RuleWatch:
    def __init__(
        self, site: Site, memory: ControllerState, telemetry: Telemetry, overrides: Overrides
    ) -> None:
        self._site, self._memory, self._telemetry = site, memory, telemetry
        self._overrides, self._account = overrides, RuleAccount(site, memory.usage)
        self._active = bool(rules_of(site))
        self._flows_m3s: Floats | None = None
        self.findings: tuple[Finding, ...] = ()
        """Of the latest stretch."""

    def book(self, stretch: Stretch) -> None:
        if not self._active or stretch.outcome.failed[0]:
            return
        entry = self._entry(stretch, self._metered(stretch))
        findings, charge = self._account.book(entry)
        for leap in (leap for leap in self._memory.leaps if stretch.start >= leap.resumed):
            unleapt = replace(entry.step, start=stretch.start - leap.offset)
            RuleAccount(self._site, leap.usage).add(replace(entry, step=unleapt))
        self.findings = tuple(findings)
        self._memory.cost_today += charge
        if entry.outcome.detail:
            self._flows_m3s = entry.outcome.detail.flows_m3s[-1]

    def circumstances(
        self, start: datetime, until_then: Iterable[Stretch], outlook: Outlook
    ) -> Circumstances:
        """As they will be at `start`, after the stretches that the model foresees."""
        if not self._active:
            return Circumstances()
        account = RuleAccount(self._site, copy.deepcopy(self._memory.usage))
        for stretch in until_then:
            if not stretch.outcome.failed[0]:
                account.add(self._entry(stretch, stretch.outcome))
        account.turn_to(start)
        caps = self._overrides.power_caps(start)
        ages = tank_ages(self._site, self._memory.age, judged=False)
        return Circumstances(account.usage, caps, outlook.meters, ages=ages)

    def running_over(self, plan: Plan) -> bool:
        """At its present flow, a group takes its day's volume before the plan next changes."""
        step, detail, now = plan.problem.steps[0], plan.outcome.detail, self._memory.time
        if detail is None or self._flows_m3s is None or not (now and step.start < now < step.end):
            return False
        into_s = (now - step.start).total_seconds()
        ends_s = np.cumsum(detail.seconds).clip(max=step.duration_s)
        left_s = np.diff(ends_s.clip(into_s), prepend=into_s)
        for group in self._site.groups:
            if (limit_m3 := group.config.max_daily_volume_m3) is None:
                continue
            planned_m3s = detail.flows_m3s[:, list(group.links)].sum(axis=1)
            expected_m3 = plan.problem.circumstances.use(group.name).day_m3
            expected_m3 += float(planned_m3s @ np.diff(ends_s, prepend=0))
            then_m3s = planned_m3s[np.searchsorted(ends_s, into_s)]
            ratio = self._flows_m3s[list(group.links)].sum() / then_m3s if then_m3s > 0 else 1.0
            heading_m3 = self._memory.usage.groups.get(group.name, GroupUse()).day_m3
            heading_m3 += ratio * float(planned_m3s @ left_s)
            if heading_m3 > max(
                limit_m3 * (1 - RULE_MARGIN / 2), expected_m3 + limit_m3 * RULE_MARGIN / 4
            ):
                return True
        return False

    def _entry(self, stretch: Stretch, outcome: Outcome) -> Entry:
        outlook = stretch.outlook
        return Entry(
            Step(stretch.start, stretch.seconds, stretch.period.model_time_s),
            outcome.levels_m[0] - stretch.changes_m,
            outcome,
            outlook.prices_per_kwh[0],
            outlook.meters,
            self._overrides.power_caps(stretch.start),
            stretch.period.held,
            tank_ages(self._site, self._memory.age, judged=True),
        )

    def _metered(self, stretch: Stretch) -> Outcome:
        """The model's outcome, with what meters show in place of its flows and powers."""
        site, outcome, detail = self._site, stretch.outcome, stretch.outcome.detail
        if detail is None:
            return outcome
        flows_m3s, power_kw = detail.flows_m3s.copy(), detail.power_kw.copy()
        for n, link in enumerate(site.setup.metered_links):
            is_pump = isinstance(site.network.links[link], Pump)
            flow_m3s = self._reading("pump_flow" if is_pump else "link_flow", link, stretch)
            if flow_m3s is not None:
                flows_m3s[:, n] = flow_m3s
        for n in {pump for group in site.groups for pump in group.pumps}:
            if (kw := self._reading("pump_power", site.network.pumps[n].id, stretch)) is not None:
                power_kw[:, n] = max(kw, 0.0)
        return replace(
            outcome,
            energy_kwh=(detail.seconds @ power_kw / 3600)[None],
            detail=replace(detail, flows_m3s=flows_m3s, power_kw=power_kw),
        )

    def _reading(self, signal: Signal, subject: str, stretch: Stretch) -> float | None:
        """A meter's value, unless a pump's switch lies between it and the stretch.

        A meter that reports on change would have reported, had another pump's switch moved it.
        """
        sample = self._telemetry.fresh(signal, subject, stretch.end)
        if sample is None or sample.time > stretch.end + _LATE:
            return None
        on_change = self._telemetry.tags[signal, subject].on_change
        for pump, past in self._memory.pasts.items():
            if not past.switched_at or (on_change and pump != subject):
                continue
            if (past.switched_at < sample.time) != (past.switched_at <= stretch.start):
                return None
        return sample.value
