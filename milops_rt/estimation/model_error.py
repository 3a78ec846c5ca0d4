"""Telling the forecaster how the plant differed from the model, and adding up the day's cost."""

from datetime import datetime

import numpy as np

from milops_rt.arrays import Floats
from milops_rt.estimation.levels import Levels
from milops_rt.estimation.online_model import Stretch
from milops_rt.estimation.state import Estimate, RunningTotals
from milops_rt.forecasting.forecaster import Forecaster
from milops_rt.site.ledger import Ledger
from milops_rt.site.model import Site
from milops_rt.site.problem import Step
from milops_rt.telemetry.checks import Telemetry
from milops_rt.telemetry.readings import OF_METERS

_SURPRISE, _NOISE_M = 3.0, 0.03


class ModelError:
    def __init__(
        self,
        site: Site,
        estimate: Estimate,
        telemetry: Telemetry,
        levels: Levels,
        forecaster: Forecaster,
    ) -> None:
        self._site, self._estimate, self._telemetry = site, estimate, telemetry
        self._levels, self._forecaster = levels, forecaster

    def book(self, stretch: Stretch, *, pumps_known: bool) -> None:
        estimate, drawn = self._estimate, self.drawn(stretch)
        solved = not stretch.outcome.failed[0]
        if (day := stretch.start.astimezone(self._site.clock.zone).date()) != estimate.day:
            estimate.day, estimate.cost_today = day, 0.0
        estimate.cost_today += drawn.energy_cost
        self._book_power(stretch, drawn)
        self._repeat_standing_demands(stretch)
        if ledger := estimate.ledger:
            added = stretch.outlook.demand_factors[0] * stretch.seconds
            ledger.factor_seconds = (added + (ledger.factor_seconds or 0.0)).tolist()
            ledger.pumps_known &= pumps_known and solved
            self._book_flows(ledger, stretch)

    def drawn(self, stretch: Stretch) -> Ledger:
        step = Step(stretch.start, stretch.seconds, stretch.period.model_time_s)
        prices, metered_kwh = stretch.outlook.prices_per_kwh, self._metered_kwh(stretch)
        return Ledger.of([step], stretch.outcome, prices, metered_kwh)

    def _book_power(self, stretch: Stretch, drawn: Ledger) -> None:
        """Where the file's controls stood in for a pump's state, the model's power is a guess."""
        site, pump_kwh = self._site, drawn.energy_kwh[0]
        if np.isnan(stretch.commands[: len(site.pumps)]).any():
            pump_kwh = self._metered_kwh(stretch)[0]
        switches = [past.switched_at for past in self._estimate.pasts.values() if past.switched_at]
        readings_kw: dict[tuple[str, str], float] = {}
        for signal in OF_METERS:
            for meter in self._telemetry.all_last(signal):
                sample = self._telemetry.fresh(signal, meter, stretch.end)
                since = switches if signal == "meter_power" else ()
                if sample and all(time < min(sample.time, stretch.end) for time in since):
                    readings_kw[signal, meter] = sample.value
        others = stretch.outlook.meters
        self._forecaster.observe_power(stretch.start, stretch.end, pump_kwh, others, readings_kw)

    def _metered_kwh(self, stretch: Stretch) -> Floats:
        """A pump's meter counts if it has reported since the pump last switched."""
        metered_kwh = np.full(stretch.outcome.energy_kwh.shape, np.nan)
        for n, pump in enumerate(self._site.network.pumps):
            power = self._telemetry.fresh("pump_power", pump.id, stretch.end)
            past = self._estimate.pasts.get(pump.id)
            switched_at = past and past.switched_at
            if power and not (switched_at and switched_at >= min(power.time, stretch.end)):
                metered_kwh[0, n] = max(power.value, 0.0) * stretch.seconds / 3600
        return metered_kwh

    def is_surprising(self) -> bool:
        """A level has already strayed far further in this step than it usually does in all."""
        ledger, usual_m = self._estimate.ledger, self._forecaster.level_errors_m()
        strayed_m = [
            ledger.corrections_m.get(t.id, 0.0) if ledger else 0.0 for t in self._site.tanks
        ]
        return bool((np.abs(strayed_m) > _SURPRISE * usual_m + _NOISE_M).any())

    def report(self, now: datetime) -> None:
        """Close the ledger once it is long enough for levels to tell more than their noise."""
        ledger, levels = self._estimate.ledger, self._levels.known(now)
        seconds = (now - ledger.start).total_seconds() if ledger else np.inf
        if seconds < 0.75 * self._site.step_s:
            return
        tanks = [tank.id for tank in self._site.tanks]
        estimated = {tank for tank in tanks if tank not in levels or levels[tank].estimated}
        self._estimate.ledger = RunningTotals(now, estimated=estimated)
        if not (ledger and ledger.factor_seconds and ledger.pumps_known):
            return
        unknown = estimated | ledger.estimated
        errors_m = np.array(
            [np.nan if tank in unknown else ledger.corrections_m.get(tank, 0.0) for tank in tanks]
        )
        measured_m, factors = self._levels.modelled_m(), np.array(ledger.factor_seconds) / seconds
        self._forecaster.observe_level_error(ledger.start, now, errors_m)
        self._forecaster.observe_balance(
            ledger.start, now, factors, measured_m - errors_m, measured_m, ledger.excess_pumped_m3
        )

    def _repeat_standing_demands(self, stretch: Stretch) -> None:
        """A meter that reports on change shows its last value all the while."""
        middle = stretch.start + (stretch.end - stretch.start) / 2
        for zone, sample in self._telemetry.all_last("demand").items():
            on_change = self._telemetry.tags["demand", zone].on_change
            if on_change and sample.time < middle and self._telemetry.fresh("demand", zone, middle):
                self._forecaster.observe_demand(zone, sample.value, middle)

    def _book_flows(self, ledger: RunningTotals, stretch: Stretch) -> None:
        pumped_m3 = stretch.outcome.pumped_m3[0].tolist()
        for pump, model_m3 in zip(self._site.network.pumps, pumped_m3, strict=True):
            flow = self._telemetry.fresh("pump_flow", pump.id, stretch.end)
            step_start = self._site.step_start(stretch.start)
            past = self._estimate.pasts.get(pump.id)
            unchanged_since = max(step_start, (past and past.switched_at) or step_start)
            if flow and flow.time > unchanged_since:
                excess_m3 = ledger.excess_pumped_m3.get(pump.id, 0.0)
                ledger.excess_pumped_m3[pump.id] = (
                    excess_m3 + flow.value * stretch.seconds - model_m3
                )
