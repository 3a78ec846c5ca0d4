"""How far each pressure and flow reading stands from the model's value, now and as a rule."""

from collections.abc import Iterator
from datetime import datetime, timedelta

from milops_rt.estimation.state import Estimate, Residual
from milops_rt.limits.margins import logger_margin_m
from milops_rt.network.outcome import Snapshot
from milops_rt.site.model import CUT_OFF_M, Site
from milops_rt.telemetry.checks import Telemetry
from milops_rt.telemetry.readings import Sample, Signal
from milops_rt.telemetry.tags import TagKey

INTERVAL = timedelta(minutes=4)
"""The least time between two comparisons of one tag."""
_SIGNALS: tuple[Signal, ...] = ("pressure", "pump_flow", "link_flow")
_SETTLING = timedelta(seconds=60)
_HALF_LIFE = timedelta(hours=18)
_RECENT = timedelta(minutes=20)


class Residuals:
    def __init__(self, site: Site, estimate: Estimate, telemetry: Telemetry) -> None:
        self._site, self._estimate, self._telemetry = site, estimate, telemetry
        self._elevations_m = {node.id: node.elevation_m for node in site.network.junctions}

    def due(self, start: datetime, end: datetime) -> dict[TagKey, Sample]:
        """The readings taken while the commands from `start` to `end` held, and had settled."""
        switches = (past.switched_at for past in self._estimate.pasts.values() if past.switched_at)
        settled = max([start, *(time + _SETTLING for time in switches)])
        return {key: sample for key, sample in self._waiting(end) if sample.time > settled}

    def modelled(self, key: TagKey, solution: Snapshot) -> float | None:
        """None where a reading would tell nothing: at a pump that stands, or a node cut off."""
        signal, subject = key
        if signal != "pressure":
            flow_m3s = solution.flows_m3s[subject]
            return flow_m3s if abs(flow_m3s) > 1e-6 else None
        if subject not in self._elevations_m:
            return None
        pressure_m = solution.heads_m[subject] - self._elevations_m[subject]
        return pressure_m if pressure_m > CUT_OFF_M else None

    def compare(
        self, readings: dict[TagKey, Sample], solution: Snapshot, *, learn: bool
    ) -> dict[TagKey, Residual]:
        """Do not `learn` while a level is estimated: its error would pass for the usual one."""
        compared = {}
        for (signal, subject), sample in readings.items():
            modelled = self.modelled((signal, subject), solution)
            if modelled is None or (signal == "pump_flow" and sample.value < 0.1 * modelled):
                continue
            known = self._estimate.residuals.setdefault(signal, {})
            residual = known.setdefault(subject, Residual(sample.time))
            residual.latest = sample.value - modelled
            if learn:
                _learn(residual, sample.time)
            residual.time, compared[signal, subject] = sample.time, residual
        return compared

    def pressure_margins_m(self, now: datetime) -> dict[str, float]:
        """By logged node: how much lower than the model's its pressure may well be."""
        sigmas, margins_m = self._site.config.demand.margin_sigmas, {}
        for node, residual in self._estimate.residuals.get("pressure", {}).items():
            latest_m = residual.latest if now - residual.time < _RECENT else None
            spread_m = residual.variance**0.5
            margins_m[node] = logger_margin_m(sigmas, residual.mean, spread_m, latest_m)
        return margins_m if sigmas else {}

    def _waiting(self, now: datetime) -> Iterator[tuple[TagKey, Sample]]:
        for signal in _SIGNALS:
            known = self._estimate.residuals.get(signal, {})
            for subject in self._telemetry.all_last(signal):
                sample = self._telemetry.fresh(signal, subject, now)
                if sample and (
                    subject not in known or sample.time - known[subject].time >= INTERVAL
                ):
                    yield (signal, subject), sample


def _learn(residual: Residual, time: datetime) -> None:
    """A mean and a variance that forget by time. A pump's long rest forgets no more than half."""
    age = min(time - residual.time, _HALF_LIFE)
    residual.weight = residual.weight * 0.5 ** (age / _HALF_LIFE) + 1
    surprise, share = residual.latest - residual.mean, 1 / residual.weight
    residual.mean += share * surprise
    residual.variance = (1 - share) * (residual.variance + share * surprise**2)
