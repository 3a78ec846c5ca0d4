"""The MILP over modes. Its structure is laid down once; `update` rewrites its numbers."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from milops_rt.arrays import Bools, Floats, Ints
from milops_rt.planning.blocks.rules import RuleRows
from milops_rt.planning.blocks.switching import SwitchingRows, needs_switching_rows
from milops_rt.planning.blocks.tank_limits import TankLimitRows
from milops_rt.planning.modes.layout import StationLayout
from milops_rt.planning.modes.linear import LinearModel, pressure_slots
from milops_rt.planning.objective import DAY_COST
from milops_rt.planning.search import Search
from milops_rt.site.model import Site
from milops_rt.solvers.interface import Solver
from milops_rt.solvers.model import INF, Model
from milops_rt.solvers.selection import open_solver


@dataclass(frozen=True, eq=False)
class _Terms:
    """Rows that hold `w · of_options + h · of_levels`, and where those slopes go."""

    rows: Ints
    options: Ints
    levels: Ints


class ModesMilp:
    def __init__(self, site: Site, layout: StationLayout, *, limits_switching: bool = True) -> None:
        self.model = model = Model()
        self._site, self._layout = site, layout
        self._steps, self._tanks = site.step_count, [tank.id for tank in site.tanks]
        self.modes = model.add_columns(
            "mode", self._steps, layout.mode_names, upper=1, integer=True
        )
        self.levels = model.add_columns("level", self._steps, self._tanks, lower=-INF)
        self._constant = model.add_columns("constant_cost", lower=1, upper=1)
        self._one_mode_for_each_station()
        self.options = self._weights_over_speeds()
        self._balance = self._tank_balance()
        self._full_tanks_refuse_water()
        self.limits = TankLimitRows(model, site, self.levels)
        self._pressure = self._pressure_floors()
        self.rules = RuleRows(model, site)
        self._gauges = self._slopes(self.rules.rows)
        self._on: dict[int, Ints] = {}
        self._switching = self._pumps_of_each_group() if limits_switching else []

    def _one_mode_for_each_station(self) -> None:
        """`Σ mode = 1`."""
        layout = self._layout
        rows = self.model.add_rows("one_mode", self._steps, layout.station_names, lower=1, upper=1)
        self.model.add_terms(rows[:, layout.mode_station], self.modes)

    def _weights_over_speeds(self) -> Ints:
        """`Σ weight = mode` for a variable-speed mode. Returns the column of every option."""
        model, layout = self.model, self._layout
        variable = np.flatnonzero(layout.mode_variable)
        names = [layout.mode_names[m] for m in variable]
        weights = model.add_columns("speed_weight", self._steps, names, layout.grid_points, upper=1)
        rows = model.add_rows("speed_weights", self._steps, names, lower=0, upper=0)
        model.add_terms(rows[..., None], weights)
        model.add_terms(rows, self.modes[:, variable], -1)
        options = self.modes[:, layout.option_mode]
        options[:, layout.option_variable] = weights.reshape(self._steps, -1)
        return options

    def _tank_balance(self) -> _Terms:
        """`level[k] = constant + w · of_options + level[k−1] · of_levels − refused · spill`."""
        rows = self.model.add_rows("tank_balance", self._steps, self._tanks)
        self.model.add_terms(rows, self.levels, -1)
        return self._slopes(rows)

    def _full_tanks_refuse_water(self) -> None:
        """`refused ≤ M full` and `level ≥ top − M (1 − full)`, for the tanks that may fill."""
        model, tanks = self.model, self._site.network.tanks
        self._filling = np.flatnonzero([limits.may_fill for limits in self._site.tanks])
        axes = (self._steps, [self._tanks[t] for t in self._filling])
        top_m = np.array([tanks[t].max_level_m for t in self._filling])
        depth_m = 3 * np.array([tanks[t].height_m for t in self._filling])
        levels = self.levels[:, self._filling]
        model.upper[levels] = top_m
        self._full = model.add_columns("full", *axes, upper=1, integer=True)
        self._refused = refused = model.add_columns("refused", *axes)
        self._spill = model.add_terms(self._balance.rows[:, None], refused[..., None], 0.0)
        rows = model.add_rows("refuse_only_when_full", *axes, upper=0)
        model.add_terms(rows, refused)
        self._most_refused = model.add_terms(rows, self._full, 0.0)
        rows = model.add_rows("full_is_at_top", *axes, lower=top_m - depth_m)
        model.add_terms(rows, levels)
        model.add_terms(rows, self._full, -depth_m)

    def _pressure_floors(self) -> _Terms:
        """`pressure − floor + used + shortfall[k] ≥ margin`, at each step's critical clearances."""
        model = self.model
        slots = pressure_slots(self._layout, len(self._site.floors_m) + len(self._site.equal_pumps))
        rows = model.add_rows("pressure_floor", self._steps, slots)
        self._short = model.add_columns("pressure_short", self._steps)
        model.add_terms(rows, self._short[:, None])
        self._margin_used = model.add_columns("pressure_margin_used", self._steps, slots, upper=0)
        model.add_terms(rows, self._margin_used)
        return self._slopes(rows)

    def _pumps_of_each_group(self) -> list[SwitchingRows]:
        """`Σ on = Σ count × mode`, where limits on switching make each pump matter."""
        model, layout, site = self.model, self._layout, self._site
        blocks = []
        for u, unit in enumerate(layout.units):
            if not unit.is_pump or not needs_switching_rows(site.pumps[unit.columns[0]]):
                continue
            rows = model.add_rows("pumps_running", [unit.name], self._steps, lower=0, upper=0)[0]
            modes = np.flatnonzero(layout.counts[:, u])
            model.add_terms(rows[:, None], self.modes[:, modes], -layout.counts[modes, u])
            for column in unit.columns:
                pump = site.pumps[column]
                on = model.add_columns("on", [pump.id], self._steps, upper=1, integer=True)[0]
                model.add_terms(rows, on)
                self._on[column] = on
                blocks.append(SwitchingRows(model, pump, column, on, site.step_s))
        return blocks

    def _slopes(self, rows: Ints) -> _Terms:
        options = self.model.add_terms(rows[:, None], self.options[..., None], 0.0)
        levels = self.model.add_terms(rows[1:, None], self.levels[:-1, :, None], 0.0)
        return _Terms(rows, options, levels)

    def update(self, search: Search, linear: LinearModel, back_off_m: Floats | float = 0.0) -> None:
        model, start_m = self.model, search.state.levels_m
        constant, options, levels = linear.constant, linear.of_options, linear.of_levels

        def write(terms: _Terms, fixed: Floats, by_option: Floats, by_level: Floats) -> Floats:
            """Returns the rows' constant part, which includes the measured levels' effect."""
            model.coefficients[terms.options] = by_option
            model.coefficients[terms.levels] = by_level[1:]
            return np.vstack([fixed[0] + start_m @ by_level[0], fixed[1:]])

        fixed_m = write(self._balance, constant.levels_m, options.levels_m, levels.levels_m)
        model.row_lower[self._balance.rows] = model.row_upper[self._balance.rows] = -fixed_m
        model.coefficients[self._spill] = -linear.full_tanks.spill[:, self._filling]
        model.coefficients[self._most_refused] = -linear.full_tanks.most_refused_m(
            self._most_inflow_m(linear)
        )

        wanted_m = np.take_along_axis(search.objective.clearance_margins_m, linear.nodes, 1)
        prices = np.take_along_axis(search.objective.clearance_prices, linear.nodes, 1)
        model.cost[self._short] = DAY_COST * search.objective.shortfall_prices
        model.upper[self._margin_used] = wanted_m
        model.cost[self._margin_used] = DAY_COST * prices * (wanted_m > 0)
        at_risk = _lowest_margins_m(search, self._layout, linear) < wanted_m
        by_option, by_level = (e.pressures_m * at_risk[:, None] for e in (options, levels))
        fixed_m = write(self._pressure, constant.pressures_m, by_option, by_level)
        model.row_lower[self._pressure.rows] = np.where(at_risk, wanted_m - fixed_m, -INF)

        fixed = write(self._gauges, constant.readings, options.readings, levels.readings)
        self.rules.update(search, linear.readings, fixed, back_off_m)

        model.cost[self.options] = DAY_COST * options.cost
        model.cost[self.levels[:-1]] = DAY_COST * levels.cost[1:]
        model.cost[self._constant] = DAY_COST * (constant.cost.sum() + start_m @ levels.cost[0])
        self.limits.update(search, linear.reference, back_off_m)
        for block in self._switching:
            block.update(search)
        for column, on in self._on.items():
            forced = search.forced[:, column]
            model.lower[on], model.upper[on] = forced == 1, forced != 0
        self.restrict(linear)

    def add_costs(self, by_option: Floats) -> None:
        """By step and option, until the next `update`."""
        self.model.cost[self.options] += DAY_COST * by_option

    def restrict(self, linear: LinearModel, free: Bools | None = None) -> None:
        """Hold the reference's modes, except at the steps and stations that are `free`."""
        model, layout = self.model, self._layout
        current = layout.mode_mask(linear.choice.modes)
        allowed = np.logical_or.reduceat(linear.samples.usable, layout.first_option, axis=1)
        if free is not None:
            allowed &= free[:, layout.mode_station]
        model.upper[self.options] = linear.samples.usable | (linear.weights > 0)
        model.upper[self.modes] = allowed | current
        model.lower[self._full], model.upper[self._full] = 0, 1

    def hold_full_tanks(self, linear: LinearModel, free: Bools) -> None:
        """Far from the free steps, a tank is full when it is in the reference, and only then."""
        steps = free.sum(axis=1) > 0
        steps[1:] |= steps[:-1].copy()
        held = self._full[~steps]
        self.model.lower[held] = self.model.upper[held] = linear.full[~steps][:, self._filling]

    def turn_full_tanks(self, model: Model, values: Floats) -> bool:
        """Let a held tank fill where it has reached its top, or fall where it refuses nothing.

        The solution stays feasible, so solving again can only gain. Says if any tank turned.
        """
        levels = self.levels[:, self._filling]
        turns = (values[levels] > model.upper[levels] - 1e-7) & (values[self._refused] < 1e-7)
        turning = self._full[turns]
        model.lower[turning] = model.upper[turning] = 1 - model.upper[turning]
        return len(turning) > 0

    def start(self, linear: LinearModel) -> Floats:
        """The reference's binaries; the solver completes the rest."""
        values = np.full(self.model.column_count, np.nan)
        values[self.modes] = self._layout.mode_mask(linear.choice.modes)
        values[self._full] = linear.full[:, self._filling]
        for column, on in self._on.items():
            values[on] = linear.reference.commands[:, column] > 0
        return values

    def weights(self, values: Floats) -> Floats:
        return values[self.options].clip(0, 1)

    def levels_m(self, values: Floats) -> Floats:
        return values[self.levels]

    def pumps_on(self, values: Floats) -> Bools:
        """By step and column, for the pumps that have binaries of their own."""
        on = np.zeros((self._steps, len(self._site.commanded)), dtype=bool)
        for column, columns in self._on.items():
            on[:, column] = values[columns] > 0.5
        return on

    def water_values(self, row_duals: Floats) -> Floats:
        """By step and tank: what one more metre at the step's end does to the objective."""
        return -row_duals[self._balance.rows] / DAY_COST

    def _most_inflow_m(self, linear: LinearModel) -> Floats:
        samples, layout = linear.samples, self._layout
        firsts = [options[0] for options in layout.station_options]
        best_m = np.maximum.reduceat(linear.of_options.levels_m, firsts, axis=1).sum(axis=1)
        rise_m: Floats = samples.end_levels_m - samples.start_levels_m + best_m
        return 1.5 * np.maximum(rise_m, 0.0) + 0.05


def _lowest_margins_m(search: Search, layout: StationLayout, linear: LinearModel) -> Floats:
    """The least that each pressure margin can be while tanks hold; the rest need no row."""
    firsts = [options[0] for options in layout.station_options]
    by_option = np.minimum.reduceat(linear.of_options.pressures_m, firsts, axis=1).sum(axis=1)
    slopes, objective = linear.of_levels.pressures_m, search.objective
    by_level = np.minimum(slopes * objective.low_m[:, None], slopes * objective.top_m[:, None]).sum(
        axis=1
    )
    lowest_m: Floats = linear.constant.pressures_m + by_option + by_level
    return lowest_m


class Programme:
    """A MILP with the solver's copy of it, both kept from one search to the next."""

    def __init__(self, site: Site, layout: StationLayout, *, limits_switching: bool) -> None:
        self.milp = ModesMilp(site, layout, limits_switching=limits_switching)
        self._solver_name = site.config.solver.name

    @cached_property
    def solver(self) -> Solver:
        return open_solver(self._solver_name, self.milp.model)
