"""Which times have been decided, and whether a decision is due."""

import math
from datetime import datetime, timedelta

from milops_rt.control.decision import Trigger
from milops_rt.control.fallback.level_rules import LevelRules
from milops_rt.control.plant_state import PlantState
from milops_rt.control.replanning import ActiveDecision, find_trigger
from milops_rt.site.model import Site

_SHORTEST_STEP = timedelta(seconds=60)
_BEFORE_A_SWITCH = timedelta(seconds=6)
"""A plan begun later would overrule a switch that had been made while it was being solved."""


class ActiveDecisions:
    """Holds the decision for the present, and one made ahead for the next step."""

    def __init__(self) -> None:
        self._standing: list[ActiveDecision] = []
        self._last_event: datetime | None = None
        self.reconfigured = False
        self.has_planned = False

    @property
    def latest(self) -> ActiveDecision | None:
        return self._standing[-1] if self._standing else None

    def covering(self, moment: datetime) -> ActiveDecision | None:
        return next((s for s in reversed(self._standing) if s.start <= moment < s.until), None)

    def add(self, standing: ActiveDecision, now: datetime) -> None:
        earlier = [s for s in self._standing if s.until > now and s.start < standing.start]
        self._standing = [*earlier[-1:], standing]

    def keep_only(self, standing: ActiveDecision | None) -> None:
        self._standing, self._last_event = [standing] if standing else [], None

    def due(self, plant: PlantState, rules: LevelRules, now: datetime) -> Trigger | None:
        now = now.replace(microsecond=0)  # as a decision made now would see things
        if not (self._standing or self.has_planned or plant.overrides.pause(now)):
            return None if plant.blind_to(now) else "levels"
        if plant.setpoints.next_switch(
            now, min(now + _BEFORE_A_SWITCH, boundary_after(plant.site, now))
        ):
            return None
        if self.reconfigured:
            return "reconfigured"
        standing = self.covering(boundary_after(plant.site, now)) or self.covering(now)
        if standing is None:
            return "step"
        since_s = abs((now - self._last_event).total_seconds()) if self._last_event else math.inf
        return find_trigger(plant, rules, standing, now, since_s)

    def begin(self, trigger: Trigger, now: datetime) -> None:
        self.reconfigured = False
        if trigger not in ("step", "levels"):
            self._last_event = now

    def soonest_start(self, site: Site, now: datetime) -> datetime:
        """Now, unless the step is all but over or the next one has been decided already."""
        boundary = boundary_after(site, now)
        return boundary if self.covering(boundary) or boundary - now < _SHORTEST_STEP else now


def boundary_after(site: Site, moment: datetime) -> datetime:
    return site.step_start(moment) + timedelta(seconds=site.step_s)
