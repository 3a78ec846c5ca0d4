"""Each pump's price of electricity."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime

import numpy as np

from milops_rt.arrays import Bools, Floats
from milops_rt.forecasts import time_of_use
from milops_rt.forecasts.file_patterns import FilePatterns
from milops_rt.forecasts.timeline import Minutes, Span
from milops_rt.site.model import Site


@dataclass(frozen=True, eq=False)
class KnownPrices:
    per_kwh: Floats
    filled: Bools
    notes: tuple[str, ...]


class Prices:
    def __init__(self, site: Site, replay: bool = False) -> None:
        self._site, self._patterns = site, FilePatterns(site)

    def actual(self, spans: Sequence[Span]) -> Floats:
        minutes, tariff = Minutes(spans, self._site.clock.zone), self._site.config.tariff
        prices = np.empty((len(spans), len(self._site.network.pumps)))
        for n, pump in enumerate(self._site.network.pumps):
            rate = tariff.pumps.get(pump.id, tariff)
            own = pump.price_per_kwh * self._patterns.multipliers(
                pump.price_pattern, minutes.wall_s
            )
            fixed = time_of_use.prices_per_kwh(rate, minutes.wall_s)
            prices[:, n] = minutes.means(np.where(np.isnan(fixed), own, fixed))
        return prices

    def known(self, now: datetime, spans: Sequence[Span]) -> KnownPrices:
        return KnownPrices(self.actual(spans), np.zeros(len(spans), dtype=bool), ())
