"""The learned model as operators see it."""

from dataclasses import dataclass
from datetime import UTC, datetime

from milops_rt.estimation.calibration.result import Defect, ParameterEstimate
from milops_rt.estimation.calibration.spells import Spells
from milops_rt.estimation.learning.comparison import MeterComparison, comparisons
from milops_rt.estimation.learning.state import Learned
from milops_rt.site.model import Site

_YEAR_S = 365.25 * 86400
_SHOWN_S = 86400
_LEAST_COSTED_S = 20 * 3600  # less would take the night's pumping for the whole day's


@dataclass(frozen=True)
class PumpWear:
    pump: str
    head: ParameterEstimate
    efficiency: ParameterEstimate
    yearly_cost: float | None
    """What the lost efficiency costs, at the last weeks' running; None on the first day."""


@dataclass(frozen=True, eq=False)
class ModelSummary:
    fitted_at: datetime | None = None
    adopted_at: datetime | None = None
    pumps: tuple[PumpWear, ...] = ()
    """Empty until the first fit, as is `others`."""
    others: tuple[ParameterEstimate, ...] = ()
    """Roughness and demand."""
    comparisons: tuple[MeterComparison, ...] = ()
    """Over the last day of spells."""
    defects: tuple[Defect, ...] = ()


def summarise(site: Site, learned: Learned, spells: Spells) -> ModelSummary:
    estimates = {(estimate.kind, estimate.subject): estimate for estimate in learned.estimates}
    pumps = []
    for pump in (pump.id for pump in site.network.pumps if ("pump_head", pump.id) in estimates):
        efficiency, cost = estimates["pump_efficiency", pump], None
        if learned.costed_s >= _LEAST_COSTED_S:
            yearly = learned.costs.get(pump, 0.0) * _YEAR_S / learned.costed_s
            cost = yearly * max(1 - efficiency.factor, 0.0)
        pumps.append(PumpWear(pump, estimates["pump_head", pump], efficiency, cost))
    since_s = spells.spans_s[-1, 1] - _SHOWN_S if len(spells) else 0.0
    return ModelSummary(
        _moment(learned.fitted_s),
        _moment(learned.adopted_s),
        tuple(pumps),
        tuple(e for e in learned.estimates if e.kind in ("roughness", "demand")),
        tuple(comparisons(site, spells, since_s)),
        tuple(learned.defects),
    )


def _moment(time_s: float | None) -> datetime | None:
    return None if time_s is None else datetime.fromtimestamp(time_s, UTC)
