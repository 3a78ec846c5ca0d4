"""The carbon intensity of the electricity that is bought, in g/kWh. It is read as a price is."""

from collections.abc import Sequence
from datetime import datetime

import numpy as np

from milops_rt.arrays import Bools, Floats
from milops_rt.config.carbon import MOST_G_PER_KWH
from milops_rt.config.tariffs import SupplyConfig
from milops_rt.site.meters import CARBON, Meter
from milops_rt.site.model import Site
from milops_rt.site.timeline import Minutes, Series, Span
from milops_rt.tariffs.rate import Rate


class CarbonRate(Rate):
    def __init__(self, site: Site) -> None:
        keys = {k: v for k, v in site.config.carbon if k in SupplyConfig.model_fields}
        supply = SupplyConfig.model_construct(price=site.config.carbon.intensity, **keys)
        super().__init__(site, Meter(CARBON, CARBON, supply, (), (), site.step_s))

    def recall(self, series: Series) -> None:
        """What was known at the time. It stands wherever the file has nothing of its own."""
        self._pushed = series.updated(self.file.series) if self.file else series

    def means(self, spans: Sequence[Span], published_by: datetime | None) -> tuple[Floats, Bools]:
        """By span: NaN where nothing can stand in, and whether something had to."""
        minutes = Minutes(spans, self._site.clock.zone)
        intensities, filled = self.prices(minutes, published_by)
        return minutes.means(intensities.clip(0)), minutes.means(filled.astype(float)) > 0

    def is_absurd(self, prices: Floats) -> Bools:
        return np.asarray((prices < 0) | (prices > MOST_G_PER_KWH))

    def absurdity(self, time_s: int, price: float) -> str:
        moment = datetime.fromtimestamp(time_s, self._site.clock.zone)
        return (
            f"The carbon intensity of {price:.6g} g/kWh for {moment.isoformat(timespec='minutes')} "
            "looks absurd. Correct it, or set carbon.unit."
        )
