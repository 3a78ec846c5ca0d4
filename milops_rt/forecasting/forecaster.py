"""Everything that is expected over a horizon."""

import threading
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any

import numpy as np

from milops_rt.arrays import Bools, Floats
from milops_rt.errors import InputError
from milops_rt.files.json_state import from_json, to_json
from milops_rt.forecasting.demand.forecast import DemandForecast, SavedDemand
from milops_rt.forecasting.demand.recorded import RecordedDemand, load_demand
from milops_rt.limits.margins import LevelErrors
from milops_rt.network.model import Network
from milops_rt.site.file_patterns import FilePatterns
from milops_rt.site.model import Site
from milops_rt.site.problem import MeterOutlook
from milops_rt.site.timeline import Minutes, Span
from milops_rt.tariffs.metering import Metering, SavedMeters
from milops_rt.tariffs.prices import Prices

STATE_VERSION = 1


@dataclass(frozen=True, eq=False)
class Outlook:
    """Arrays have one row for each span."""

    prices_per_kwh: Floats
    """For each of the network's pumps."""
    demand_factors: Floats
    """On the model's demand, for each zone and then the rest of the network."""
    margins_m: Floats
    """For each tank."""
    notes: tuple[str, ...]
    """What an operator should know about these figures, in sentences."""
    prices_filled: Bools
    """Some price in the span was not known, and came from the fill rule."""
    meters: dict[str, MeterOutlook] = field(default_factory=dict)
    carbon_g_per_kwh: tuple[float, ...] = ()


@dataclass
class _SavedForecasts:
    demand: SavedDemand
    margins: dict[str, Any]
    meters: SavedMeters
    prices: dict[str, Any] = field(default_factory=dict)
    version: int = STATE_VERSION


class Forecaster:
    """Learns from what it is told, and knows no clock. Any thread may call it."""

    def __init__(self, site: Site, prices: Prices | None = None) -> None:
        self.site = site
        self.prices = prices or Prices(site)
        self._lock = threading.Lock()
        self._demand = DemandForecast(site)
        self._balance = WaterBalance(site.network)
        self._margins = LevelErrors(site)
        self._metering = Metering(site)
        self._model: ModelDemand | None = None
        if site.config.demand.history:
            self._demand.imported = load_demand(site, site.config.demand.history)

    def use_model(self, site: Site) -> None:
        """From now on, demand factors in and out apply to this site's network."""
        with self._lock:
            self._balance = WaterBalance(site.network)
            self._model = (
                None if site.network is self.site.network else ModelDemand(self.site, site)
            )

    def outlook(self, now: datetime, spans: Sequence[Span]) -> Outlook:
        """What is expected over `spans`, from what was known at `now`."""
        prices = self.prices.known(now, spans)
        carbon, carbon_notes = self.prices.known_carbon(now, spans)
        self._metering.refresh()  # outside the lock, which a reading must not wait for
        with self._lock:
            meters, meter_notes = self._metering.outlook(spans)
            factors, error_m3s = self._expected_demand(now, spans)
            if self._model:
                factors = factors * self._model.file_over_model(spans)
            return Outlook(
                prices_per_kwh=prices.per_kwh,
                demand_factors=factors,
                margins_m=self._margins.margins_m(len(spans), error_m3s),
                notes=(*prices.notes, *meter_notes, *carbon_notes),
                prices_filled=prices.filled,
                meters=meters,
                carbon_g_per_kwh=carbon,
            )

    def observe_demand(self, zone: str, flow_m3s: float, time: datetime) -> None:
        """A zone's flow at one moment; the zone `total` is the whole network."""
        with self._lock:
            self._demand.observe(zone, flow_m3s, time)

    def observe_balance(
        self,
        start: datetime,
        end: datetime,
        demand_factors: Sequence[float] | Floats,
        predicted_m: Floats,
        measured_m: Floats,
        excess_pumped_m3: Mapping[str, float] | None = None,
    ) -> None:
        """Infer the total demand of a past interval; it counts in hours with no total meter.

        The model, run from the levels measured at `start` with `demand_factors`, ended at
        `predicted_m`. `excess_pumped_m3` is what each metered pump delivered beyond the model's.
        """
        excess_m3 = self._balance.excess_demand_m3(predicted_m, measured_m, excess_pumped_m3 or {})
        seconds = round(end.timestamp() - start.timestamp())
        factors = np.array(demand_factors if len(demand_factors) else 1.0, dtype=float)
        if seconds > 0 and np.isfinite(excess_m3):
            with self._lock:
                factors = np.broadcast_to(factors, len(self.site.zones) + 1)
                if self._model:
                    factors = factors / self._model.file_over_model([(start, seconds)])[0]
                self._demand.infer((start, seconds), factors, excess_m3)

    def observe_level_error(self, start: datetime, end: datetime, errors_m: Floats) -> None:
        """Each tank's level at `end`, less its prediction from `start`; NaN where unknown."""
        with self._lock:
            self._margins.observe(start.timestamp(), end.timestamp(), errors_m)

    def level_errors_m(self) -> Floats:
        """By tank: the usual error of a level predicted one step ahead."""
        with self._lock:
            return self._margins.step_error_m()

    def observe_power(
        self,
        start: datetime,
        end: datetime,
        pump_kwh: Floats,
        others: Mapping[str, MeterOutlook],
        readings_kw: Mapping[tuple[str, str], float],
    ) -> None:
        """As `Metering.observe`."""
        with self._lock:
            self._metering.observe(start, end, pump_kwh, others, readings_kw)

    def enter_peak(self, meter: str, entry: Any, now: datetime) -> str:
        with self._lock:
            return self._metering.enter(meter, entry, now)

    def peaks_kw(self, now: datetime) -> dict[tuple[str, str], float]:
        with self._lock:
            return self._metering.peaks_kw(now)

    def unseen_peaks(self) -> list[tuple[str, str]]:
        """Each meter whose peaks so far are in doubt, and why. A replay's bill starts afresh."""
        with self._lock:
            return [] if self.prices.replay else list(self._metering.unseen.items())

    def receive_prices(self, payload: bytes | str, now: datetime) -> int:
        """Take an MQTT message of prices, and return how many it held."""
        return self.prices.receive(payload, now)

    def learn_history(self, recorded: RecordedDemand, before: datetime) -> None:
        """Learn from what was recorded before a moment, in place of `demand.history`."""
        with self._lock:
            self._demand.imported = recorded.until(before)

    def export_state(self) -> dict[str, Any]:
        """All that has been learnt, as JSON can hold it."""
        with self._lock:
            parts = (self._demand.saved(), self._margins.export_state(), self._metering.saved)
            return dict(
                to_json(_SavedForecasts, _SavedForecasts(*parts, self.prices.export_state()))
            )

    def restore_state(self, state: Mapping[str, Any]) -> None:
        """Zones and tanks that the site no longer has are dropped."""
        if state.get("version") != STATE_VERSION:
            raise InputError(
                f"The stored forecasts have version {state.get('version')}, and this program reads "
                f"version {STATE_VERSION}. Upgrade milops-rt, or use another state folder."
            )
        saved: _SavedForecasts = from_json(_SavedForecasts, state)
        with self._lock:
            self._demand.restore(saved.demand)
            self.prices.restore_state(saved.prices)
            self._margins.restore_state(saved.margins)
            self._metering.saved = saved.meters

    def _expected_demand(self, now: datetime, spans: Sequence[Span]) -> tuple[Floats, float]:
        return self._demand.factors(now, spans)


class ModelDemand:
    """Demand is forecast against the file, whose patterns never change. The learned model shares
    it out differently, so the same flow is another factor there."""

    def __init__(self, file_site: Site, model_site: Site) -> None:
        self._zone = file_site.clock.zone
        self._patterns = FilePatterns(file_site), FilePatterns(model_site)

    def file_over_model(self, spans: Sequence[Span]) -> Floats:
        """By span, for each zone and then the rest of the network."""
        minutes = Minutes(spans, self._zone)
        file_m3s, model_m3s = (_parts_m3s(patterns, minutes) for patterns in self._patterns)
        ones = np.ones(file_m3s.shape)
        return np.asarray(np.divide(file_m3s, model_m3s, out=ones, where=model_m3s > 1e-12))


def _parts_m3s(patterns: FilePatterns, minutes: Minutes) -> Floats:
    flows = (patterns.demand_m3s(meter, minutes.wall_s) for meter in patterns.meters)
    flows_m3s = np.column_stack([minutes.means(flow) for flow in flows])
    flows_m3s[:, -1] -= flows_m3s[:, :-1].sum(axis=1)
    return flows_m3s


class WaterBalance:
    """`demand = supplied − stored`, taken as a difference from the model's run.

    The model then stands in for every flow that has no meter, gravity sources included.
    """

    def __init__(self, network: Network) -> None:
        self._tanks = network.tanks
        supply = _supply_side(network)
        self._signs = {p.id: (p.start in supply) - (p.end in supply) for p in network.pumps}
        """1 for a pump that brings water in, 0 for a booster that only moves it."""

    def excess_demand_m3(
        self, predicted_m: Floats, measured_m: Floats, excess_pumped_m3: Mapping[str, float]
    ) -> float:
        """Beyond the model's demand; NaN if a level is."""
        levels = zip(self._tanks, predicted_m, measured_m, strict=True)
        missing_m3 = sum(float(t.volume_m3(model) - t.volume_m3(real)) for t, model, real in levels)
        pumped = excess_pumped_m3.items()
        return missing_m3 + sum(self._signs[pump] * m3 for pump, m3 in pumped if self._signs[pump])


def _supply_side(network: Network) -> set[str]:
    """The nodes that water reaches from a reservoir before any pump, tank or customer."""
    neighbours: dict[str, list[str]] = {node: [] for node in network.nodes}
    for link in (*network.pipes, *network.valves):
        neighbours[link.start].append(link.end)
        neighbours[link.end].append(link.start)
    outlets = {pump.end for pump in network.pumps}
    bare = {j.id for j in network.junctions if not j.has_demand} - outlets
    reached = {reservoir.id for reservoir in network.reservoirs}
    frontier = list(reached)
    while frontier:
        found = bare.intersection(neighbours[frontier.pop()]) - reached
        reached |= found
        frontier.extend(found)
    return reached
