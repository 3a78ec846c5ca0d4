"""A least daily swing in a tank's level, against stale water."""

from collections.abc import Iterator
from typing import ClassVar, Self

import numpy as np

from milops_rt.arrays import Floats
from milops_rt.limits.breaches import Finding, Rank
from milops_rt.limits.margins import SWING_MARGIN
from milops_rt.limits.rules.horizon import Horizon
from milops_rt.limits.rules.rule import Rule, Wording
from milops_rt.limits.terms.gauges import Gauge
from milops_rt.limits.terms.spread import Spread
from milops_rt.limits.terms.term import Term
from milops_rt.limits.weights import FINAL, INSIDE, LEVEL_TOLERANCE, margins_per_metre, per_metre
from milops_rt.network.outcome import Outcome
from milops_rt.site.model import Site

_MOST_UNCOUNTED_S = 3 * 3600  # a day that was missed for longer may have made its swing unseen


class Turnover(Rule):
    wordings: ClassVar = {
        "swing": Wording(
            "Daily swing",
            "tanks.{}.min_daily_swing",
            "tank {subject} swings by {value} in the day; its least is {limit}",
            "level",
            -1,
        )
    }

    def __init__(self, site: Site, tank: int) -> None:
        super().__init__(site, site.tanks[tank].id)
        metre, self._tank = site.network.units.length_m, tank
        self._swing_m = (site.config.tank(self.subject).min_daily_swing or 0.0) * metre
        self._slack_m = LEVEL_TOLERANCE * metre

    @classmethod
    def of(cls, site: Site) -> Iterator[Self]:
        swings = (site.config.tank(tank.id).min_daily_swing for tank in site.tanks)
        return (cls(site, n) for n, swing in enumerate(swings) if swing)

    def terms(self, horizon: Horizon) -> Iterator[Term]:
        needs_m, margins_m = self._needs_m(horizon), horizon.problem.margins_m
        margin_m = 0.0 if margins_m is None else float(margins_m[0, self._tank])
        wanted_m = (
            (needs_m > 0) * horizon.live * (needs_m + max(margin_m, SWING_MARGIN * self._swing_m))
        )
        final_price = per_metre(self.site, FINAL)[self._tank]
        for name, rank, least_m, price in (
            # Today's swing cannot be made up later, as a final level can.
            ("swing", Rank.TARGET, (needs_m - INSIDE * self._slack_m).clip(0), 1.5 * final_price),
            ("swing_margin", Rank.MARGIN, wanted_m, margins_per_metre(self.site)[self._tank]),
        ):
            yield Spread(
                name=f"{name}_{self.subject}",
                gauges=(Gauge("crest", (self._tank,)), Gauge("trough", (self._tank,))),
                rank=rank,
                days=horizon.days.seconds > 0,
                needs=least_m,
                so_far=self._so_far_m(horizon),
                price=price,
            )

    def findings(self, horizon: Horizon, outcome: Outcome) -> Iterator[Finding]:
        days, starts_m = horizon.days, horizon.starts_m(outcome)[:, self._tank]
        highs_m = np.maximum(outcome.highest_levels_m[:, self._tank], starts_m)
        lows_m = np.minimum(outcome.lowest_levels_m[:, self._tank], starts_m)
        high_m, low_m = self._so_far_m(horizon)
        highs_m[0], lows_m[0] = max(highs_m[0], high_m), min(lows_m[0], low_m)
        swings_m = [highs_m[d].max() - lows_m[d].min() if d.any() else 0 for d in days.seconds > 0]
        needs_m = self._needs_m(horizon)
        limits_m = np.where(needs_m > 0, needs_m, -np.inf)
        return self.nearest("swing", days.starts, np.array(swings_m), limits_m, self._slack_m)

    def _needs_m(self, horizon: Horizon) -> Floats:
        days, use = horizon.days, horizon.circumstances.usage.tanks.get(self.subject)
        uncounted_s = days.before_s - days.first(use.counted_s if use else 0.0)
        uncounted_s += days.seconds @ ~horizon.in_service(self.subject)
        return np.asarray(self._swing_m * (days.ended & (uncounted_s <= _MOST_UNCOUNTED_S)))

    def _so_far_m(self, horizon: Horizon) -> tuple[float, float]:
        level_m = float(horizon.problem.state.levels_m[self._tank])
        use = horizon.circumstances.usage.tanks.get(self.subject)
        if use is None:
            return level_m, level_m
        return max(level_m, use.highest_m), min(level_m, use.lowest_m)
