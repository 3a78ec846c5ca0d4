"""Predicted against measured. Each spell is predicted as it ends, before any fit has seen it."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from milops_rt.arrays import Floats
from milops_rt.estimation.calibration.parameters import Parameters
from milops_rt.estimation.calibration.predicting import Predictor
from milops_rt.estimation.calibration.spells import Spells
from milops_rt.site.model import Site

_PREDICTED = "predicted_"


@dataclass(frozen=True, eq=False)
class MeterComparison:
    """One meter's spells; a pump's, only while it ran. A level's values are in metres an hour."""

    signal: str
    subject: str
    times_s: Floats
    measured: Floats
    predicted: Floats

    def error(self, last: int = 0) -> float:
        """The root mean square, over all spells or the last few."""
        return float(np.sqrt(np.mean((self.measured - self.predicted)[-last:] ** 2)))


def with_predictions(site: Site, parameters: Parameters, spells: Spells) -> Spells:
    """With a further column for each meter. `site` holds the file's own network."""
    predictor = Predictor(site, spells, parameters.defects)
    point = predictor.point(parameters)
    predictor.settle_unreported(point)
    predicted = np.where(predictor.telling(), predictor.predict(point, metered_demand=True), np.nan)
    predicted = predicted.astype(np.float32)  # as they are stored
    return Spells(
        (*spells.keys, *((_PREDICTED + signal, subject) for signal, subject in predictor.meters)),
        spells.spans_s,
        np.hstack([spells.means, predicted]),
        *(np.hstack([table, 0 * predicted]) for table in (spells.spreads, spells.counts)),
    )


def comparisons(site: Site, spells: Spells, since_s: float) -> Iterator[MeterComparison]:
    areas_m2 = {tank.id: tank.mean_area_m2 for tank in site.network.tanks}
    for name, subject in spells.keys:
        signal, scale = name.removeprefix(_PREDICTED), 1.0
        if signal == name or (signal, subject) == ("demand", "total"):
            continue
        measured, predicted = spells.pick(spells.means, [(signal, subject), (name, subject)]).T
        rows = ~np.isnan(measured + predicted) & (spells.middles_s >= since_s)
        if signal == "inflow":
            signal, scale = "level", 3600 / areas_m2[subject]
        if rows.any():
            values = (measured[rows] * scale, predicted[rows] * scale)
            yield MeterComparison(signal, subject, spells.middles_s[rows], *values)
