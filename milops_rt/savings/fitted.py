"""The model fitted to a history, and driven through it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from datetime import timedelta

from milops_rt.control.age_watch import settled_age
from milops_rt.errors import InputError
from milops_rt.estimation.calibration.applying import learned_site
from milops_rt.estimation.calibration.fitting import calibrate
from milops_rt.estimation.calibration.parameters import Parameters
from milops_rt.estimation.calibration.result import Calibration
from milops_rt.historian.history import History, observations
from milops_rt.savings.retracing import Retraced, retrace
from milops_rt.site.model import Site

_BILLED_TO_MODELLED = (0.7, 1.7)
_FITTING = 0.4  # of the work


@dataclass(frozen=True, eq=False)
class Fitted:
    history: History
    calibration: Calibration
    parameters: Parameters
    """Those in force: the fit's if they predict the held-back readings better than the file."""
    site: Site
    retraced: Retraced
    billed_factor: float | None
    """What the bill adds to the energy of the pumps without a meter."""


def fit(
    site: Site,
    history: History,
    billed_kwh: float | None = None,
    progress: Callable[[float], None] = lambda share: None,
    retraced_days: int | None = None,
    with_age: bool = False,
) -> Fitted:
    """With `retraced_days`, only the last so many are retraced, unless a bill needs them all."""
    retraced_from = history.start
    if retraced_days and billed_kwh is None:
        retraced_from = max(history.start, site.step_start(history.end - timedelta(retraced_days)))
    progress(0.0)
    try:
        calibration = calibrate(site, observations(history), lambda done: progress(_FITTING * done))
    except InputError as error:
        raise InputError(f"{history.source}: {error}") from None
    parameters = calibration.parameters if calibration.improved else Parameters()
    learned = learned_site(site, parameters)
    days, factor = history.between(retraced_from, history.end), None
    age = settled_age(site) if with_age else None
    retraced = retrace(learned, days, lambda done: progress(_FITTING + (1 - _FITTING) * done), age)
    if billed_kwh is not None:
        parameters, factor = _matching_bill(site, parameters, retraced, billed_kwh)
        learned = learned_site(site, parameters)
        retraced = retrace(learned, history, age=age and settled_age(site))
    return Fitted(history, calibration, parameters, learned, retraced, factor)


def _matching_bill(
    site: Site, parameters: Parameters, retraced: Retraced, billed_kwh: float
) -> tuple[Parameters, float]:
    """Levels and flows say nothing of efficiency, so the bill sets it where no meter does."""
    unmetered = retraced.unmetered
    energy_kwh = retraced.record.energy_kwh.sum(axis=0)
    if not energy_kwh[unmetered].sum():
        raise InputError("--billed-kwh: every pump that ran has a power meter. Leave it out.")
    factor = float((billed_kwh - energy_kwh[~unmetered].sum()) / energy_kwh[unmetered].sum())
    if not _BILLED_TO_MODELLED[0] <= factor <= _BILLED_TO_MODELLED[1]:
        raise InputError(
            f"--billed-kwh: {billed_kwh:,.0f} is too far from the {energy_kwh.sum():,.0f} kWh that "
            "the pumps need by the model. Give the pumps' energy alone, over exactly the days of "
            "the study."
        )
    efficiencies = dict(parameters.pump_efficiency)
    for pump, is_unmetered in zip(site.network.pumps, unmetered, strict=True):
        if is_unmetered:
            efficiencies[pump.id] = round(parameters.factor("pump_efficiency", pump.id) / factor, 4)
    return replace(parameters, pump_efficiency=efficiencies), factor
