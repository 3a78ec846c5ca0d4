"""Everything that is expected over a horizon."""

from collections.abc import Sequence
from datetime import datetime, timedelta

import numpy as np

from milops_rt.arrays import Floats
from milops_rt.site.model import Site


def file_or_hourly_prices(site: Site, spans: Sequence[tuple[datetime, int]]) -> Floats:
    """The mean price over each (start, seconds), for each of the network's pumps."""
    network, hourly = site.network, site.config.tariff.hourly
    prices = np.empty((len(spans), len(network.pumps)))
    for k, (start, duration_s) in enumerate(spans):
        if hourly:
            minutes = (start + timedelta(seconds=s) for s in range(0, duration_s, 60))
            prices[k] = np.mean([hourly[m.astimezone(site.clock.zone).hour] for m in minutes])
        else:
            time_s = site.clock.model_time_s(start)
            prices[k] = [
                pump.price_per_kwh * network.multiplier(pump.price_pattern, time_s, duration_s)
                for pump in network.pumps
            ]
    return prices
