"""What a step's end levels cost, now and later, for comparing partial schedules."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from milops_rt.arrays import Bools, Floats
from milops_rt.limits.breaches import Rank
from milops_rt.limits.rulebook import Rulebook
from milops_rt.limits.terms.term import Prospect
from milops_rt.network.outcome import Outcome
from milops_rt.planning.blocks.rules import RelaxedRules
from milops_rt.planning.modes.cascade import Turn
from milops_rt.planning.modes.layout import StationLayout
from milops_rt.planning.modes.linear import LinearModel
from milops_rt.planning.search import Search

_DOOMED_PER_M = 2.0
_ASTRAY = 0.2  # of a stride's cost, for each stride that the reference's later steps cannot make up
_GRAZE_M = 0.003  # a smaller miss costs too little to move a beam, so it counts as more
_GRAZE_PER_M = 10.0
_FAR_M = 1e6


@dataclass(frozen=True, eq=False)
class Relaxation:
    """The MILP's solution with fractions allowed. Arrays have a row for each step."""

    weights: Floats
    levels_m: Floats
    water_values: Floats
    rules: RelaxedRules
    bound: float
    """On the merit of any schedule with the same freedom, in the linear model."""


@dataclass(frozen=True)
class Bias:
    """How a beam's search is biased."""

    pull: float = 0.1
    """Towards the relaxation's levels."""
    stay: float = 0.0
    """The price of leaving the reference's mode, in `LinearModel.tolls`: a soft trust region."""
    cushion: float = 0.0
    """How far to keep from the tanks' limits where that is cheap, in strides."""
    corrects: bool = False
    """Keep to the reference in place of the relaxation, whose water values alone are used."""


class CostToGo:
    """The relaxation's value of water, plus a price on levels from which a limit cannot be met."""

    def __init__(
        self,
        search: Search,
        layout: StationLayout,
        linear: LinearModel,
        allowed: Bools,
        relaxation: Relaxation,
        bias: Bias,
        turn: Turn | None = None,
    ) -> None:
        self.allowed, self.bias, water_values = allowed, bias, relaxation.water_values
        # The rules' guide is built on the relaxation's blend, so a correction keeps that too.
        self.weights = linear.weights if bias.corrects and not search.rules else relaxation.weights
        self._centres_m = (linear.reference.outcome if bias.corrects else relaxation).levels_m
        slopes, self._objective = linear.of_levels, search.objective
        self._values = np.zeros_like(water_values)
        self._values[:-1] = np.einsum("kst,kt->ks", slopes.levels_m[1:], water_values[1:])
        self._values[:-1] += slopes.cost[1:]
        self.rules: RuleGuide | None = None
        if search.rules:
            relaxed = relaxation.rules
            self.rules = RuleGuide(search.rules, layout, linear, allowed, self.weights, relaxed)
            prices = relaxed.gauge_prices
            self._values[:-1] += np.einsum("ktg,kg->kt", slopes.readings[1:], prices[1:])
        self.blended: Bools = turn.later if turn else np.zeros(len(layout.stations), dtype=bool)
        """The stations that stay as in the relaxation."""
        self._slack_m = turn.slack_m if turn and turn.slack_m.any() else None
        self._limit_prices = water_values - self._values
        moves_m = np.abs(linear.of_options.levels_m * allowed[..., None]).max(axis=1)
        heights_m = search.objective.top_m - search.objective.low_m
        self.strides_m: Floats = np.clip(np.median(moves_m, axis=0), 0.02 * heights_m, heights_m)
        """A station's choice moves a tank by about this much, which sets the scale of distances."""
        self.stride_cost = float(np.abs(linear.of_options.cost).max(axis=1).mean())
        worth = np.abs(water_values).mean(axis=0).clip(0, self.stride_cost / self.strides_m)
        self._pulls = bias.pull * worth / self.strides_m
        self._now = self._limits(bias.cushion, linear.reference.outcome)
        normals, needs = _reach(search, layout, linear, allowed, self._centres_m)
        self._later = _Cuts(normals, needs, np.full(needs.shape, _DOOMED_PER_M))
        if bias.corrects:
            more = _reach(search, layout, linear, None, self._centres_m)
            prices = np.tile(_ASTRAY * self.stride_cost / self.strides_m, (len(needs), 2))
            self._later = _Cuts(
                np.concatenate([normals, more[0]], axis=2),
                np.hstack([needs, more[1]]),
                np.hstack([self._later.prices, prices]),
            )

    def __call__(self, k: int, levels_m: Floats) -> tuple[Floats, Floats]:
        """For rows of levels after step `k`: their price, and what the later steps will cost."""
        held_m, violations = self._held(k, levels_m)
        if k == len(self._values) - 1:
            return violations, np.zeros(len(levels_m))
        away_m = levels_m - self._centres_m[k]
        later = self._later(k, held_m) + levels_m @ self._values[k]
        return violations, later + (away_m * away_m) @ self._pulls

    def violation(self, k: int, levels_m: Floats) -> Floats:
        return self._held(k, levels_m)[1]

    def _held(self, k: int, levels_m: Floats) -> tuple[Floats, Floats]:
        """The levels once later stations have done what they can, and their price."""
        priced: Floats | float = 0.0
        if self._slack_m is not None:
            absorbed_m = (levels_m - self._centres_m[k]).clip(-self._slack_m, self._slack_m)
            levels_m, priced = levels_m - absorbed_m, absorbed_m @ self._limit_prices[k]
        if k == len(self._values) - 1:
            priced = priced + self._objective.end_cost(levels_m)
        return levels_m, self._now(k, levels_m) + priced

    def _limits(self, cushion: float, reference: Outcome) -> "_Cuts":
        """The objective's terms on levels, and a small price within `cushion` strides of them."""
        objective, (steps, tanks) = self._objective, self._values.shape
        floors_m, ceilings_m = (
            np.tile(objective.low_m, (steps, 1)),
            objective.high_m.clip(max=_FAR_M),
        )
        kinds: list[tuple[int, Floats, Floats | float]] = [
            (term.sign, term.at_m.clip(max=_FAR_M), term.prices) for term in objective.priced_levels
        ]
        under_m = floors_m - reference.lowest_levels_m
        under_m[-1] = np.maximum(under_m[-1], objective.final_m - reference.levels_m[-1])
        for sign, missed_m in ((1, under_m), (-1, reference.highest_levels_m - ceilings_m)):
            if (grazed := (missed_m > 0) & (missed_m < _GRAZE_M)).any():
                clear_m = np.where(grazed, missed_m + _GRAZE_M, -_FAR_M)
                kinds.append((sign, reference.levels_m + sign * clear_m, _GRAZE_PER_M))
        if cushion:
            clear_m, price = cushion * self.strides_m, 5 * self.stride_cost / self.strides_m
            lowest_m = np.vstack([floors_m[1:], np.maximum(objective.low_m, objective.final_m)])
            kinds += [(1, lowest_m + clear_m, price), (-1, ceilings_m - clear_m, price)]
        normals = np.hstack([sign * np.eye(tanks) for sign, _, _ in kinds])
        return _Cuts(
            np.broadcast_to(normals, (steps, *normals.shape)),
            np.hstack([sign * np.broadcast_to(at_m, (steps, tanks)) for sign, at_m, _ in kinds]),
            np.hstack([np.broadcast_to(price, (steps, tanks)) for _, _, price in kinds]),
        )


@dataclass(frozen=True, eq=False)
class _Cuts:
    """By step: `levels · normal ≥ need`, each with a price on its shortfall."""

    normals: Floats
    needs: Floats
    prices: Floats

    def __call__(self, k: int, levels_m: Floats) -> Floats:
        short = levels_m @ self.normals[k]
        np.subtract(self.needs[k], short, out=short)
        total: Floats = np.maximum(short, 0.0, out=short) @ self.prices[k]
        return total


def _reach(
    search: Search,
    layout: StationLayout,
    linear: LinearModel,
    allowed: Bools | None,
    guide_m: Floats,
) -> tuple[Floats, Floats]:
    """Cuts `levels · normal ≥ need` after each step, without which a later limit must break.

    Each tank's floor and ceiling is carried backwards through the linear model with every station
    helping all it can, or as in the reference if nothing is `allowed`. At each step it gives way
    to that step's own limit if that is tighter.
    """
    objective, (steps, tanks) = search.objective, guide_m.shape
    own, fills = np.hstack([np.eye(tanks), -np.eye(tanks)]), objective.may_fill
    floors_m = np.maximum(objective.low_m, search.rules.floors_m)
    ceilings_m = np.broadcast_to(np.where(fills, _FAR_M, objective.high_m), floors_m.shape)
    limits = np.hstack([floors_m, -ceilings_m])
    limits[-1, :tanks] = np.maximum(objective.final_m, floors_m[-1])
    shortfalls = limits - guide_m @ own
    options_m, samples = linear.of_options.levels_m, linear.samples
    rises_m = options_m.max(axis=1).clip(0) + (samples.end_levels_m - samples.start_levels_m).clip(
        0
    )
    spilled_m = (rises_m * (linear.full | (guide_m > objective.top_m - rises_m)))[:, fills]
    barred = None if allowed is None else np.where(allowed, 0.0, -np.inf)[..., None]
    firsts = [options[0] for options in layout.station_options]
    normals, needs = np.empty((steps, tanks, 2 * tanks)), limits.copy()
    normals[:] = own
    for k in range(steps - 1, 0, -1):
        gains = options_m[k] @ normals[k]
        if barred is None:
            best = linear.weights[k] @ gains
        else:
            best = np.maximum.reduceat(gains + barred[k], firsts).sum(axis=0)
        if spilled_m.size:
            best += spilled_m[k] @ np.maximum(-linear.full_tanks.spill[k, fills] @ normals[k], 0)
        normal = linear.of_levels.levels_m[k] @ normals[k]
        need = needs[k] - linear.constant.levels_m[k] @ normals[k] - best
        carried = need - guide_m[k - 1] @ normal > shortfalls[k - 1]
        np.copyto(normals[k - 1], normal, where=carried)
        np.copyto(needs[k - 1], need, where=carried)
    return normals, needs


@dataclass(frozen=True, eq=False)
class Toll:
    """Of one step, for each partial schedule."""

    carried: Floats
    violation: Floats
    cost: Floats


class RuleGuide:
    """What the site rules cost a partial schedule, now and later."""

    def __init__(
        self,
        rules: Rulebook,
        layout: StationLayout,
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
            (toll.violation if term.rank < Rank.MARGIN else toll.cost)[:] += posed.worth * penalty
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
