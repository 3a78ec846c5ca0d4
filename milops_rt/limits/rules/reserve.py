"""A tank's floors that change with time: a fire reserve, its hours of cover, and orders."""

from collections.abc import Iterator
from datetime import datetime
from typing import ClassVar, Self

import numpy as np

from milops_rt.arrays import Floats
from milops_rt.config.tariffs import minute_of_day
from milops_rt.limits.breaches import Finding, Rank
from milops_rt.limits.rules.horizon import Horizon
from milops_rt.limits.rules.rule import Rule, Wording
from milops_rt.limits.terms.bound import Bound
from milops_rt.limits.terms.gauges import Gauge
from milops_rt.limits.terms.term import Term
from milops_rt.limits.weights import BAND, INSIDE, LEVEL_TOLERANCE, margins_per_metre, per_metre
from milops_rt.network.model import DAY_S
from milops_rt.network.outcome import Outcome
from milops_rt.site.model import Site


class Reserve(Rule):
    """A window that begins or ends inside a period takes all of it."""

    wordings: ClassVar = {
        "reserve": Wording(
            "Reserve",
            "tanks.{}.reserve",
            "tank {subject} falls to {value}, below its reserve of {limit}",
            "level",
            -1,
        )
    }

    def __init__(self, site: Site, tank: int) -> None:
        super().__init__(site, site.tanks[tank].id)
        (self._kind,) = self.wordings
        self._tank, self._slack_m = tank, LEVEL_TOLERANCE * site.network.units.length_m

    @classmethod
    def of(cls, site: Site) -> Iterator[Self]:
        for n, tank in enumerate(site.tanks):
            if site.config.tank(tank.id).reserve or tank.id in site.ordered_levels:
                yield cls(site, n)

    def terms(self, horizon: Horizon) -> Iterator[Term]:
        during_m, at_ends_m = self.floors_m(horizon)
        # The level must be up by the start of the first period that a window touches.
        at_ends_m = np.maximum(at_ends_m, np.append(during_m[1:], -np.inf))
        level, trough = Gauge("level", (self._tank,)), Gauge("trough", (self._tank,))
        for gauge, floors_m in ((level, at_ends_m), (trough, during_m)):
            yield Bound(
                name=f"{self._kind}_{gauge.kind}_{self.subject}",
                gauges=(gauge,),
                rank=Rank.BAND,
                sign=-1,
                limits=floors_m - INSIDE * self._slack_m,
                prices=horizon.problem.hours * per_metre(self.site, BAND)[self._tank],
                size=0.5,
            )
        margins_m, top_m = horizon.problem.margins_m, self.site.tanks[self._tank].max_level_m
        wanted_m = -np.inf if margins_m is None else margins_m[:, self._tank]
        floors_m = np.maximum(at_ends_m, during_m)
        yield Bound(
            name=f"{self._kind}_margin_{self.subject}",
            gauges=(level,),
            rank=Rank.MARGIN,
            sign=-1,
            limits=floors_m + np.minimum(wanted_m, (top_m - floors_m) / 2),
            prices=horizon.problem.hours * margins_per_metre(self.site)[self._tank],
        )

    def findings(self, horizon: Horizon, outcome: Outcome) -> Iterator[Finding]:
        during_m, at_ends_m = self.floors_m(horizon)
        levels_m = [outcome.lowest_levels_m[:, self._tank], outcome.levels_m[:, self._tank]]
        return self.nearest(
            self._kind,
            [time for step in horizon.problem.steps for time in (step.start, step.end)],
            np.column_stack(levels_m).ravel(),
            np.column_stack([during_m, at_ends_m]).ravel(),
            self._slack_m,
        )

    def floors_m(self, horizon: Horizon) -> tuple[Floats, Floats]:
        """For each period: the floor inside it, and that at its last moment."""
        site, steps = self.site, horizon.problem.steps
        starts_s = np.array([self._clock_s(step.start) for step in steps])
        ends_s = np.array([self._clock_s(step.end) for step in steps])
        during_m, at_ends_m = np.full((2, len(steps)), -np.inf)
        for window in site.config.tank(self.subject).reserve:
            opens_s, closes_s = (60 * minute_of_day(t) for t in (window.start, window.end))
            length_s = (closes_s - opens_s) % DAY_S or DAY_S
            into_s = (starts_s - opens_s) % DAY_S
            touches = (into_s < length_s) | (into_s + horizon.problem.durations_s > DAY_S)
            floor_m = window.min_level * site.network.units.length_m
            during_m[touches] = during_m[touches].clip(floor_m)
            holds = (ends_s - opens_s) % DAY_S <= length_s
            at_ends_m[holds] = at_ends_m[holds].clip(floor_m)
        for floor in (f for f in horizon.circumstances.level_floors if f.tank == self.subject):
            touches = np.array(
                [s.start < floor.until - floor.MOMENT and floor.start < s.end for s in steps]
            )
            during_m[touches] = during_m[touches].clip(floor.level_m)
            holds = np.array([floor.start <= step.end <= floor.until for step in steps])
            at_ends_m[holds] = at_ends_m[holds].clip(floor.level_m)
        out = ~horizon.in_service(self.subject)
        during_m[out] = at_ends_m[out] = -np.inf
        return during_m, at_ends_m

    def _clock_s(self, moment: datetime) -> int:
        local = moment.astimezone(self.site.clock.zone)
        return local.hour * 3600 + local.minute * 60 + local.second


class Cover(Reserve):
    """The floors are worked out when the problem is posed, by `limits.cover`."""

    wordings: ClassVar = {
        "cover": Wording(
            "Level for the hours of cover",
            "site.cover_hours",
            "tank {subject} falls to {value}, below the {limit} that the hours of cover need",
            "level",
            -1,
        )
    }

    @classmethod
    def of(cls, site: Site) -> Iterator[Self]:
        return (cls(site, n) for n in range(len(site.tanks)) if site.config.site.cover_hours)

    def floors_m(self, horizon: Horizon) -> tuple[Floats, Floats]:
        during_m, at_ends_m = np.full((2, len(horizon)), -np.inf)
        if cover_m := horizon.circumstances.cover_m:
            at_ends_m = np.array(cover_m)[:, self._tank] + self._slack_m
        return during_m, np.where(horizon.in_service(self.subject), at_ends_m, -np.inf)
