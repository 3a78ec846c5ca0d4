"""What the site rules cost a partial schedule, now and later."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from milops_rt.arrays import Bools, Floats
from milops_rt.limits.breaches import Rank
from milops_rt.limits.rulebook import Rulebook
from milops_rt.limits.terms.term import Prospect
from milops_rt.planning.blocks.rules import RelaxedRules
from milops_rt.planning.modes.layout import Layout
from milops_rt.planning.modes.linear import LinearModel


@dataclass(frozen=True, eq=False)
class Toll:
    """Of one step, for each partial schedule."""

    carried: Floats
    harm: Floats
    cost: Floats


class RuleGuide:
    def __init__(
        self,
        rules: Rulebook,
        layout: Layout,
        linear: LinearModel,
        allowed: Bools,
        weights: Floats,
        relaxed: RelaxedRules,
    ) -> None:
        effects, firsts = linear.of_options.readings, [o[0] for o in layout.station_options]
        blends = np.add.reduceat(effects * weights[..., None], firsts, axis=1)
        unless = np.where(allowed, 0.0, np.inf)[..., None]
        self._least: Floats = np.minimum.reduceat(effects + unless, firsts, axis=1) - blends
        """By step, station and gauge: how far an option can lower the relaxation's reading."""
        self._most: Floats = np.maximum.reduceat(effects - unless, firsts, axis=1) - blends
        strides = np.median(np.abs(effects).max(axis=1), axis=0).clip(1e-6)
        self._stride_cost = float(np.abs(linear.of_options.cost).max(axis=1).mean())
        lowest = relaxed.readings + self._least.sum(axis=1)
        highest = relaxed.readings + self._most.sum(axis=1)
        self._terms, begins = [], [np.zeros(0)]
        for posed, prices in zip(rules.steering, relaxed.term_prices, strict=True):
            first, own = sum(map(len, begins)), posed.columns
            begins.append(posed.term.begin())
            prospect = Prospect(
                relaxed.readings[:, own],
                lowest[:, own],
                highest[:, own],
                strides[own],
                prices / posed.worth,
                self._stride_cost / posed.worth,
            )
            self._terms.append((posed, slice(first, first + len(begins[-1])), prospect))
        self.begin: Floats = np.concatenate(begins)
        """What a schedule carries into its first step."""

    def step(
        self, k: int, carried: Floats, readings: Floats, undecided: Sequence[int], cushion: float
    ) -> Toll:
        """At best, when the `undecided` stations have left the relaxation's blend.

        Coming within `cushion` strides of a limit costs a little, as the model may be that far out.
        """
        low = readings + self._least[k, list(undecided)].sum(axis=0)
        high = readings + self._most[k, list(undecided)].sum(axis=0)
        toll = Toll(np.empty_like(carried), *np.zeros((2, len(carried))))
        for posed, own, prospect in self._terms:
            term, columns = posed.term, posed.columns
            after, penalty = term.step(k, carried[:, own], low[:, columns], high[:, columns])
            toll.carried[:, own] = after
            (toll.harm if term.rank < Rank.MARGIN else toll.cost)[:] += posed.worth * penalty
            if cushion and not undecided and term.rank < Rank.MARGIN:
                strides = term.clearance(k, after, low[:, columns], prospect.strides)
                toll.cost[:] += 5 * self._stride_cost * (cushion - strides).clip(0).sum(axis=1)
        return toll

    def outlook(self, k: int, carried: Floats, pull: float) -> tuple[Floats, Floats]:
        """The cost to come after step `k`, and where each schedule stands, in strides."""
        total, positions = np.zeros(len(carried)), [carried[:, :0]]
        for posed, own, prospect in self._terms:
            cost, position = posed.term.outlook(k, carried[:, own], prospect, pull)
            total += posed.worth * cost
            if posed.term.rank is not Rank.MARGIN:
                positions.append(position)
        return total, np.hstack(positions)
