"""An annual licence, and the daily allowance that makes it last the year."""

from collections.abc import Iterator
from typing import ClassVar

import numpy as np

from milops_rt.arrays import Floats
from milops_rt.limits.breaches import Finding, Rank
from milops_rt.limits.rules.daily_volume import VolumeRule
from milops_rt.limits.rules.horizon import Horizon
from milops_rt.limits.rules.rule import Wording, tolerance
from milops_rt.limits.terms.term import Term
from milops_rt.limits.weights import INSIDE
from milops_rt.network.outcome import Outcome
from milops_rt.site.calendar import licence_year
from milops_rt.site.groups import Group

_PACE_PRICE = 0.01  # of the licence's: less than a final level, as other days can make up for it


class AnnualVolume(VolumeRule):
    wordings: ClassVar = {
        "max_annual_volume": Wording(
            "Annual volume",
            "groups.{}.max_annual_volume_m3",
            "group {subject} takes {value} in the licence year, above its limit of {limit}",
            "volume",
            1,
        ),
        "annual_pace": Wording(
            "Day's share of the annual volume",
            "groups.{}.max_annual_volume_m3",
            "group {subject} takes {value} in the day, above the {limit} a day that would make "
            "its annual licence last",
            "volume",
            1,
        ),
    }

    @staticmethod
    def applies(group: Group) -> bool:
        return group.config.max_annual_volume_m3 is not None

    def terms(self, horizon: Horizon) -> Iterator[Term]:
        days, daily_m3 = horizon.days, self._licence_m3 / 365
        price, slack_m3 = self.price_per_m3(daily_m3), INSIDE * tolerance(daily_m3)
        seconds = self._this_year(horizon) @ days.seconds
        left_m3 = np.array([max(self._licence_m3 - self._taken_m3(horizon), 0.0) + slack_m3])
        yield self.sums("max_annual_volume", Rank.LIMIT, seconds[None], left_m3, price, daily_m3)
        today_m3 = days.first(horizon.circumstances.use(self.subject).day_m3)
        left_m3 = (self._allowances_m3(horizon) - today_m3).clip(0) + slack_m3
        price *= _PACE_PRICE
        yield self.sums("annual_pace", Rank.TARGET, days.seconds, left_m3, price, daily_m3)

    def findings(self, horizon: Horizon, outcome: Outcome) -> Iterator[Finding]:
        days, added_m3 = horizon.days, self.volumes_m3(horizon, outcome)
        slacks_m3 = np.where(added_m3 > tolerance(0.0), tolerance(self._licence_m3 / 365), np.inf)
        this_year = self._this_year(horizon) > 0
        totals_m3 = self._taken_m3(horizon) + np.cumsum(added_m3)
        limits_m3 = np.where(this_year & days.touched, self._licence_m3, np.inf)
        yield from self.nearest("max_annual_volume", days.starts, totals_m3, limits_m3, slacks_m3)
        totals_m3 = added_m3 + days.first(horizon.circumstances.use(self.subject).day_m3)
        limits_m3 = np.where(days.touched, self._allowances_m3(horizon), np.inf)
        yield from self.nearest("annual_pace", days.starts, totals_m3, limits_m3, slacks_m3)

    @property
    def _licence_m3(self) -> float:
        return self.config.max_annual_volume_m3 or 0.0

    def _this_year(self, horizon: Horizon) -> Floats:
        """By day: 1 if it lies in the licence year of the problem's start."""
        _, end = licence_year(self.site, self.group, horizon.times[0])
        return np.array([float(start < end) for start in horizon.days.starts])

    def _taken_m3(self, horizon: Horizon) -> float:
        now, use = horizon.times[0], horizon.circumstances.use(self.subject)
        start, end = licence_year(self.site, self.group, now)
        uncounted_s = max((now - start).total_seconds() - use.year_counted_s, 0.0)
        even_m3 = self._licence_m3 * uncounted_s / (end - start).total_seconds()
        year = start.astimezone(self.site.clock.zone).year
        return use.year_m3 + self.config.uncounted_m3.get(year, even_m3)

    def _allowances_m3(self, horizon: Horizon) -> Floats:
        """By day: what was left as today began, shared evenly over the rest of the year."""
        days, use = horizon.days, horizon.circumstances.use(self.subject)
        start, end = licence_year(self.site, self.group, horizon.times[0])
        left_m3 = max(self._licence_m3 - self._taken_m3(horizon) + use.day_m3, 0.0)
        left_s = (end - horizon.times[0]).total_seconds() + use.day_counted_s
        next_year_m3s = self._licence_m3 / (end - start).total_seconds()
        rates_m3s = np.where(self._this_year(horizon), left_m3 / left_s, next_year_m3s)
        return np.asarray(rates_m3s * days.lengths_s * (1 - self.uncounted_share(horizon)))
