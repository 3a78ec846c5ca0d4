"""The day that `init` and `check` try: the one that `plan` plans."""

from milops_rt.forecasts.forecaster import Forecaster
from milops_rt.planning.problem import Problem, horizon_steps
from milops_rt.site.model import Site


def first_day(site: Site) -> Problem:
    steps = horizon_steps(site, site.clock.time_zero, aligned=False)
    spans = [(step.start, step.duration_s) for step in steps]
    outlook = Forecaster(site).outlook(steps[0].start, spans)
    return Problem(
        steps,
        site.initial_state,
        outlook.prices_per_kwh,
        peak_price_per_kw=outlook.peak_price_per_kw,
    )
