"""What the model says each meter showed in each spell, and how that varies with the parameters."""

import copy
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from milops_rt.arrays import Bools, Floats
from milops_rt.estimation.calibration.groups import (
    ROUGHNESS_EXPONENTS,
    demand_groups,
    pipe_groups,
)
from milops_rt.estimation.calibration.observations import Key
from milops_rt.estimation.calibration.parameters import Kind, Name, Parameters
from milops_rt.estimation.calibration.spell_states import SpellStates
from milops_rt.estimation.calibration.spells import Spells
from milops_rt.network.steady_states import Moments, Quantity, SteadyStates
from milops_rt.site.model import Site

_PROBES: dict[str, Quantity] = {
    "inflow": "inflow",
    "pressure": "pressure",
    "pump_flow": "flow",
    "link_flow": "flow",
    "pump_power": "power",
}
_NUDGES: dict[Kind, float] = {"pump_head": 0.02, "roughness": 0.1, "demand": 0.05, "bore": -0.03}
_LEVEL_NUDGE = 0.03  # of a tank's height
_ROUGH_SHARE, _FAR_BETTER = 0.15, 4.0


class Predictor:
    """A point is the logarithm of each parameter's factor. Predictions are by spell and meter."""

    def __init__(self, site: Site, spells: Spells, defects: Sequence[Name] = ()) -> None:
        self.site, self.spells, network = site, spells, site.network
        self.groups, self._pipe_groups = demand_groups(site), pipe_groups(network)
        self._pumps = [pump.id for pump in network.pumps]
        self.names: list[Name] = [("pump_head", pump) for pump in self._pumps]
        self.names += [("pump_efficiency", pump) for pump in self._pumps]
        self.names += [("roughness", name) for name in self._pipe_groups]
        self.names += [("demand", group.name) for group in self.groups]
        self.names += defects
        self._pipes = {pipe.id: n for n, pipe in enumerate(network.pipes)}
        self.circumstances = known = SpellStates(site, spells, self.groups)
        probed = [key for key in _possible_meters(site) if spells.has(key)]
        self._zones = [zone for zone in known.demand_bases_m3s if spells.has(("demand", zone))]
        self.meters: list[Key] = [*probed, *(("demand", zone) for zone in self._zones)]
        self.measured = spells.pick(spells.means, self.meters)
        probes = [(_PROBES[signal], subject) for signal, subject in probed]
        probes += [("flow", pump) for pump in self._pumps]
        self._model = SteadyStates(network, known.switched, known.gauged, known.classes, probes)

    def including(self, defect: Name) -> "Predictor":
        """With one more parameter at the end, and guesses of its own at links' states."""
        other = copy.copy(self)
        other.names, other.circumstances = [*self.names, defect], copy.copy(self.circumstances)
        other.circumstances.states = self.circumstances.states.copy()
        return other

    def of_kind(self, kind: Kind) -> Bools:
        return np.array([name[0] == kind for name in self.names], dtype=bool)

    def of_signal(self, *signals: str) -> Bools:
        return np.array([signal in signals for signal, _ in self.meters], dtype=bool)

    def point(self, parameters: Parameters) -> Floats:
        return np.log([parameters.factor(*name) for name in self.names])

    def parameters(self, point: Floats) -> Parameters:
        parameters = Parameters(reservoir_head_m=self.circumstances.reservoir_rises_m())
        for (kind, subject), factor in zip(self.names, np.exp(point).round(4), strict=True):
            if factor != 1:
                getattr(parameters, kind)[subject] = float(factor)
        return parameters

    def running(self, pump: str) -> Bools:
        return self.circumstances.states[:, self._pumps.index(pump)] > 0

    def telling(self) -> Bools:
        """The readings that say something of the parameters: not a stopped pump's, for one."""
        telling = ~np.isnan(self.measured)
        for n, (signal, subject) in enumerate(self.meters):
            if signal in ("pump_flow", "pump_power"):
                telling[:, n] &= self.running(subject)
        telling[:, self.of_signal("inflow")] &= ~self.circumstances.at_limit
        return telling

    def predict(self, point: Floats, *, metered_demand: bool = False) -> Floats:
        """With `metered_demand`, each spell's total demand is what its meter showed.

        A tank's inflow is given as it is measured: the rise of its level times the file's area.
        """
        moments = self._moments(point)
        if metered_demand and "total" in self._zones:
            total_m3s = moments.multipliers @ self.circumstances.demand_bases_m3s["total"]
            metered_m3s = self.measured[:, self.meters.index(("demand", "total"))]
            ratios = np.nan_to_num(metered_m3s / np.where(total_m3s > 0, total_m3s, np.nan), nan=1)
            moments = replace(moments, multipliers=moments.multipliers * ratios[:, None])
        return self._solve(point, moments)

    def predict_rows(self, point: Floats, rows: Bools) -> Floats:
        tables = vars(self._moments(point)).values()
        return self._solve(point, Moments(*(table[rows] for table in tables)))

    def pipe_flows_m3s(self, point: Floats, rows: Bools) -> Floats:
        """By spell and pipe."""
        flows_m3s = []
        for row in np.flatnonzero(rows):
            self.predict_rows(point, np.arange(len(rows)) == row)
            flows_m3s.append(self._model.pipe_flows_m3s())
        return np.nan_to_num(flows_m3s)

    def sensitivities(self, point: Floats, predicted: Floats) -> Floats:
        """By spell, meter and parameter, from forward differences."""
        slopes = np.zeros((*predicted.shape, len(point)))
        for k, (kind, subject) in enumerate(self.names):
            if kind == "pump_efficiency":
                if ("pump_power", subject) in self.meters:
                    n = self.meters.index(("pump_power", subject))
                    slopes[:, n, k] = -predicted[:, n]
                continue
            if kind == "tank_area":
                n = self.meters.index(("inflow", subject))
                slopes[:, n, k] = -predicted[:, n]
                continue
            rows = self.running(subject) if kind == "pump_head" else np.ones(len(predicted), bool)
            if rows.any():
                nudged = point + _NUDGES[kind] * (np.arange(len(point)) == k)
                changes = self.predict_rows(nudged, rows) - predicted[rows]
                slopes[rows, :, k] = changes / _NUDGES[kind]
        return np.nan_to_num(slopes)

    def level_sensitivity(self, point: Floats, predicted: Floats, tank: int) -> Floats:
        """To each metre of one tank's level."""
        moments, limits = self._moments(point), self.site.network.tanks[tank]
        levels_m, nudge_m = moments.levels_m.copy(), _LEVEL_NUDGE * limits.height_m
        upper = levels_m[:, tank] > limits.min_level_m + limits.height_m / 2
        nudges_m = np.where(upper, -nudge_m, nudge_m)
        levels_m[:, tank] += nudges_m
        changes = self._solve(point, replace(moments, levels_m=levels_m)) - predicted
        changes[self.circumstances.at_limit[:, tank]] = 0.0
        return np.nan_to_num(changes / nudges_m[:, None])

    def without_pump(self, point: Floats, predicted: Floats, pump: str) -> Floats:
        """What each reading would change by, if the pump lifted nothing."""
        rows, changes = self.running(pump), np.zeros(predicted.shape)
        moments = Moments(*(table[rows] for table in vars(self._moments(point)).values()))
        moments.states[:, self._pumps.index(pump)] = 0.0
        changes[rows] = self._solve(point, moments) - predicted[rows]
        return np.nan_to_num(changes)

    def settle_unreported(self, point: Floats) -> Bools:
        """Overrule the guess at a link's state where another explains the readings far better.

        Returns the spells that changed.
        """
        known = self.circumstances
        guessed = known.states.copy()
        if not known.unreported:
            return np.zeros(len(guessed), dtype=bool)
        scales = _ROUGH_SHARE * self.typical() + 1e-4
        scales[self.of_signal("pressure")] = 2.0

        def misfits() -> Floats:
            errors = (self.predict(point, metered_demand=True) - self.measured) / scales
            unsolved = np.isnan(errors).all(axis=1)
            return np.where(unsolved, np.inf, np.nansum(np.log1p(errors**2), axis=1))

        least = misfits()
        for _ in range(min(len(known.unreported), 2)):
            for column, rows, choices in known.unreported:
                for state in choices:
                    before = known.states[:, column].copy()
                    known.states[rows, column] = state
                    tried = misfits()
                    better = tried < least - _FAR_BETTER
                    known.states[~better, column] = before[~better]
                    least = np.where(better, tried, least)
        return np.asarray((known.states != guessed).any(axis=1))

    def typical(self) -> Floats:
        """The usual size of each meter's telling readings."""
        sizes = np.where(self.telling(), np.abs(self.measured), np.nan)
        sizes[:, np.isnan(sizes).all(axis=0)] = 0.0
        return np.asarray(np.nanquantile(sizes, 0.7, axis=0))

    def group_demands_m3s(self, point: Floats) -> Floats:
        known = self.circumstances
        flows_m3s = self._moments(point).multipliers * known.demand_bases_m3s["total"]
        return np.asarray(flows_m3s @ (known.class_groups[:, None] == np.arange(len(self.groups))))

    def _moments(self, point: Floats) -> Moments:
        known, factors = self.circumstances, np.exp(point[self.of_kind("demand")])
        multipliers = known.multipliers * factors[known.class_groups]
        return Moments(
            known.model_times_s, known.levels_m, known.states, multipliers, known.reservoir_heads_m
        )

    def _solve(self, point: Floats, moments: Moments) -> Floats:
        network, factors = self.site.network, np.exp(point)
        heads = factors[self.of_kind("pump_head")]
        efficiencies = factors[self.of_kind("pump_efficiency")]
        losses, by_group = np.ones(len(network.pipes)), factors[self.of_kind("roughness")]
        for members, factor in zip(self._pipe_groups.values(), by_group, strict=True):
            losses[list(members)] = factor
        bores = np.ones(len(network.pipes))
        for k in np.flatnonzero(self.of_kind("bore")):
            bores[self._pipes[self.names[k][1]]] = factors[k]
        self._model.vary(heads, losses ** ROUGHNESS_EXPONENTS[network.head_loss_formula], bores)
        solved = self._model.solve(moments)
        for k in np.flatnonzero(self.of_kind("tank_area")):
            solved[:, self.meters.index(("inflow", self.names[k][1]))] /= factors[k]
        probed, flows_m3s = np.hsplit(solved, [solved.shape[1] - len(self._pumps)])
        for column in np.flatnonzero(self.of_signal("pump_power")).tolist():
            n = self._pumps.index(pump := self.meters[column][1])
            if polynomial := self.site.setup.power_kw.get(pump):
                q, s = flows_m3s[:, n], moments.states[:, n]
                terms = (a * q**k * s ** (3 - k) for k, a in enumerate(polynomial))
                probed[:, column] = heads[n] * sum(terms) * (q != 0)
            probed[:, column] /= efficiencies[n]
        bases_m3s = self.circumstances.demand_bases_m3s
        return np.column_stack([probed, *(moments.multipliers @ bases_m3s[z] for z in self._zones)])


def _possible_meters(site: Site) -> Sequence[Key]:
    network = site.network
    return [
        *(("inflow", tank.id) for tank in network.tanks),
        *((signal, pump.id) for pump in network.pumps for signal in ("pump_flow", "pump_power")),
        *(("link_flow", link) for link in network.links),
        *(("pressure", node) for node in network.nodes),
    ]
