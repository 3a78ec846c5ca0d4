"""What sampling found, and schedules as weights on the options that it tried."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from milops_rt.arrays import Bools, Floats, Ints
from milops_rt.planning.modes.layout import ModeChoice, StationLayout
from milops_rt.planning.modes.probe import Probe
from milops_rt.site.schedule import Schedule

_HASH = np.random.default_rng(0).integers(1, 2**45, size=1024)
_MOST_REMEMBERED = 2**18  # numbers, for each step


@dataclass(frozen=True, eq=False)
class Effects:
    """What each of several causes does, by step and cause."""

    levels_m: Floats
    cost: Floats
    """In units of `Search.cost_scale`."""
    power_kw: Floats
    pressures_m: Floats
    readings: Floats
    """Of the rules' gauges."""

    @classmethod
    def none(cls, steps: int, causes: int, tanks: int, nodes: int, gauges: int) -> "Effects":
        shape = (steps, causes)
        cost, power_kw = np.zeros((2, *shape))
        levels_m, pressures_m, readings = (np.zeros((*shape, n)) for n in (tanks, nodes, gauges))
        return cls(levels_m, cost, power_kw, pressures_m, readings)

    @cached_property
    def totals(self) -> Floats:
        """Levels, cost, power and readings side by side."""
        scalars = self.cost[..., None], self.power_kw[..., None]
        return np.concatenate([self.levels_m, *scalars, self.readings], axis=-1)

    @cached_property
    def rows(self) -> Floats:
        """With the pressures after them, as a probe gives them."""
        return np.concatenate([self.totals, self.pressures_m], axis=-1)

    def store(self, k: int, causes: Ints, rows: Floats, negligible_m: float) -> None:
        """From the five kinds side by side. Dropping EPANET's noise keeps the MILP sparse."""
        tanks, gauges = self.levels_m.shape[2], self.readings.shape[2]
        levels_m, pressures_m = rows[:, :tanks], rows[:, tanks + 2 + gauges :]
        if gauges:
            readings = rows[:, tanks + 2 : tanks + 2 + gauges]
            noise = np.abs(readings).max(axis=0, initial=1e-4) * 1e-4
            self.readings[k, causes] = readings * (np.abs(readings) >= noise)
        self.levels_m[k, causes] = levels_m * (np.abs(levels_m) >= negligible_m)
        self.cost[k, causes], self.power_kw[k, causes] = rows[:, tanks], rows[:, tanks + 1]
        self.pressures_m[k, causes] = pressures_m * (np.abs(pressures_m) >= 10 * negligible_m)


@dataclass(frozen=True, eq=False)
class Samples:
    """Each step around a reference, with no tank ever shut."""

    start_levels_m: Floats
    end_levels_m: Floats
    of_options: Effects
    """Of switching one station from the reference to an option."""
    of_levels: Effects
    """Of one metre more in a tank at the step's start."""
    throttles: Floats
    """By step and option, as are the rest."""
    pumped_m3: Floats
    """By the station's pumps, or through its valve if the throttle sets that."""
    usable: Bools
    probes: list[Probe]
    """By step, for asking about stations' options together."""

    def together(self, layout: StationLayout, k: int, options: Ints) -> tuple[Floats, list[int]]:
        """What stations do together, less what each does alone; and the pressure margins.

        Returns one row for each distinct row of `options`, and the place of each among those.
        """
        known, keys = self._together[k], (options @ _HASH[: options.shape[1]]).tolist()
        distinct = dict(zip(keys, range(len(keys)), strict=True))
        if len(known) * len(self.probes[k].rates) > _MOST_REMEMBERED:
            known.clear()
        if new := {key: n for key, n in distinct.items() if key not in known}:
            asked, nodes = options[list(new.values())], self.probes[k].response.nodes
            commands = layout.leading(layout.option_mode[asked], self.throttles[k, asked])
            effects = self.probes[k].effects(commands)
            effects[:, :nodes] -= self.of_options.totals[k, asked].sum(axis=1)
            known.update(zip(new, effects, strict=True))
        places = dict(zip(distinct, range(len(distinct)), strict=True))
        return np.array([known[key] for key in distinct]), [places[key] for key in keys]

    @cached_property
    def _together(self) -> list[dict[int, Floats]]:
        return [{} for _ in self.probes]


def option_weights(layout: StationLayout, samples: Samples, schedule: Schedule) -> Floats:
    """A schedule as weights; a throttle between two grid points is shared between them."""
    choice, steps = layout.choice(schedule.pieces), schedule.rows[:, None]
    weights = np.zeros((len(steps), samples.usable.shape[1]))
    first, variable = layout.first_option[choice.modes], layout.mode_variable[choice.modes]
    last_point = variable * (layout.grid_points - 1)
    points = np.minimum(np.arange(layout.grid_points), last_point[..., None])
    grid = samples.throttles[steps[..., None], first[..., None] + points]
    below = first + np.clip((grid <= choice.throttles[..., None]).sum(axis=2) - 1, 0, last_point)
    above = np.minimum(below + 1, first + last_point)
    low, high = samples.throttles[steps, below], samples.throttles[steps, above]
    share = np.clip((choice.throttles - low) / np.maximum(high - low, 1e-9), 0, 1) * (high > low)
    rows = np.arange(len(steps))[:, None]
    weights[rows, below] = 1 - share
    weights[rows, above] += share
    return schedule.step_means(weights)


def choice_from(layout: StationLayout, samples: Samples, weights: Floats) -> ModeChoice:
    """Each station's heaviest mode, at the throttle that pumps what the weights pump."""
    by_mode = np.add.reduceat(weights, layout.first_option, axis=1)
    modes = np.column_stack(
        [
            np.where(layout.mode_station == s, by_mode, -1).argmax(axis=1)
            for s in range(len(layout.stations))
        ]
    )
    chosen = weights * layout.mode_mask(modes)[:, layout.option_mode]
    return ModeChoice(modes, np.take_along_axis(mode_throttles(layout, samples, chosen), modes, 1))


def mode_throttles(layout: StationLayout, samples: Samples, weights: Floats) -> Floats:
    """By step and mode: the throttle that pumps what the mode's weights pump."""
    by_mode = np.add.reduceat(weights, layout.first_option, axis=1)
    throttles = np.tile(0.5 * layout.mode_variable, (len(weights), 1))
    for k, mode in zip(*np.nonzero((by_mode > 0) & layout.mode_variable), strict=True):
        options = slice(layout.first_option[mode], layout.first_option[mode] + layout.grid_points)
        shares = weights[k, options] / by_mode[k, mode]
        grid = samples.throttles[k, options]
        moved_m3 = np.abs(samples.pumped_m3[k, options] - samples.pumped_m3[k, options][0])
        pumped_m3 = np.maximum.accumulate(moved_m3) + 1e-6 * grid
        throttles[k, mode] = np.interp(shares @ pumped_m3, pumped_m3, grid)
    return throttles
