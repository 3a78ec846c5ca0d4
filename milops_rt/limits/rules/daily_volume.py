"""A least and a greatest volume in each day, such as an abstraction licence."""

from collections.abc import Iterator
from typing import ClassVar

import numpy as np

from milops_rt.arrays import Floats
from milops_rt.limits.breaches import Finding, Rank
from milops_rt.limits.margins import RULE_MARGIN
from milops_rt.limits.rules.horizon import Horizon
from milops_rt.limits.rules.rule import GroupRule, Wording, tolerance
from milops_rt.limits.terms.gauges import Gauge
from milops_rt.limits.terms.sums import Sums
from milops_rt.limits.terms.term import Term
from milops_rt.limits.weights import INSIDE
from milops_rt.network.outcome import Outcome
from milops_rt.site.groups import Group

_FOR_THE_UNSEEN = 0.5  # of its even share: what is kept for the part of a day beyond the horizon
_PER_SHARE = 2.0  # days' costs, for taking a whole day's volume that is kept for other hours


class VolumeRule(GroupRule):
    """What the rules on volumes share."""

    def volumes_m3(self, horizon: Horizon, outcome: Outcome) -> Floats:
        """By day, within the horizon."""
        flows_m3s = self.read(Gauge("flow", self.group.links), horizon, outcome)
        return horizon.days.seconds @ flows_m3s

    def uncounted_share(self, horizon: Horizon) -> Floats:
        """By day: how much of it passed with nobody counting."""
        days, use = horizon.days, horizon.circumstances.use(self.subject)
        return np.asarray((days.before_s - days.first(use.day_counted_s)).clip(0) / days.lengths_s)

    def sums(
        self,
        name: str,
        rank: Rank,
        weights: Floats,
        limits_m3: Floats,
        price: float,
        size_m3: float = 0.0,
    ) -> Sums:
        return Sums(
            name=f"{name}_{self.subject}",
            gauges=(Gauge("flow", self.group.links),),
            rank=rank,
            weights=weights,
            limits=limits_m3,
            price=price,
            size=size_m3,
        )


class MaxDailyVolume(VolumeRule):
    wordings: ClassVar = {
        "max_daily_volume": Wording(
            "Greatest daily volume",
            "groups.{}.max_daily_volume_m3",
            "group {subject} takes {value} in the day, above its limit of {limit}",
            "volume",
            1,
        )
    }

    @staticmethod
    def applies(group: Group) -> bool:
        return group.config.max_daily_volume_m3 is not None

    def terms(self, horizon: Horizon) -> Iterator[Term]:
        limit_m3, days = self.config.max_daily_volume_m3 or 0.0, horizon.days
        left_m3 = limit_m3 - days.first(horizon.circumstances.use(self.subject).day_m3)
        price, slack_m3 = self.price_per_m3(limit_m3), INSIDE * tolerance(limit_m3)
        most_m3 = left_m3.clip(0) + slack_m3
        yield self.sums("max_daily_volume", Rank.LIMIT, days.seconds, most_m3, price, limit_m3)
        # Dearer than a final level, which would otherwise use the margin up on every tight day.
        most_m3 = (left_m3 - RULE_MARGIN * limit_m3).clip(0) + (
            slack_m3 if horizon.live else np.inf
        )
        yield self.sums("daily_volume_margin", Rank.TARGET, days.seconds, most_m3, price / 8)
        kept = self.uncounted_share(horizon) + _FOR_THE_UNSEEN * days.after_s / days.lengths_s
        most_m3 = np.where(kept > 0, (left_m3 - kept * limit_m3).clip(0), np.inf)
        price = _PER_SHARE / max(limit_m3, 1.0)
        yield self.sums("daily_volume_share", Rank.MARGIN, days.seconds, most_m3, price)

    def findings(self, horizon: Horizon, outcome: Outcome) -> Iterator[Finding]:
        limit_m3, days = self.config.max_daily_volume_m3 or 0.0, horizon.days
        added_m3 = self.volumes_m3(horizon, outcome)
        totals_m3 = added_m3 + days.first(horizon.circumstances.use(self.subject).day_m3)
        # What is past mending is no fault of a plan that takes nothing more.
        slacks_m3 = np.where(added_m3 > tolerance(0.0), tolerance(limit_m3), np.inf)
        limits_m3 = np.where(days.touched, limit_m3, np.inf)
        return self.nearest("max_daily_volume", days.starts, totals_m3, limits_m3, slacks_m3)


class MinDailyVolume(VolumeRule):
    wordings: ClassVar = {
        "min_daily_volume": Wording(
            "Least daily volume",
            "groups.{}.min_daily_volume_m3",
            "group {subject} takes {value} in the day, below its least of {limit}",
            "volume",
            -1,
        )
    }

    @staticmethod
    def applies(group: Group) -> bool:
        return bool(group.config.min_daily_volume_m3)

    def terms(self, horizon: Horizon) -> Iterator[Term]:
        limit_m3, days = self.config.min_daily_volume_m3 or 0.0, horizon.days
        taken_m3 = days.first(horizon.circumstances.use(self.subject).day_m3)
        owed_m3, price = self._needs_m3(horizon) - taken_m3, self.price_per_m3(limit_m3)
        least_m3 = np.where(days.ended, owed_m3 - INSIDE * tolerance(limit_m3), -np.inf)
        yield self.sums("min_daily_volume", Rank.LIMIT, -days.seconds, -least_m3, price, limit_m3)
        # A day that ends beyond the horizon must be half way to its even share by then.
        beyond = days.after_s / days.lengths_s
        least_m3 = np.where(
            days.ended,
            owed_m3 + RULE_MARGIN * limit_m3 if horizon.live else -np.inf,
            owed_m3 - limit_m3 * beyond * (2 - beyond),
        )
        price = _PER_SHARE / limit_m3
        yield self.sums("min_daily_volume_margin", Rank.MARGIN, -days.seconds, -least_m3, price)

    def findings(self, horizon: Horizon, outcome: Outcome) -> Iterator[Finding]:
        days, use = horizon.days, horizon.circumstances.use(self.subject)
        totals_m3 = self.volumes_m3(horizon, outcome) + days.first(use.day_m3)
        limits_m3 = np.where(days.ended, self._needs_m3(horizon), -np.inf)
        slack_m3 = tolerance(self.config.min_daily_volume_m3 or 0.0)
        return self.nearest("min_daily_volume", days.starts, totals_m3, limits_m3, slack_m3)

    def _needs_m3(self, horizon: Horizon) -> Floats:
        return (self.config.min_daily_volume_m3 or 0.0) * (1 - self.uncounted_share(horizon))
