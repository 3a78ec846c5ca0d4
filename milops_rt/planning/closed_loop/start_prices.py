"""A price on every start, so that a pump is not started for a gain that is only noise."""

import numpy as np

from milops_rt.arrays import Floats
from milops_rt.planning.closed_loop.effects import LinkEffects
from milops_rt.site.model import Site
from milops_rt.site.problem import Problem

_USUAL_STARTS = 2  # in 24 hours; each one more triples the price
_MOST_TRIPLINGS = 3
_LEAST_POWER = 0.1  # of the site's: a small pump's starts wear it just as much


def start_prices(site: Site, problem: Problem, effects: LinkEffects, site_kw: float) -> Floats:
    """By scheduled pump. One with a `start_cost` of its own pays that instead."""
    own_kw = effects.powers_kw[:, np.arange(len(site.pumps)), site.pump_columns].max(axis=0)
    price_per_kwh = np.abs(problem.prices_per_kwh).mean(axis=0)[site.pump_columns]
    hours = site.config.control.start_cost_minutes / 60
    histories = [problem.history(pump.id) for pump in site.pumps]
    extra = np.array([len(history.starts_ago_s) - _USUAL_STARTS for history in histories])
    prices = hours * np.maximum(own_kw, _LEAST_POWER * site_kw) * price_per_kwh
    prices *= 3.0 ** extra.clip(0, _MOST_TRIPLINGS)
    return np.where([pump.start_cost > 0 for pump in site.pumps], 0.0, prices)
