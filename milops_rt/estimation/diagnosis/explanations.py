"""Everything that could make the readings differ from the model, and what each would do to them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Literal

import numpy as np

from milops_rt.arrays import Bools, Floats
from milops_rt.estimation.calibration.defects import throttling_effects
from milops_rt.estimation.calibration.fit import Fit
from milops_rt.estimation.diagnosis.suspects import Fault, meter_name, reads_off
from milops_rt.network.model import DAY_S
from milops_rt.network.units import Units

Change = Literal["pump_changed", "demand_changed"]
"""What a sound plant does too."""

DELIVERS_NOTHING = 0.8
"""A pump that has lost this share of its flow."""
_LEAST_GAIN, _LEAST_PRESSURE_M, _LEAST_LEVEL, _LEAST_LOSS = 0.06, 1.5, 0.02, 0.25
_LEAST_HEAD = 0.08  # that a pump loses at a stroke
_TRIED_LOSSES_M = (4.0, 25.0)
_LEAST_BURST, _LEAST_BURST_OF_ALL = 0.3, 0.04  # of its group's mean demand, and of the network's
_PLAIN_BURST = 0.15  # of the network's, which matters wherever it is
_USUAL_CHANGE = 0.3  # the most by which a group's demand changes with nothing wrong


@dataclass(frozen=True, eq=False)
class Course:
    """How a fault has grown since each of some onsets. Arrays are by onset and spell."""

    shares: Floats
    """Of its size at the end."""
    rates: Floats
    """The share that it gains each second."""


@dataclass(frozen=True, eq=False)
class Explanation:
    kind: Fault | Change
    signal: str
    subject: str
    effect: Floats
    """What one unit of it adds to each reading, by spell and meter."""
    words: Callable[[float], str] = str
    least: float = np.inf
    """The size from which it matters."""
    usual: float = 0.2
    """The size that such a fault tends to have, or for a gradual one to gain in a day."""
    bounds: tuple[float, float] = (-np.inf, np.inf)
    """Other sizes are impossible."""
    gradual: bool = False
    further: Callable[[Course], Floats] | None = None
    """What it adds besides, by onset, spell and meter."""
    level_error_m: Callable[[float, Floats], float] | None = None
    """From its size and its shares: how much too high the level now reads."""
    earliest_s: float = -np.inf
    """The readings rule out an onset before this."""

    @property
    def name(self) -> tuple[str, str, str]:
        return self.kind, self.signal, self.subject

    def effects(self, course: Course) -> Floats:
        effects = self.effect * course.shares[:, :, None]
        return effects + self.further(course) if self.further else effects


def explanations(fit: Fit) -> list[Explanation]:
    tanks = range(len(fit.predictor.site.network.tanks))
    of_tanks = (explanation for n in tanks for explanation in _of_a_tank(fit, n))
    return [*_of_meters(fit), *_of_demand(fit), *_of_pumps(fit), *of_tanks]


def of_mains(fit: Fit, rows: Bools) -> Iterator[Explanation]:
    """Apart from the others, since each takes a run of the model. They touch only these spells."""
    for loss_m in _TRIED_LOSSES_M:
        for (_, pipe), effect in throttling_effects(fit, rows, loss_m).items():
            words = partial(_told, f"main {pipe} is throttled, as by a valve that is part shut")
            yield Explanation("throttled", "", pipe, effect, words, 1.5 / loss_m, 1.0, (0, 4))


def _of_meters(fit: Fit) -> Iterator[Explanation]:
    predictor, predicted = fit.predictor, np.nan_to_num(fit.predicted)
    for n, (signal, subject) in enumerate(predictor.meters):
        own = np.arange(len(predictor.meters)) == n
        words = partial(reads_off, predictor.site.network.units, signal, subject)
        if signal == "pressure":
            most_m = float(np.abs(predicted[:, n]).max()) + 10
            terms = (own + 0 * predicted, words, _LEAST_PRESSURE_M, 3.0, (-most_m, 10 * most_m))
        else:
            terms = (own * predicted, words, _LEAST_GAIN, 0.2, (-1, 100))
        for gradual in (False, True) if signal != "inflow" else ():
            yield Explanation("drifting", signal, subject, *terms, gradual)


def _of_demand(fit: Fit) -> Iterator[Explanation]:
    predictor, bounds = fit.predictor, (-_USUAL_CHANGE, _USUAL_CHANGE)
    demands_m3s = predictor.group_demands_m3s(fit.point)
    means_m3s, total = (
        demands_m3s.mean(axis=0),
        [m == ("demand", "total") for m in predictor.meters],
    )
    for n, group in enumerate(predictor.groups):
        flows_m3s, by_demand = demands_m3s[:, n, None], fit.by_demand[:, :, n]
        effect = by_demand / np.where(flows_m3s > 0, flows_m3s, np.inf)
        yield from _bursts(fit, group.name, effect, means_m3s[n], means_m3s.sum())
        yield Explanation("demand_changed", "", group.name, by_demand, bounds=bounds)
    for n, tank in enumerate(predictor.site.network.tanks):  # at its very foot
        effect = np.zeros(fit.predicted.shape) + total - (np.arange(len(total)) == n)
        nearby_m3s = means_m3s @ [group.tank == tank.id for group in predictor.groups]
        yield from _bursts(fit, f"tank {tank.id}", effect, nearby_m3s, means_m3s.sum())
    for gradual in (False, True):
        yield Explanation("demand_changed", "", "", fit.by_demand.sum(axis=2), gradual=gradual)


def _bursts(
    fit: Fit, place: str, effect: Floats, nearby_m3s: float, total_m3s: float
) -> Iterator[Explanation]:
    """The demand meters may count a burst's water, or not."""
    metered = fit.predictor.of_signal("demand")
    least_m3s = max(_LEAST_BURST * nearby_m3s, _LEAST_BURST_OF_ALL * total_m3s)
    words = partial(_burst_words, fit.predictor.site.network.units, place)
    terms = (words, min(least_m3s, _PLAIN_BURST * total_m3s), 0.2 * total_m3s, (0.0, 5 * total_m3s))
    yield Explanation("burst", "level", place, effect * ~metered, *terms)
    if metered.any():
        yield Explanation("burst", "demand", place, effect, *terms)


def _of_pumps(fit: Fit) -> Iterator[Explanation]:
    predictor = fit.predictor
    for pump in (
        pump.id for pump in predictor.site.network.pumps if predictor.running(pump.id).any()
    ):
        head, efficiency = (
            fit.slopes[:, :, predictor.names.index((kind, pump))]
            for kind in ("pump_head", "pump_efficiency")
        )
        for effect in (head, head + efficiency):
            yield Explanation("pump_changed", "", pump, effect, bounds=(-_LEAST_HEAD, 0.4))
            words = partial(_lost_head_words, pump)
            yield Explanation("weak_pump", "", pump, -effect, words, _LEAST_HEAD, bounds=(0, 0.6))
        stopped = predictor.without_pump(fit.point, fit.predicted, pump)
        if (
            key := ("pump_power", pump)
        ) in predictor.meters:  # it may draw anything less than usual
            n = predictor.meters.index(key)
            stopped[:, n] = fit.residuals[:, n].clip(max=0) * predictor.running(pump)
        words = partial(_weak_pump_words, pump)
        yield Explanation("weak_pump", "", pump, stopped, words, _LEAST_LOSS, 1.0, (0, 1.1))


def _of_a_tank(fit: Fit, n: int) -> Iterator[Explanation]:
    """A wrong level misleads every prediction that rests on it, and its slope the tank's inflow."""
    predictor, tank = fit.predictor, fit.predictor.site.network.tanks[n]
    units, own = predictor.site.network.units, np.arange(len(predictor.meters)) == n
    per_m = -predictor.level_sensitivity(fit.point, fit.predicted, n)
    levels_m = predictor.spells.pick(predictor.spells.means, [("level", tank.id)])[:, 0]
    inflows = own * np.nan_to_num(fit.predicted)
    possible_m = (min(levels_m[-1] - tank.max_level_m, 0), max(levels_m[-1] - tank.min_level_m, 0))
    level = partial(Explanation, signal="level", subject=tank.id)
    for gradual in (False, True):
        yield level(
            "drifting",
            effect=per_m,
            words=partial(_level_words, units, tank.id, gradual),
            least=_LEAST_LEVEL * tank.height_m,
            usual=0.15 * tank.height_m,
            bounds=possible_m,
            gradual=gradual,
            further=lambda course: course.rates[:, :, None] * own * tank.mean_area_m2,
            level_error_m=lambda size, _: size,
        )
    name = meter_name("level", tank.id)
    yield level(
        "drifting",
        effect=per_m * levels_m[:, None] + inflows,
        words=lambda size: f"{name} has been rescaled by about {size:+.0%}",
        least=0.1,
        bounds=(-0.9, 3),
        level_error_m=lambda size, _: float(np.clip(levels_m[-1] * size / (1 + size), *possible_m)),
    )
    gaps_s = np.diff(predictor.spells.spans_s[:, 1], prepend=predictor.spells.spans_s[0, 0])
    rises_m = inflows[:, n] * np.minimum(gaps_s, DAY_S / 12) / tank.mean_area_m2

    def unseen_m(shares: Floats) -> Floats:
        """How much too high a level reads that has stood still."""
        missed_m = rises_m * shares
        return np.asarray(np.clip(missed_m / 2 - missed_m.cumsum(axis=-1), *possible_m))

    moving = np.abs(levels_m - levels_m[-1]) > _LEAST_LEVEL * tank.height_m
    yield level(
        "stuck",
        earliest_s=float(predictor.spells.spans_s[moving, 0].max(initial=-np.inf)),
        effect=-inflows,
        words=partial(_told, f"{name} stands still while the other readings say that it moves"),
        least=0.8,
        usual=1.0,
        bounds=(0.9, 1.0),
        further=lambda course: unseen_m(course.shares)[:, :, None] * per_m,
        level_error_m=lambda _, shares: float(unseen_m(shares)[-1]),
    )
    words = partial(_tank_words, tank.id)
    yield Explanation("tank_size", "", tank.id, inflows, words, 0.2, 0.7, (-0.7, 5))


def _told(words: str, _: float) -> str:
    return words


def _level_words(units: Units, tank: str, gradual: bool, size_m: float) -> str:
    return reads_off(units, "level", tank, size_m) + ", and is drifting" * gradual


def _burst_words(units: Units, group: str, flow_m3s: float) -> str:
    flow = float(f"{flow_m3s / units.flow_m3s:.2g}")
    return f"the mains near {group} lose about {flow:g} {units.flow} more than usual, as in a burst"


def _weak_pump_words(pump: str, lost: float) -> str:
    if lost > DELIVERS_NOTHING:
        return f"pump {pump} runs and delivers nothing"
    return f"pump {pump} delivers about {lost:.0%} less than it should"


def _lost_head_words(pump: str, lost: float) -> str:
    return f"pump {pump} delivers less than it should, as if it had lost {lost:.0%} of its head"


def _tank_words(tank: str, gain: float) -> str:
    return f"tank {tank} fills and drains as if it had {1 / (1 + gain):.0%} of its area"
