"""Everything that is expected over a horizon."""

import threading
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any

import numpy as np

from milops_rt.arrays import Bools, Floats
from milops_rt.errors import InputError
from milops_rt.forecasting.demand.forecast import DemandForecast
from milops_rt.forecasting.demand.recorded import RecordedDemand, load_demand
from milops_rt.forecasting.demand.water_balance import WaterBalance
from milops_rt.forecasting.margins import Margins
from milops_rt.forecasting.model_demand import ModelDemand
from milops_rt.site.ledger import PeakMeter
from milops_rt.site.model import Site
from milops_rt.site.timeline import Span
from milops_rt.tariffs.generation import Generation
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
    peak_price_per_kw: float
    peak_so_far_kw: float
    notes: tuple[str, ...]
    """What an operator should know about these figures, in sentences."""
    prices_filled: Bools
    """Some price in the span was not known, and came from the fill rule."""
    generation_kw: dict[str, tuple[float, ...]] = field(default_factory=dict)
    """For each group that has any."""


class Forecaster:
    """Learns from what it is told, and knows no clock. Any thread may call it."""

    def __init__(self, site: Site, prices: Prices | None = None) -> None:
        self.site = site
        self.prices = prices or Prices(site)
        self.generation = Generation(site)
        self._lock = threading.Lock()
        self._demand = DemandForecast(site)
        self._balance = WaterBalance(site.network)
        self._margins = Margins(site)
        self._peak = PeakMeter(site)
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
        generation_kw, generation_notes = self.generation.expected_kw(spans)
        with self._lock:
            factors, error_m3s = self._expected_demand(now, spans)
            if self._model:
                factors = factors * self._model.file_over_model(spans)
            return Outlook(
                prices_per_kwh=prices.per_kwh,
                demand_factors=factors,
                margins_m=self._margins.margins_m(len(spans), error_m3s),
                peak_price_per_kw=self.site.config.tariff.peak_price_per_kw,
                peak_so_far_kw=self._peak.peak_kw(spans[0][0]),
                notes=(*prices.notes, *generation_notes),
                prices_filled=prices.filled,
                generation_kw=generation_kw,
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

    def observe_power(self, start: datetime, end: datetime, energy_kwh: float) -> None:
        """What all pumps used over a past interval."""
        with self._lock:
            self._peak.observe(start, end, energy_kwh)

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
            return {
                "version": STATE_VERSION,
                "demand": self._demand.export_state(),
                "prices": self.prices.export_state(),
                "margins": self._margins.export_state(),
                "peak": self._peak.export_state(),
            }

    def restore_state(self, state: Mapping[str, Any]) -> None:
        """Zones and tanks that the site no longer has are dropped."""
        if state.get("version") != STATE_VERSION:
            raise InputError(
                f"The stored forecasts have version {state.get('version')}, and this program reads "
                f"version {STATE_VERSION}. Upgrade milops-rt, or use another state folder."
            )
        with self._lock:
            self._demand.restore_state(state["demand"])
            self.prices.restore_state(state.get("prices", {}))
            self._margins.restore_state(state["margins"])
            self._peak.restore_state(state["peak"])

    def _expected_demand(self, now: datetime, spans: Sequence[Span]) -> tuple[Floats, float]:
        return self._demand.factors(now, spans)
