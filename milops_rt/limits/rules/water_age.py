"""A ceiling on the age of a tank's water, which is held over days and not within one plan."""

from collections.abc import Iterator
from typing import ClassVar, Self

from milops_rt.limits.breaches import Finding, Rank
from milops_rt.limits.rules.horizon import Horizon
from milops_rt.limits.rules.rule import Rule, Wording, tolerance
from milops_rt.limits.terms.gauges import Gauge
from milops_rt.limits.terms.term import Term
from milops_rt.limits.terms.travel import Travel
from milops_rt.limits.weights import margins_per_metre
from milops_rt.network.outcome import Outcome
from milops_rt.network.water_age import MEAN_DAYS, AgeState
from milops_rt.site.model import Site
from milops_rt.site.problem import TankAge
from milops_rt.site.timeline import DAY_S, HOUR_S

_FROM = 0.9  # of the ceiling: the age from which plans pay for it
_RANGE = 30.0  # the price grows by this factor from there to the ceiling
_MOST_HOURS = 0.5  # of a metre of margin: what a metre that is exchanged is then worth
_FALLING = 0.99
_STUCK = ", and it is not falling, so the pumping does not hold it"


class WaterAge(Rule):
    """A tank ages its water by its volume over its daily inflow. So plans pay for the volume that
    they hold, and earn for what they exchange, at a price that rises as the age nears the ceiling.

    That price stays below the margins', and no limit is given up for it.
    """

    wordings: ClassVar = {
        "water_age": Wording(
            "Water age",
            "tanks.{}.max_age_hours",
            "the water in tank {subject} is {value} old over three days, above its ceiling of "
            "{limit}{detail}",
            "age",
            1,
        )
    }

    def __init__(self, site: Site, tank: int) -> None:
        super().__init__(site, site.tanks[tank].id)
        self._tank = tank
        self._ceiling_s = HOUR_S * (site.config.tank(self.subject).max_age_hours or 0.0)

    @classmethod
    def of(cls, site: Site) -> Iterator[Self]:
        ceilings = (site.config.tank(tank.id).max_age_hours for tank in site.tanks)
        return (cls(site, n) for n, ceiling in enumerate(ceilings) if ceiling)

    def terms(self, horizon: Horizon) -> Iterator[Term]:
        age, problem, price = horizon.circumstances.ages.get(self.subject), horizon.problem, 0.0
        if age and (near := (age.last_day_s / self._ceiling_s - _FROM) / (1 - _FROM)) > 0:
            most = _MOST_HOURS * margins_per_metre(self.site)[self._tank]
            price = most * _RANGE ** (min(near, 1.0) - 1)
        level_m = float(problem.state.levels_m[self._tank])
        seconds = problem.durations_s * horizon.in_service(self.subject)
        prices = price * seconds / max(self._ceiling_s, DAY_S / 4)
        yield Travel(
            name=f"water_age_{self.subject}",
            gauges=(Gauge("level", (self._tank,)),),
            rank=Rank.MARGIN,
            prices=prices,
            reward=0.0 if age and age.is_one_way else price / 2,
            first=level_m,
            constant=-level_m * float(prices.sum()),
        )

    def findings(self, horizon: Horizon, outcome: Outcome) -> Iterator[Finding]:
        age = horizon.circumstances.ages.get(self.subject)
        if age and age.mean_s is not None and horizon.in_service(self.subject).all():
            broken = age.mean_s > self._ceiling_s + tolerance(self._ceiling_s)
            detail = _STUCK * (broken and age.is_stuck)
            time, limit_s = horizon.times[0], self._ceiling_s
            yield Finding("water_age", self.subject, time, age.mean_s, limit_s, broken, detail)


def tank_ages(site: Site, state: AgeState | None, *, judged: bool) -> dict[str, TankAge]:
    """Of the tanks with a ceiling. A plant is judged by its age, and a plan only steers by it."""
    ages = {}
    for tank in state.past_h if state else ():
        if state and (ceiling_h := site.config.tank(tank).max_age_hours):
            mean_h, last_h = state.mean_h(tank), state.mean_h(tank, 1)
            first_h = MEAN_DAYS * mean_h - (MEAN_DAYS - 1) * state.mean_h(tank, MEAN_DAYS - 1)
            is_stuck = first_h > ceiling_h and last_h > _FALLING * first_h
            ages[tank] = TankAge(
                last_day_s=HOUR_S * last_h,
                is_one_way=tank in state.one_way,
                mean_s=HOUR_S * mean_h if judged else None,
                is_stuck=is_stuck and state.followed_s > MEAN_DAYS * DAY_S,
            )
    return ages
