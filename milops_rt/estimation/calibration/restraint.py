"""A fit does no harm. These are the parameters that it leaves as they were, and why.

One that runs to its bound is standing in for something that the model lacks. One that the
readings cannot determine would be a guess. And one that makes any meter materially worse on the
held-back spells has bought its gain at that meter's expense.
"""

from dataclasses import dataclass, field

import numpy as np

from milops_rt.arrays import Bools, Floats
from milops_rt.estimation.calibration.defects import slight
from milops_rt.estimation.calibration.fit import Fit
from milops_rt.estimation.calibration.observations import Key
from milops_rt.estimation.calibration.parameters import Kind, Name

_DETERMINED = 0.6  # of the prior's spread
_AT_BOUND = 0.005
_MOST_ROUNDS = 6
_ALIKE: dict[Kind, float] = {"pump_head": 0.008, "pump_efficiency": 0.015}
_WORSE, _SURE = 1.2, 2.0  # times the error before, and standard errors of the difference
_LEAST_HARM, _LEAST_HARM_M = 0.003, 0.1  # of a meter's usual reading, and for a pressure


@dataclass
class Restraint:
    determined: Bools
    uncertainties: Floats
    """Of each logarithm, with every other parameter free."""
    at_bound: list[Name] = field(default_factory=list)
    harmful: list[tuple[Name, Key]] = field(default_factory=list)
    harmed: list[Key] = field(default_factory=list)
    """The meters that are worse even so."""


def restrain(fit: Fit, training: Bools, held_back: Bools) -> Restraint:
    """Finish the fit, holding back one cause of harm after another and fitting the rest again."""
    predictor, spreads = fit.predictor, np.sqrt(fit.descend(training).covariance.diagonal())
    prior, names = fit.prior(training), predictor.names
    found = Restraint(np.ones(len(names), dtype=bool), spreads[: len(names)])
    before = predictor.predict(fit.start, metered_demand=True)

    def is_at_bound(point: Floats) -> Bools:
        return np.asarray(np.minimum(point - prior.low, prior.high - point) < _AT_BOUND)

    as_before = np.where(is_at_bound(fit.start), 0.0, fit.start)
    unmetered = predictor.of_kind("pump_efficiency") & [
        ("pump_power", subject) not in predictor.meters for _, subject in names
    ]
    for rounds_left in reversed(range(_MOST_ROUNDS)):
        count = fit.held.sum()
        fit.hold(slight(fit) & ~fit.held, 0 * as_before)
        bounded = is_at_bound(fit.point) & ~fit.held & ~unmetered
        found.at_bound += [names[k] for k in np.flatnonzero(bounded)]
        fit.hold(bounded, as_before)
        undetermined = _undetermined(fit, training, unmetered)
        fit.hold(undetermined, as_before)
        found.determined &= ~(undetermined | bounded | unmetered)
        if fit.held.sum() > count and rounds_left:
            fit.descend(training)
            if ((is_at_bound(fit.point) | slight(fit)) & ~fit.held & ~unmetered).any():
                continue
        fit.move_to(_twins_kept_equal(fit))
        after = predictor.predict(fit.point, metered_demand=True)
        harmed = _harmed(fit, before, after, held_back)
        found.harmed = [predictor.meters[n] for n in harmed]
        if not harmed or not rounds_left or fit.held.all():
            break
        k = _culprit(fit, harmed[0], after, held_back)
        found.harmful.append((names[k], found.harmed[0]))
        found.determined[k] = False
        fit.hold(np.arange(len(names)) == k, as_before)
        fit.descend(training)
    _keep_power(fit, unmetered)
    return found


def _undetermined(fit: Fit, used: Bools, unmetered: Bools) -> Bools:
    """The least determined goes first. Of two that only tell as a pair, one is then left."""
    whitener = fit.whitener(used)
    prior = fit.prior(whitener.used).with_free(fit.other_spreads())
    of_readings = np.linalg.inv(fit.linear(whitener)[0].covariance) - np.linalg.inv(
        prior.covariance
    )
    count, fitted = len(fit.held), ~fit.held & ~unmetered
    free = np.append(fitted, np.ones(len(prior.centre) - count, dtype=bool))
    while left := int(free[:count].sum()):
        before = prior.covariance[np.ix_(free, free)]
        after = np.linalg.inv(of_readings[np.ix_(free, free)] + np.linalg.inv(before))
        shares = np.sqrt(after.diagonal() / before.diagonal())[:left]
        if shares.max() < _DETERMINED:
            break
        free[np.flatnonzero(free)[shares.argmax()]] = False
    return fitted & ~free[:count]


def _harmed(fit: Fit, before: Floats, after: Floats, held_back: Bools) -> list[int]:
    """The meters that are worse by enough to matter, and beyond chance; the worst first."""
    predictor, worse = fit.predictor, {}
    margins = np.where(
        predictor.of_signal("pressure"), _LEAST_HARM_M, _LEAST_HARM * predictor.typical()
    )
    for n, meter in enumerate(predictor.meters):
        rows = held_back[:, n] & ~np.isnan(before[:, n] + after[:, n])
        if rows.sum() < 2 or meter == ("demand", "total"):  # the model is given that one
            continue
        was, now = (
            (predictor.measured[rows, n] - model[rows, n]) ** 2 for model in (before, after)
        )
        allowed = max(_WORSE * was.mean() ** 0.5, was.mean() ** 0.5 + margins[n], 1e-12)
        chance = _SURE * np.std(now - was, ddof=1) / np.sqrt(rows.sum())
        if now.mean() ** 0.5 > allowed and (now - was).mean() > chance:
            worse[n] = now.mean() ** 0.5 / allowed
    return sorted(worse, key=lambda n: -worse[n])


def _culprit(fit: Fit, meter: int, after: Floats, held_back: Bools) -> int:
    """The parameter whose move has added most to that meter's error."""
    rows = held_back[:, meter]
    errors = np.nan_to_num(after - fit.predictor.measured)[rows, meter]
    added = errors @ fit.slopes[rows, meter] * (fit.point - fit.start)
    return int(np.where(fit.held, -np.inf, added).argmax())


def _twins_kept_equal(fit: Fit) -> Floats:
    """Equal pumps that have worn alike stay equal, so that they still share the duty."""
    predictor, site, point = fit.predictor, fit.predictor.site, fit.point.copy()
    for group in site.equal_pumps:
        pumps = [site.pumps[n].id for n in group]
        weights = [predictor.running(pump).sum() + 1e-9 for pump in pumps]
        places = [[predictor.names.index((kind, pump)) for pump in pumps] for kind in _ALIKE]
        if (np.ptp(point[places], axis=1) <= list(_ALIKE.values())).all():
            point[places] = np.average(point[places], axis=1, weights=weights)[:, None]
    return point


def _keep_power(fit: Fit, unmetered: Bools) -> None:
    """Without a meter, efficiency moves with head, so the pump draws what it did at each flow."""
    point, heads = fit.point.copy(), fit.predictor.of_kind("pump_head")
    efficiencies = fit.predictor.of_kind("pump_efficiency")
    kept = fit.start[efficiencies] + (point - fit.start)[heads]
    point[efficiencies] = np.where(unmetered[efficiencies], kept, point[efficiencies])
    fit.move_to(point)
