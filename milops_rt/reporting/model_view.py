"""The learned model on the operator page: wear, and predicted against measured."""

from dataclasses import dataclass
from datetime import UTC, datetime, timedelta

import numpy as np

from milops_rt.estimation.calibration.result import ParameterEstimate
from milops_rt.estimation.learning.comparison import MeterComparison
from milops_rt.estimation.learning.summary import ModelSummary
from milops_rt.reporting import charts
from milops_rt.reporting.axes import TimeAxis
from milops_rt.reporting.pages import number
from milops_rt.site.model import Site
from milops_rt.telemetry.tags import unit_of

_KINDS = {
    "level": "Rise of tank",
    "pump_flow": "Flow of pump",
    "pump_power": "Power of pump",
    "pressure": "Pressure at",
    "link_flow": "Flow in",
    "demand": "Demand of",
}
_MOST_CHARTS = 24
_LEAST_RANGE = 0.1  # of a meter's size, so that its noise does not fill the chart


@dataclass(frozen=True)
class MeterCard:
    kind: str
    id: str
    unit: str
    error: str
    chart: charts.Chart


@dataclass(frozen=True)
class ModelView:
    summary: ModelSummary
    meters: list[MeterCard]
    left_out: int
    """Meters that have no chart: those that the model predicts best."""

    @staticmethod
    def change(estimate: ParameterEstimate) -> str:
        """From the network file."""
        if estimate.factor == 1 and not estimate.determined:
            return "not known"
        percent = number(100 * (estimate.factor - 1), 1)
        signed = f"+{percent}" if estimate.factor > 1 else percent
        return f"{signed}% ± {number(100 * estimate.uncertainty, 1)}"


def model_view(site: Site, summary: ModelSummary) -> ModelView:
    shown = sorted(summary.comparisons, key=lambda seen: -seen.error() / (_size(seen) or 1.0))
    del shown[_MOST_CHARTS:]
    shown.sort(key=lambda seen: (list(_KINDS).index(seen.signal), seen.subject))
    if not shown:
        return ModelView(summary, [], 0)
    end = datetime.fromtimestamp(max(seen.times_s[-1] for seen in shown) + 1800, UTC)
    time = TimeAxis(end - timedelta(hours=24.5), end, site.clock.zone, most_ticks=5)
    cards = [_card(site, seen, time) for seen in shown]
    return ModelView(summary, cards, len(summary.comparisons) - len(shown))


def _size(seen: MeterComparison) -> float:
    return float(np.abs(seen.measured).max())


def _card(site: Site, seen: MeterComparison, time: TimeAxis) -> MeterCard:
    unit, unit_si = unit_of(site.network.units, seen.signal)
    unit += "/h" if seen.signal == "level" else ""
    times = [datetime.fromtimestamp(time_s, UTC) for time_s in seen.times_s.tolist()]
    values = {"model-dot": seen.predicted / unit_si, "meter-dot": seen.measured / unit_si}
    chart = charts.dot_chart(time, times, values, _LEAST_RANGE * _size(seen) / unit_si)
    error = np.format_float_positional(seen.error() / unit_si, 2, fractional=False, trim="-")
    return MeterCard(_KINDS[seen.signal], seen.subject, unit, error, chart)
