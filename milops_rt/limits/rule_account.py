"""Adding up what a running plant uses, and judging each stretch of its life by the site rules."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime

from milops_rt.arrays import Floats
from milops_rt.limits.breaches import Finding
from milops_rt.limits.rulebook import Rulebook
from milops_rt.network.outcome import Held, Outcome, State
from milops_rt.site.calendar import licence_year, local_day
from milops_rt.site.model import Site
from milops_rt.site.problem import (
    Circumstances,
    GroupUse,
    MeterOutlook,
    PowerCap,
    Problem,
    Step,
    TankAge,
    TankUse,
    Usage,
)


@dataclass(frozen=True, eq=False)
class Entry:
    """A stretch inside one step."""

    step: Step
    starts_m: Floats
    outcome: Outcome
    """Of one period."""
    prices_per_kwh: Floats
    meters: Mapping[str, MeterOutlook]
    power_caps: Sequence[PowerCap] = ()
    held: Held = ()
    ages: Mapping[str, TankAge] = field(default_factory=dict)

    @classmethod
    def of(cls, problem: Problem, k: int, starts_m: Floats, outcome: Outcome) -> "Entry":
        """For one of a problem's steps."""
        known = problem.circumstances
        meters = {name: meter.in_step(k) for name, meter in known.meters.items()}
        given = (problem.prices_per_kwh[k], meters, known.power_caps)
        return cls(problem.steps[k], starts_m, outcome, *given, problem.periods[k].held)

    def problem(self, usage: Usage) -> Problem:
        return Problem(
            (self.step,),
            State(self.starts_m),
            self.prices_per_kwh[None],
            histories={},
            held=(self.held,),
            circumstances=Circumstances(usage, tuple(self.power_caps), self.meters, ages=self.ages),
        )


class RuleAccount:
    """Keeps nothing of its own: the totals are in `usage`."""

    def __init__(self, site: Site, usage: Usage) -> None:
        self._site, self.usage = site, usage
        swinging = (site.config.tank(tank.id).min_daily_swing for tank in site.tanks)
        self._swinging = [n for n, swing in enumerate(swinging) if swing]

    def book(self, entry: Entry) -> tuple[list[Finding], float]:
        """Add a stretch, and return how near it came to each limit, and what the rules charge."""
        self.turn_to(entry.step.start)
        rules = Rulebook(self._site, entry.problem(self.usage))
        judged = rules.findings(entry.outcome), rules.charges(entry.outcome)
        self.add(entry)
        return judged

    def add(self, entry: Entry) -> None:
        site, outcome, seconds = self._site, entry.outcome, entry.step.duration_s
        self.turn_to(entry.step.start)
        for group in site.groups:
            assert outcome.detail is not None
            use = self.usage.groups.setdefault(group.name, GroupUse())
            flows_m3s = outcome.detail.flows_m3s[:, list(group.links)].sum(axis=1)
            volume_m3 = float(flows_m3s @ outcome.detail.seconds)
            use.step_m3 += volume_m3
            use.day_m3 += volume_m3
            use.year_m3 += volume_m3
            use.step_counted_s += seconds
            use.day_counted_s += seconds
            use.year_counted_s += seconds
        for n in self._swinging:
            first_m = float(entry.starts_m[n])
            tank = self.usage.tanks.setdefault(site.tanks[n].id, TankUse(first_m, first_m))
            tank.lowest_m = min(tank.lowest_m, first_m, float(outcome.lowest_levels_m[0, n]))
            tank.highest_m = max(tank.highest_m, first_m, float(outcome.highest_levels_m[0, n]))
            tank.counted_s += seconds

    def turn_to(self, moment: datetime) -> None:
        """Start the totals of a new step, day or licence year afresh.

        A clock that is set back starts nothing afresh, so no licence is given out twice.
        """
        site, usage = self._site, self.usage
        was, usage.time = usage.time or moment, max(moment, usage.time or moment)
        later_s = (site.step_start(moment) - site.step_start(was)).total_seconds()
        if later_s <= 0:
            return
        new_day = local_day(site, moment) != local_day(site, was)
        if new_day:
            usage.tanks.clear()
        groups = {group.name: group for group in site.groups}
        for name, use in usage.groups.items():
            follows = later_s == site.step_s and use.step_counted_s >= site.step_s / 2
            use.last_step_m3s = use.step_m3 / use.step_counted_s if follows else None
            use.step_m3 = use.step_counted_s = 0.0
            if new_day:
                use.day_m3 = use.day_counted_s = 0.0
            if name in groups and moment >= licence_year(site, groups[name], was)[1]:
                use.year_m3 = use.year_counted_s = 0.0
