"""The demand and prices that the plant meets. The controller has only its forecasts of them."""

from datetime import datetime

import numpy as np

from milops_rt.arrays import Floats
from milops_rt.forecasting.demand.recorded import RecordedDemand
from milops_rt.site.model import Site
from milops_rt.tariffs.prices import Prices


class Conditions:
    def __init__(self, site: Site, demand: RecordedDemand | None = None) -> None:
        self._site, self.demand, self.prices = site, demand, Prices(site)

    def prices_per_kwh(self, start: datetime, duration_s: int) -> Floats:
        return np.asarray(self.prices.actual([(start, duration_s)])[0])

    def demand_factors(self, start: datetime, duration_s: int) -> Floats:
        if self.demand:
            return self.demand.factors(start, duration_s)
        return np.ones(len(self._site.zones) + 1)
