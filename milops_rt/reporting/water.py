"""What a way of running did to each tank's water: its age, and how much of it was exchanged."""

from dataclasses import dataclass
from datetime import datetime, timedelta

import numpy as np

from milops_rt.network.model import DAY_S
from milops_rt.network.water_age import MEAN_DAYS
from milops_rt.reporting.record import Record
from milops_rt.site.model import Site


@dataclass(frozen=True)
class TankFigures:
    age_h: float
    """As a mean."""
    turnover: float
    """What flows in on a day, as a share of the mean volume."""


def tank_figures(
    site: Site, record: Record, start: datetime, end: datetime
) -> dict[str, TankFigures]:
    """Empty if the water's age was not followed in that time."""
    ticks = record.ticks.between(start, end) if record.ticks else None
    if ticks is None or not (known := np.isfinite(ticks.ages_h).all(axis=1)).any():
        return {}
    seconds, rows = ticks.seconds[known], record.rows(start, end)
    ages_h = np.average(ticks.ages_h[known], axis=0, weights=seconds)
    daily_m3 = ticks.inflows_m3[known].sum(axis=0) * DAY_S / seconds.sum()
    figures = {}
    for n, tank in enumerate(site.network.tanks):
        volume_m3 = max(float(tank.volume_m3(record.levels_m[rows, n]).mean()), 1e-9)
        turnover = float(daily_m3[n]) / volume_m3
        figures[tank.id] = TankFigures(round(float(ages_h[n]), 2), round(turnover, 4))
    return figures


def latest_figures(site: Site, record: Record) -> dict[str, TankFigures]:
    """Over the last three days."""
    return tank_figures(site, record, record.end - timedelta(MEAN_DAYS), record.end)
