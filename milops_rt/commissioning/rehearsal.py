"""The simple schedules that every search tries, run on the network with no limits at all."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from milops_rt.commissioning.limits import AT_LIMIT_M, Concessions
from milops_rt.control.single_day import single_day_problem
from milops_rt.network.outcome import Outcome
from milops_rt.planning.search import Search
from milops_rt.planning.simulators import Simulators
from milops_rt.planning.starts import simple_schedules
from milops_rt.site.model import Site, cut_off_m
from milops_rt.site.schedule import Schedule


@dataclass(frozen=True, eq=False)
class Rehearsal:
    site: Site
    schedule: Schedule
    outcome: Outcome
    follows_file: bool
    """It is the file's own controls, rounded to the times at which a plan may switch."""

    @cached_property
    def needs(self) -> Concessions:
        """What must be allowed for this schedule to hold."""
        outcome, tanks = self.outcome, self.site.network.tanks
        lowest_m, highest_m = (
            outcome.lowest_levels_m.min(axis=0),
            outcome.highest_levels_m.max(axis=0),
        )
        solved_m = outcome.lowest_pressures_m[~outcome.failed]
        cut_off = (solved_m < cut_off_m(self.site.network)).any(axis=0)
        return Concessions(
            fill=frozenset(
                t.id
                for t, m in zip(tanks, highest_m, strict=True)
                if m >= t.max_level_m - AT_LIMIT_M
            ),
            empty=frozenset(
                t.id
                for t, m in zip(tanks, lowest_m, strict=True)
                if m <= t.min_level_m + AT_LIMIT_M
            ),
            cut_off=frozenset(self.site.setup.watched_nodes[n] for n in np.flatnonzero(cut_off)),
        )

    @property
    def starts(self) -> dict[str, int]:
        on = self.schedule.pieces > 0
        counts = (on & ~np.roll(on, 1, axis=0)).sum(axis=0).tolist()
        return {pump.id: count for pump, count in zip(self.site.pumps, counts, strict=False)}

    @property
    def flows(self) -> dict[str, tuple[float, float]]:
        """For the pumps that leave their range of flow: one that holds, in the file's units."""
        site, unit = self.site, self.site.network.units.flow_m3s
        below, above = (
            end.min(axis=0).clip(max=0) for end in site.flow_clearances_m3s(self.outcome)
        )
        least, most = site.flow_ranges_m3s / unit
        least = np.where(below < 0, (least + below / unit) / 2, least).clip(0).round(2)
        most = np.where(above < 0, (most - above / unit) * 1.05, most).round(2)
        outside = np.flatnonzero(below + above < 0)
        return {site.pumps[n].id: (float(least[n]), float(most[n])) for n in outside}

    def faults(self, may_fill: frozenset[str]) -> tuple[int, ...]:
        """The gravest first: failures, nodes cut off, tanks emptied and tanks filled."""
        needs, failures = self.needs, int(self.outcome.failed.sum())
        return failures, len(needs.cut_off), len(needs.empty), len(needs.fill - may_fill)


def open_search(site: Site) -> Search:
    return Search(site, Simulators(site), single_day_problem(site)[0], math.inf)


def rehearse(site: Site) -> Iterator[Rehearsal]:
    """The site's tanks may all fill and empty, so that nothing differs from the network itself."""
    search = open_search(site)
    for n, schedule in enumerate(simple_schedules(search, site.switch_s)):
        yield Rehearsal(site, schedule, search.verify(schedule.permitted(site)).outcome, n == 0)
