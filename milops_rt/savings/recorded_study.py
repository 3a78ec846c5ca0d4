"""A replay whose plant is the fitted model, with the recorded demand and the site's own sensors."""

from dataclasses import dataclass
from datetime import timedelta
from functools import cached_property

import numpy as np

from milops_rt.arrays import Floats
from milops_rt.control.age_watch import settled_age
from milops_rt.historian.history import History
from milops_rt.network.water_age import AgeState
from milops_rt.savings.districts import behind_meters
from milops_rt.savings.retracing import Retraced
from milops_rt.simulation.conditions import Conditions
from milops_rt.simulation.imperfections import Imperfections
from milops_rt.simulation.plant import Plant, Position
from milops_rt.simulation.study import Study
from milops_rt.site.model import Site
from milops_rt.telemetry.readings import Reading

_LEAST_SHARE = 0.02  # of all energy, for a pump's own meter to correct its model
_ALWAYS_SENT = ("level", "pump_status", "pump_available")


class RetracedPlant(Plant):
    """Each pump's energy is scaled by what its meter showed over the model in the recorded
    operation, so that the model's error does not pass for a saving."""

    def __init__(
        self,
        site: Site,
        retraced: Retraced,
        position: Position | None = None,
        imperfections: Imperfections | None = None,
        age: AgeState | None = None,
    ) -> None:
        super().__init__(
            retraced.districts,
            retraced.history.start,
            imperfections or Imperfections(),
            conditions=retraced.demand,
            levels_m=position.levels_m if position else retraced.record.initial_levels_m,
            hydraulic_step_s=300,
            age=age,
        )
        self._energy_factors = self._energy_factors * _metered_to_modelled(retraced)
        self._tags = retraced.history.values.keys()
        self._zones = behind_meters(site, retraced.districts)
        watched = enumerate(site.setup.watched_nodes)
        self._gauges = [(k, node) for k, node in watched if ("pressure", node) in self._tags]
        self.states = retraced.initial_states
        if position:
            self.move_to(position)

    def readings(self) -> list[Reading]:
        """Of the tags that the history has. No meter shows a district's demand."""
        readings = [r for r in super().readings() if r.signal not in ("demand", "pressure")]
        if self._last and not self._last.outcome.failed[0]:
            ended = self.time - timedelta(seconds=1)
            readings += [
                Reading("demand", name, float(inside @ self._demands_m3s), ended)
                for name, inside in self._zones.items()
            ]
            pressures_m = self._last.outcome.lowest_pressures_m[0]
            readings += [
                Reading("pressure", n, float(pressures_m[k]), ended) for k, n in self._gauges
            ]
        return [
            r for r in readings if r.signal in _ALWAYS_SENT or (r.signal, r.subject) in self._tags
        ]


@dataclass(frozen=True, eq=False)
class RecordedStudy(Study):
    """The controller has the configured network file, and so nothing that the history taught."""

    retraced: Retraced

    @classmethod
    def of(cls, site: Site, retraced: Retraced) -> "RecordedStudy":
        history = retraced.history
        first, last = (t.astimezone(site.clock.zone) for t in (history.start, history.end))
        noise = Imperfections(sensor_noise_m=_level_noise_m(history))
        days = (last - first) / timedelta(days=1)
        return cls(site, history.start, days, noise, None, None, False, 300, retraced)

    @cached_property
    def conditions(self) -> Conditions:
        return self.retraced.demand

    def new_plant(self) -> Plant:
        age = settled_age(self.site)
        return RetracedPlant(self.site, self.retraced, imperfections=self.imperfections, age=age)

    def notes(self) -> list[str]:
        return [
            "The plant is the calibrated model, with the demand that its water balance gives.",
            "The controller started from the configured network file, read only the tags that the "
            "export has, and knew only past demand, and prices once they were published.",
            *self.site_notes(),
        ]


def _metered_to_modelled(retraced: Retraced) -> Floats:
    recorded, modelled = retraced.record.energy_kwh.sum(axis=0), retraced.modelled_kwh.sum(axis=0)
    if not modelled.sum():
        return np.ones(len(modelled))
    own = modelled > _LEAST_SHARE * modelled.sum()
    overall = recorded.sum() / modelled.sum()
    return np.asarray(np.where(own, recorded / np.maximum(modelled, 1e-9), overall))


def _level_noise_m(history: History) -> float:
    """From the levels' second differences, whose median a pump's switching does not move."""
    fine = [key for key in history.values if key[0] == "level" and history.stride(key) == 1]
    bends_m = np.abs([np.diff(history.values[key], 2) for key in fine])
    bends_m = bends_m[~np.isnan(bends_m)]
    return round(float(np.median(bends_m)) / 0.6745 / 6**0.5, 4) if len(bends_m) else 0.0
