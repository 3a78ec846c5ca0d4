"""Calibration: fit the parameters to some spells, and judge them on those held back."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from datetime import date, datetime

import numpy as np

from milops_rt.arrays import Bools, Floats
from milops_rt.errors import InputError
from milops_rt.estimation.calibration.defects import described, fit_with_defects
from milops_rt.estimation.calibration.fit import Fit
from milops_rt.estimation.calibration.observations import Observations
from milops_rt.estimation.calibration.parameters import PARAMETER_NAMES, Parameters
from milops_rt.estimation.calibration.predicting import Predictor
from milops_rt.estimation.calibration.restraint import Restraint, restrain
from milops_rt.estimation.calibration.result import Calibration, MeterError, ParameterEstimate
from milops_rt.estimation.calibration.spells import LONGEST_S, Spells, find_spells
from milops_rt.estimation.diagnosis.stuck import stuck_meters
from milops_rt.estimation.diagnosis.suspects import Suspect, meter_name
from milops_rt.estimation.diagnosis.weighing import diagnose, outdated, untouched
from milops_rt.site.model import Site

_MOST_SPELLS = 600
_WORK = 15_000_000
"""Nodes times parameters times spells, at most: about a minute."""
_DAYS_IN_TURN, _HOURS_IN_TURN = 4, 5  # one of so many is held back; five does not divide a day
_LEAST_GAIN, _LEAST_GAIN_SHARE = 1.0, 0.02
_LEAST_MOVE = 0.005
_UNEXPLAINED = {"pressure": 1.0, "level": 0.4, "demand": 0.2}
"""An error that is worth a sentence: in metres of pressure, or as a share of the usual reading."""
_UNEXPLAINED_FLOW, _LEAST_JUDGED = 0.05, 6


Progress = Callable[[float], None]
"""Told the share of the work that is done."""


def calibrate(
    site: Site, observations: Observations, progress: Progress = lambda share: None
) -> Calibration:
    """Fit the site's own file. Every fourth day is held back, or every fifth hour of fewer days."""
    spells = find_spells(site.network, observations)
    if len(spells) < 2:
        raise InputError(
            "The readings hold no two stretches of ten minutes or more with every tank's level "
            "and no pump switching. Give all levels and pump statuses, at least once an hour."
        )
    found = _fit_with_days_held_back(site, spells, progress)
    cuts_s = [s.since_s for s in found.suspects if s.kind == "burst" or s.level_errors_m]
    if found.errors or not cuts_s:
        return found
    # A fault began before the first day that was held back, and left nothing to judge by.
    sound = spells.take(spells.middles_s < min(cuts_s))
    if len(sound) < _HOURS_IN_TURN:
        return found
    until = datetime.fromtimestamp(min(cuts_s), site.clock.zone)
    note = f"Only the readings before {until:%Y-%m-%d %H:%M} were used, because of a suspect."
    again = _fit_with_days_held_back(site, sound, lambda share: progress(1.0))
    return replace(again, suspects=found.suspects, notes=(*again.notes, note))


def _fit_with_days_held_back(site: Site, spells: Spells, progress: Progress) -> Calibration:
    spells = spells.thinned(affordable_spells(site, _WORK, _MOST_SPELLS))
    dates = [datetime.fromtimestamp(t, site.clock.zone).date() for t in spells.middles_s.tolist()]
    days = sorted(set(dates))[_DAYS_IN_TURN - 1 :: _DAYS_IN_TURN]
    held_back = np.array([day in days for day in dates]) if days else held_back_hours(spells)
    return fit_spells(site, spells, held_back, held_back_days=days, progress=progress)


def affordable_spells(site: Site, work: int, most: int) -> int:
    network = site.network
    size = len(network.nodes) * (len(network.pumps) + len(network.tanks) + 10)
    return min(max(work // size, 24), most)


def held_back_hours(spells: Spells) -> Bools:
    """Fixed by the clock, so that no earlier fit has seen them.

    Each pump that has run more than once is both fitted and judged, and so is the network.
    """
    held_back = np.asarray(spells.middles_s // LONGEST_S % _HOURS_IN_TURN == 0)
    running = spells.pick(spells.means, [k for k in spells.keys if k[0] == "pump_status"]) > 0
    for rows in (*map(np.flatnonzero, running.T), np.arange(len(spells))):
        if len(rows) > 1 and held_back[rows].all():
            held_back[rows[0]] = False
        elif len(rows) > 1 and not held_back[rows].any():
            held_back[rows[-1]] = True
    return held_back


def fit_spells(
    site: Site,
    spells: Spells,
    held_back: Bools,
    start: Parameters | None = None,
    known: Sequence[Suspect] = (),
    held_back_days: Sequence[date] = (),
    progress: Progress = lambda share: None,
) -> Calibration:
    """From `start`, with the suspects of earlier fits. `site` holds the file's own network."""
    start = start or Parameters()
    predictor = Predictor(site, spells, start.defects)
    fit = Fit(predictor, predictor.point(start))
    training, stuck = ~held_back[:, None], list(stuck_meters(predictor, fit.predicted))

    progress(0.2)
    sound = untouched(predictor, [*stuck, *known])
    fit, rivals = fit_with_defects(fit, sound, training)
    progress(0.6)
    predictor, used = fit.predictor, fit.sound & ~fit.odd_spells(fit.sound & sound)[:, None]
    fit.descend(used & sound & training)
    diagnosis = diagnose(fit, used, known, fitted=True)
    changed = diagnosis.changed_pumps
    used &= untouched(predictor, diagnosis.suspects) & ~outdated(predictor, changed)[:, None]
    progress(0.8)
    restraint = restrain(fit, used & training, used & ~training)

    judge = fit.whitener(used & ~training)
    was, now = fit.misfit(judge, predictor.predict(fit.start)), fit.misfit(judge, fit.predicted)
    parameters, errors = predictor.parameters(fit.point), tuple(_errors(fit, judge.used))
    gain = was - now > max(_LEAST_GAIN, _LEAST_GAIN_SHARE * was)
    moved = bool(np.abs(fit.point - fit.start).max() > _LEAST_MOVE)
    improved = gain and moved and not restraint.harmed
    return Calibration(
        parameters=parameters,
        improved=improved,
        estimates=tuple(_estimates(fit, restraint)),
        errors=errors,
        suspects=diagnosis.suspects,
        held_back_days=tuple(held_back_days),
        notes=(*_restraint_notes(restraint), *_notes(predictor, changed)),
        defects=tuple(described(parameters if improved else start, rivals)),
        unexplained=tuple(_unexplained(site, errors, improved=improved)),
    )


def _estimates(fit: Fit, restraint: Restraint) -> Iterator[ParameterEstimate]:
    for k, name in enumerate(fit.predictor.names):
        factor = round(float(np.exp(fit.point[k])), 4)
        uncertainty = round(factor * float(restraint.uncertainties[k]), 4)
        yield ParameterEstimate(*name, factor, uncertainty, bool(restraint.determined[k]))


def _errors(fit: Fit, held_back: Bools) -> Iterator[MeterError]:
    predictor = fit.predictor
    before, after = (predictor.predict(p, metered_demand=True) for p in (fit.start, fit.point))
    for n, (signal, subject) in enumerate(predictor.meters):
        rows = held_back[:, n] & ~np.isnan(before[:, n] + after[:, n])
        if not rows.any() or (signal, subject) == ("demand", "total"):
            continue
        measured, scale = predictor.measured[rows, n], 1.0
        if signal == "inflow":
            signal, scale = "level", 3600 / predictor.site.network.tanks[n].mean_area_m2
        sizes = (_rms(measured), _rms(measured - before[rows, n]), _rms(measured - after[rows, n]))
        typical, was, now = (scale * size for size in sizes)
        yield MeterError(signal, subject, typical, was, now, int(rows.sum()))


def _rms(values: Floats) -> float:
    return float(np.sqrt(np.mean(values**2)))


def _unexplained(site: Site, errors: Sequence[MeterError], *, improved: bool) -> Iterator[str]:
    units = site.network.units
    for error in errors:
        size = error.after if improved else error.before
        amount = f"{size / units.pressure_m:.1f} {units.pressure}"
        if error.signal != "pressure":
            size = size / error.typical if error.typical else 0.0
            amount = f"{size:.0%}"
        if (
            size > _UNEXPLAINED.get(error.signal, _UNEXPLAINED_FLOW)
            and error.count >= _LEAST_JUDGED
        ):
            name = meter_name(error.signal, error.subject).replace(
                "the level", "the rise and fall", 1
            )
            yield f"{name} is out by {amount}"


def _restraint_notes(restraint: Restraint) -> Iterator[str]:
    for kind, subject in restraint.at_bound:
        yield (
            f"The {PARAMETER_NAMES[kind]} {subject} ran to the bound of what is plausible, so it "
            "is left as it was."
        )
    for (kind, subject), meter in restraint.harmful:
        yield (
            f"The {PARAMETER_NAMES[kind]} {subject} is left as it was, because fitting it made "
            f"{_meter(*meter)} worse."
        )
    for meter in restraint.harmed:
        yield f"The fit would make {_meter(*meter)} worse."


def _meter(signal: str, subject: str) -> str:
    return meter_name("level" if signal == "inflow" else signal, subject)


def _notes(predictor: Predictor, changed: dict[str, float]) -> Iterator[str]:
    site, known = predictor.site, predictor.circumstances
    for pump in site.network.pumps:
        if not predictor.running(pump.id).any():
            yield f"Pump {pump.id} never ran steadily, so nothing was learned of it."
        elif ("pump_power", pump.id) not in predictor.meters:
            yield f"Pump {pump.id} has no power readings, so it is taken to draw its old power."
    for name in known.speed_assumed:
        yield f"Pump {name} has no speed readings, so it was taken to run at the file's speed."
    for column, *_ in known.unreported:
        yield f"The state of link {known.switched[column]} was inferred from the other readings."
    for name, since_s in changed.items():
        day = datetime.fromtimestamp(since_s, site.clock.zone).date()
        yield f"Pump {name} has behaved differently since {day}, and is fitted as it is now."
