"""The MILP over modes, with each mode's binary relaxed to its share of the step."""

from dataclasses import replace

import numpy as np

from milops_rt.arrays import Floats, Ints
from milops_rt.planning.modes.layout import StationLayout
from milops_rt.planning.modes.linear import LinearModel
from milops_rt.planning.modes.milp import ModesMilp
from milops_rt.planning.modes.samples import mode_throttles
from milops_rt.planning.objective import DAY_COST
from milops_rt.planning.search import Search
from milops_rt.site.schedule import Schedule

_UNSOUND = 1.0  # days' costs, for a whole step in a mode that sampling ruled out


class ShareModel:
    """A copy for one solve, to which the caller adds its own columns and rows."""

    def __init__(
        self,
        search: Search,
        layout: StationLayout,
        milp: ModesMilp,
        linear: LinearModel,
        back_off_m: Floats | float,
    ) -> None:
        self.search, self.layout, self.milp, self.linear = search, layout, milp, linear
        self.reference = reference = linear.reference
        self.shares: Floats = np.add.reduceat(linear.weights, layout.first_option, axis=1)
        """The reference's, by step and mode."""
        self.path_m = reference.path_m(search.state.levels_m, reference.outcome)
        """The reference's levels at the start of each piece, and at the end."""
        milp.update(search, self._for_shares(), back_off_m)
        milp.hold_full_tanks(linear, np.zeros(linear.choice.modes.shape, dtype=bool))
        self.model = model = milp.model.copy()
        model.integer[:] = False
        model.upper[milp.modes] = np.maximum(model.upper[milp.modes], self.shares > 0)
        model.cost[milp.options] += DAY_COST * self._option_penalties()
        weights = (linear.weights + 1e-6 * linear.samples.usable + 1e-12)[..., None]
        self.effects_m: Floats = np.add.reduceat(
            weights * linear.of_options.levels_m, layout.first_option, axis=1
        ) / np.add.reduceat(weights, layout.first_option, axis=1)
        """By step, mode and tank: what the mode does in a whole step, less a constant."""

    def add_matrix(self, rows: Ints, columns: Ints, matrix: Floats) -> None:
        r, c = np.nonzero(matrix)
        self.model.add_terms(rows[r], columns[c], matrix[r, c])

    def with_speeds(self, on: Schedule, values: Floats) -> Schedule:
        """From which links are on, to commands at the speeds of a solution."""
        layout = self.layout
        throttles = mode_throttles(layout, self.linear.samples, self.milp.weights(values))
        modes = layout.choice(on.pieces).modes
        return on.with_pieces(on.pieces * layout.speeds(throttles[on.rows[:, None], modes]))

    def _for_shares(self) -> LinearModel:
        """Pressures do not average over a step, and a swing at a switch gets rows of its own."""
        linear, outcome, firsts = self.linear, self.linear.reference.outcome, self.reference.firsts
        by_option = linear.of_options.pressures_m
        present_m = np.einsum("ko,kon->kn", linear.weights, by_option)
        ends_m = np.stack([linear.starts_m, outcome.levels_m])
        dip_m = ends_m.min(axis=0) - np.minimum.reduceat(self.path_m[:-1], firsts)
        rise_m = np.maximum.reduceat(self.path_m[:-1], firsts) - ends_m.max(axis=0)
        outcome = replace(
            outcome,
            lowest_levels_m=outcome.lowest_levels_m + np.maximum(dip_m, 0),
            highest_levels_m=outcome.highest_levels_m - np.maximum(rise_m, 0),
        )
        return replace(
            linear,
            reference=replace(linear.reference, outcome=outcome),
            constant=replace(linear.constant, pressures_m=linear.constant.pressures_m + present_m),
            of_options=replace(linear.of_options, pressures_m=np.zeros_like(by_option)),
        )

    def _option_penalties(self) -> Floats:
        """By step and option: the shortfall of pressure in it, beyond its station's least."""
        linear, usable = self.linear, self.linear.samples.usable
        by_option = linear.of_options.pressures_m
        margins_m = linear.constant.pressures_m + np.einsum("ko,kon->kn", linear.weights, by_option)
        margins_m += np.einsum("kt,ktn->kn", linear.starts_m, linear.of_levels.pressures_m)
        harms: Floats = np.where(usable, 0.0, _UNSOUND)
        for options in self.layout.station_options:
            effects_m, present = by_option[:, options], linear.weights[:, options, None] > 0
            worst_m = np.where(present, effects_m, np.inf).min(axis=1, keepdims=True)
            short_m = (worst_m - effects_m - margins_m[:, None]).max(axis=2, initial=0.0)
            least_m = np.where(usable[:, options], short_m, np.inf).min(axis=1, keepdims=True)
            harms[:, options] += self.search.objective.shortfall_prices[:, None] * np.maximum(
                short_m - least_m, 0
            )
        return harms
