"""What a network did, step by step: the matter of every report."""

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta
from typing import Any

import numpy as np

from milops_rt.arrays import Floats, Ints
from milops_rt.limits.breaches import Breach, Finding, ranked
from milops_rt.limits.rulebook import Rulebook
from milops_rt.network.outcome import Period, Switches
from milops_rt.planning.plan import Plan
from milops_rt.site.ledger import Ledger, added_demand, demand_costs
from milops_rt.site.model import Site
from milops_rt.tariffs.bill import RecordedPower

OTHER_COSTS = "Water, tiers and generation"


@dataclass(frozen=True)
class Episode:
    """A limit that is broken without a pause, within one local day."""

    breach: Breach
    """From its start, at its worst."""
    seconds: float


@dataclass(frozen=True, eq=False)
class Ticks:
    """What is known more finely than by step. Arrays have a row for each few minutes."""

    edges_s: Ints
    energy_kwh: Floats
    rule_charges: Floats
    """Without tiers, which belong to a billing period."""
    ages_h: Floats
    """Of each tank's water; NaN where it was not followed, as are the inflows."""
    inflows_m3: Floats

    def between(self, start: datetime, end: datetime) -> "Ticks":
        first, last = np.searchsorted(self.edges_s[:-1], [start.timestamp(), end.timestamp()])
        columns = self.energy_kwh, self.rule_charges, self.ages_h, self.inflows_m3
        return Ticks(self.edges_s[first : last + 1], *(column[first:last] for column in columns))

    @property
    def power(self) -> RecordedPower:
        return RecordedPower(self.edges_s, self.energy_kwh * 3600 / self.seconds[:, None], {})

    @property
    def seconds(self) -> Ints:
        return np.diff(self.edges_s)


@dataclass(frozen=True, eq=False)
class Record:
    """Arrays have a row for each step. Tanks and pumps are all the network's, in its order."""

    starts: tuple[datetime, ...]
    durations_s: Floats
    commands: Floats
    """For each of `Site.commanded`, a speed, 1 for open, or 0.

    It is what held for most of the step or, where there are `switches`, at its start.
    """
    initial_levels_m: Floats
    levels_m: Floats
    """At the step's end."""
    lowest_levels_m: Floats
    highest_levels_m: Floats
    demand_m3: Floats
    """Of the whole network."""
    running_s: Floats
    speeds: Floats
    """The mean while running."""
    pump_starts: Floats
    pumped_m3: Floats
    energy_kwh: Floats
    prices_per_kwh: Floats
    costs: Floats
    """Of each pump's energy."""
    demand_costs: Mapping[str, float]
    """Of each demand charge, as `meter/name`."""
    lowest_pressures: Mapping[str, tuple[float, datetime]]
    """For each watched node: metres, and when."""
    breaches: tuple[Breach, ...]
    switches: Switches = ()
    findings: tuple[Finding, ...] = ()
    """The nearest that it came to each site rule's limit."""
    rule_charges: float = 0.0
    """What water and tiers of energy add to the cost, less what generation saved and earned."""
    broken_s: Mapping[tuple[str, str], float] = field(default_factory=dict)
    """How long each limit was broken, by kind and subject, where that is known."""
    episodes: tuple[Episode, ...] = ()
    ticks: Ticks | None = None
    """A plan has neither."""
    age_doubts: tuple[str, ...] = ()

    @property
    def peak_cost(self) -> float:
        return float(sum(self.demand_costs.values()))

    @property
    def cost(self) -> float:
        return float(self.costs.sum()) + self.peak_cost + self.rule_charges

    @property
    def end(self) -> datetime:
        return self.starts[-1] + timedelta(seconds=float(self.durations_s[-1]))

    @property
    def edges(self) -> list[datetime]:
        return [*self.starts, self.end]

    def rows(self, start: datetime, end: datetime) -> slice:
        """The steps that begin in this time."""
        return slice(bisect_left(self.starts, start), bisect_left(self.starts, end))

    def between(self, start: datetime, end: datetime) -> "Record":
        """Whole local days of it. What belongs to a billing period or the whole run is left out."""
        rows = self.rows(start, end)
        episodes = tuple(e for e in self.episodes if start <= e.breach.time < end)
        by_step: dict[str, Any] = {
            name: values[rows]
            for name, values in vars(self).items()
            if isinstance(values, np.ndarray) and name != "initial_levels_m"
        }
        return replace(
            self,
            **by_step,
            starts=self.starts[rows],
            initial_levels_m=self.levels_m[rows.start - 1] if rows.start else self.initial_levels_m,
            breaches=ranked([episode.breach for episode in episodes]),
            episodes=episodes,
            ticks=self.ticks and self.ticks.between(start, end),
            demand_costs={},
            rule_charges=0.0,
            switches=(),
            findings=(),
            broken_s={},
        )

    def timeline(self, column: int, first: int, last: int) -> tuple[list[datetime], Floats]:
        """One link's commands over these steps, and the edges between them."""
        moments = dict(zip(self.starts[first:last], self.commands[first:last, column], strict=True))
        for row, into_s, link, command in self.switches:
            if link == column and first <= row < last:
                moments[self.starts[row] + timedelta(seconds=into_s)] = command
        times = sorted(moments)
        return [*times, self.edges[last]], np.array([moments[time] for time in times])


def plan_record(site: Site, plan: Plan) -> Record:
    """What EPANET says a plan does. Starts are counted as the plan counts them."""
    problem, outcome = plan.problem, plan.outcome
    ledger = Ledger.planned(problem, outcome)
    starts = tuple(step.start for step in problem.steps)
    demand, on = ZoneDemand(site), outcome.running_s > 0
    before = on[-1].copy()
    if problem.histories is not None:
        before = on[0].copy()
        for pump, column in zip(site.pumps, site.pump_columns, strict=True):
            before[column] = pump.id in problem.histories and problem.histories[pump.id].on
    pressures_m = np.where(outcome.failed[:, None], np.inf, outcome.lowest_pressures_m)
    speeds = np.where(outcome.speeds > 0, outcome.speeds, on.astype(float))
    pump_starts = (on & ~np.vstack([before, on[:-1]])).astype(float)
    if plan.switches:
        columns = site.pump_columns
        commands = plan.pieces[:, : len(columns)]
        running = commands > 0
        was = running[-1] if problem.histories is None else before[columns]
        started = (running & ~np.vstack([was, running[:-1]])).astype(float)
        pump_starts[:, columns] = np.add.reduceat(started, plan.firsts)
        shares = plan.step_means(running.astype(float))
        speeds[:, columns] = plan.step_means(commands) / np.maximum(shares, 1e-9)
    return Record(
        starts=starts,
        durations_s=problem.durations_s,
        commands=plan.commands,
        initial_levels_m=problem.state.levels_m,
        levels_m=outcome.levels_m,
        lowest_levels_m=outcome.lowest_levels_m,
        highest_levels_m=outcome.highest_levels_m,
        demand_m3=np.array([demand.flows_m3s(p).sum() * p.duration_s for p in problem.periods]),
        running_s=outcome.running_s,
        speeds=speeds,
        pump_starts=pump_starts,
        pumped_m3=outcome.pumped_m3,
        energy_kwh=ledger.energy_kwh,
        prices_per_kwh=problem.prices_per_kwh,
        costs=ledger.costs,
        demand_costs=demand_costs(added_demand(site, problem, outcome)),
        lowest_pressures={
            node: (float(column.min()), starts[int(column.argmin())])
            for node, column in zip(site.setup.watched_nodes, pressures_m.T, strict=True)
            if np.isfinite(column.min())
        },
        breaches=plan.breaches,
        findings=plan.findings,
        rule_charges=Rulebook(site, problem).charges(outcome),
        switches=plan.switches,
    )


class ZoneDemand:
    def __init__(self, site: Site) -> None:
        self._network, self._count = site.network, len(site.zones) + 1
        zone_of = {junction: n for n, zone in enumerate(site.zones) for junction in zone.junctions}
        self._bases_m3s: dict[str | None, Floats] = defaultdict(lambda: np.zeros(self._count))
        for junction in site.network.junctions:
            for demand in junction.demands:
                zone = zone_of.get(junction.id, len(site.zones))
                self._bases_m3s[demand.pattern][zone] += max(demand.base_m3s, 0.0)

    def flows_m3s(self, period: Period) -> Floats:
        """The period's mean for each zone, then for the junctions in none."""
        flows = np.zeros(self._count)
        for pattern, bases in self._bases_m3s.items():
            flows += bases * self._network.multiplier(
                pattern, period.model_time_s, period.duration_s
            )
        return np.asarray(flows * np.array(period.demand_factors or 1.0))
