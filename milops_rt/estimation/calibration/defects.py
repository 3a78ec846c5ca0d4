"""Finding a tank of another size than the file's, or a throttled main.

Every tank and every busy main is tried as one more parameter of the linearised model, with the
usual ones free to take up what they can. The likeliest is then fitted in full, and kept if it
explains much more than wear can.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np

from milops_rt.arrays import Bools, Floats
from milops_rt.estimation.calibration.fit import Fit
from milops_rt.estimation.calibration.parameters import DEFECTS, Name, Parameters
from milops_rt.estimation.calibration.regression import loss, regress
from milops_rt.estimation.calibration.result import Defect
from milops_rt.network.head_loss import head_loss_m
from milops_rt.network.model import DAY_S

_LEAST_SPELLS, _SCREENED_SPELLS = 3, 32
_MOST_DEFECTS = 3
_MOST_MAINS, _FINALISTS = 80, 5
_WORK = 3_000_000  # nodes times spells times mains, at most
_TRIED_LOSSES_M = (4.0, 1.5, 10.0, 25.0, 60.0)  # every main gets the first, and finalists the rest
_LEAST_GAIN, _LEAST_GAIN_SHARE = 15.0, 0.05  # in log likelihood, and as a share of the misfit
_BRIEF_GAIN_SHARE = 0.3
_AS_GOOD = 0.93  # of the best main's gain
_ALIKE = 0.995  # the cosine between the effects of two mains in one line
_MOST_NAMED = 6
_LEAST_CHANGE = {"tank_area": 0.15, "bore": 0.2}  # of a logarithm

Rivals = dict[str, tuple[str, ...]]


@dataclass(frozen=True)
class _Guess:
    name: Name
    value: float
    """The logarithm of the factor."""
    gain: float
    rivals: tuple[str, ...] = ()


def fit_with_defects(fit: Fit, sound: Bools, training: Bools) -> tuple[Fit, Rivals]:
    """Descend, with a parameter more for each defect that the `sound` readings show."""
    rivals = Rivals()
    _settle(fit, sound, training)
    for _ in range(_MOST_DEFECTS):
        guesses = _guesses(fit, fit.sound & sound & training)
        trials = [(*_tried(fit, guess, sound, training), guess) for guess in guesses]
        gain, better, guess = max(trials, key=lambda trial: trial[0], default=(0.0, fit, None))
        if guess is None or gain <= 0:
            break
        fit, rivals[guess.name[1]] = better, guess.rivals
    return fit, rivals


def slight(fit: Fit) -> Bools:
    """The defects that are too small to be told from a meter's error or from wear."""
    least = [_LEAST_CHANGE.get(kind, 0.0) for kind, _ in fit.predictor.names]
    return np.asarray(np.abs(fit.point) < least)


def described(parameters: Parameters, rivals: Rivals) -> Iterator[Defect]:
    for tank, factor in parameters.tank_area.items():
        message = (
            f"tank {tank} fills and drains as if it had {factor:.0%} of the file's area; check "
            "whether a cell is out of service, then its size and its level's scale"
        )
        yield Defect("tank_area", tank, factor, message)
    for pipe, factor in parameters.bore.items():
        others = rivals.get(pipe, ())
        more = f" and {len(others) - _MOST_NAMED} more" * (len(others) > _MOST_NAMED)
        alike = (
            f" (or {', '.join(others[:_MOST_NAMED])}{more}: the readings cannot tell)"
            if others
            else ""
        )
        message = (
            f"main {pipe}{alike} loses head as if it had {factor:.0%} of its bore; look for a "
            "valve that was left part shut"
        )
        yield Defect("bore", pipe, factor, message, others)


def _settle(fit: Fit, sound: Bools, training: Bools) -> None:
    fit.descend(fit.sound & sound & training)
    fit.reconsider_unreported()
    fit.learn_noise(fit.sound & sound)


def _tried(fit: Fit, guess: _Guess, sound: Bools, training: Bools) -> tuple[float, Fit]:
    """The fit with that defect, and what it gains beyond the least that it must."""
    defects = np.array([kind in DEFECTS for kind, _ in fit.predictor.names])
    point = np.append(np.where(defects, fit.point, fit.start), guess.value)
    other = Fit(fit.predictor.including(guess.name), np.append(fit.start, 0.0), point)
    _settle(other, sound, training)
    used = fit.sound & other.sound & sound & training
    other.descend(used)
    # Judged by the noise that the fit without it has assumed, which favours that fit.
    whitener = fit.whitener(used)
    was, now = (
        fit.misfit(whitener, f.predicted) + f.prior(used).cost(f.point) for f in (fit, other)
    )
    # In less than a day, an unusual demand can pass for a defect, so it must be plainer.
    is_brief = np.ptp(fit.predictor.spells.middles_s[used.any(axis=1)]) < DAY_S
    share = _BRIEF_GAIN_SHARE if is_brief else _LEAST_GAIN_SHARE
    gain = was - now - max(_LEAST_GAIN, share * was)
    return (0.0 if slight(other)[-1] else gain), other


def _guesses(fit: Fit, used: Bools) -> list[_Guess]:
    """The likeliest tank and the likeliest main, where they promise enough."""
    spells = np.flatnonzero(used.any(axis=1))
    if len(spells) < _LEAST_SPELLS:
        return []
    picks = np.linspace(0, len(spells) - 1, _SCREENED_SPELLS).round().astype(int)
    screen = _Screen(fit, used & np.isin(np.arange(len(used)), spells[picks])[:, None])
    least = max(_LEAST_GAIN, _LEAST_GAIN_SHARE * screen.cost) / 2
    if screen.cost < 2 * least:
        return []
    found = [guess for guess in (screen.tank(), screen.main()) if guess and guess.gain > least]
    return [guess for guess in found if guess.gain > max(other.gain for other in found) / 3]


class _Screen:
    """The linearised fit of a sample of the spells."""

    def __init__(self, fit: Fit, used: Bools) -> None:
        self._fit, self._predictor, self._whitener = fit, fit.predictor, fit.whitener(used)
        self._used = used = self._whitener.used
        self._rows = np.asarray(used.any(axis=1))
        solution, self._slopes = fit.linear(self._whitener)
        self._prior = fit.prior(used).with_free(fit.other_spreads())
        self._targets = solution.errors + self._slopes @ solution.point
        self.cost = loss(solution.errors[used]) + self._prior.cost(solution.point)

    def tank(self) -> _Guess | None:
        """The change in a tank's apparent inflow is linear in the inverse of its area."""
        predictor, predicted = self._predictor, np.nan_to_num(self._fit.predicted)
        effects: dict[Name, Floats] = {
            ("tank_area", tank.id): predicted * (np.arange(len(predictor.meters)) == n)
            for n, tank in enumerate(predictor.site.network.tanks)
            if ("tank_area", tank.id) not in predictor.names
        }
        guesses = [
            _Guess(name, -float(np.log(1 + size)), self._gain(size * effects[name]))
            for name, size in self._likeliest(effects)[:3]
            if -0.85 < size < 8 and abs(np.log(1 + size)) > _LEAST_CHANGE["tank_area"]
        ]
        return max(guesses, key=lambda guess: guess.gain, default=None)

    def main(self) -> _Guess | None:
        fit, rows = self._fit, self._rows
        losses_m = _busy_mains(fit, rows)

        effects = throttling_effects(fit, rows, _TRIED_LOSSES_M[0], losses_m)
        guesses = []
        for name in [name for name, size in self._likeliest(effects) if size > 0][:_FINALISTS]:
            values = [_bore(losses_m[name], added_m) for added_m in _TRIED_LOSSES_M]
            gain, best = max((self._gain(_effect(fit, rows, name, v)), v) for v in values)
            guesses.append(_Guess(name, best, gain))
        if not guesses:
            return None
        first, *others = sorted(guesses, key=lambda guess: -guess.gain)
        rivals = [other.name for other in others if other.gain > _AS_GOOD * first.gain]
        white = self._whitener(np.dstack([effects[first.name], *effects.values()]))[self._used]
        white /= np.maximum(np.linalg.norm(white, axis=0), 1e-12)
        rivals += compress(effects, white[:, 0] @ white[:, 1:] > _ALIKE)
        return replace(first, rivals=tuple(n[1] for n in dict.fromkeys(rivals) if n != first.name))

    def _likeliest(self, effects: Mapping[Name, Floats]) -> list[tuple[Name, float]]:
        """Those that plain least squares favours, with the multiple of each that fits best."""
        if not effects:
            return []
        white = self._whitener(np.dstack(list(effects.values())))[self._used]
        slopes = self._slopes[self._used]
        covariance = np.linalg.inv(slopes.T @ slopes + np.linalg.inv(self._prior.covariance))
        own = white - slopes @ (covariance @ (slopes.T @ white))
        power = np.maximum((own * white).sum(axis=0), 1e-9)
        sizes = (self._targets[self._used] - slopes @ self._prior.centre) @ own / power
        names = list(effects)
        gains = sizes**2 * power / 2
        order = np.argsort(-gains, kind="stable")
        return [(names[k], float(sizes[k])) for k in order if gains[k] > _LEAST_GAIN / 4]

    def _gain(self, effect: Floats) -> float:
        """By the fit's own measure, with the effect free to be a third larger or smaller."""
        white, prior = self._whitener(effect[:, :, None]), self._prior.with_free(np.array([0.3]))
        slopes, targets = np.dstack([self._slopes, white]), self._targets - white[:, :, 0]
        best = regress(slopes, targets, self._used, prior)
        return self.cost - loss(best.errors[self._used]) - prior.cost(best.point)


def throttling_effects(
    fit: Fit, rows: Bools, added_m: float, losses_m: Mapping[Name, float] | None = None
) -> dict[Name, Floats]:
    """What so much more head loss in each busy main would do to these spells' readings."""
    losses_m = _busy_mains(fit, rows) if losses_m is None else losses_m
    bores = {name: _bore(loss_m, added_m) for name, loss_m in losses_m.items()}
    return {name: _effect(fit, rows, name, bore) for name, bore in bores.items()}


def _bore(loss_m: float, added_m: float) -> float:
    """As a logarithm. Head loss goes about as the inverse fifth power of the bore."""
    return float(max(-np.log1p(added_m / loss_m) / 5, np.log(0.06)))


def _busy_mains(fit: Fit, rows: Bools) -> dict[Name, float]:
    """With the head that each loses at its usual flow."""
    network = fit.predictor.site.network
    flows_m3s = np.abs(fit.predictor.pipe_flows_m3s(fit.point, rows))
    usual_m3s = np.quantile(flows_m3s, 0.8, axis=0)
    count = min(_WORK // (len(network.nodes) * int(rows.sum())), _MOST_MAINS)
    mains: dict[Name, float] = {}
    for n in np.argsort(-flows_m3s.mean(axis=0), kind="stable")[:count].tolist():
        pipe, flow_m3s = network.pipes[n], usual_m3s[n : n + 1]
        if flow_m3s > 0.02 * usual_m3s.max() and ("bore", pipe.id) not in fit.predictor.names:
            loss_m = float(head_loss_m(network, pipe, flow_m3s, throttled=False)[0])
            mains["bore", pipe.id] = max(loss_m, 1e-9)
    return mains


def _effect(fit: Fit, rows: Bools, name: Name, value: float) -> Floats:
    effect = np.zeros(fit.predicted.shape)
    predicted = fit.predictor.including(name).predict_rows(np.append(fit.point, value), rows)
    effect[rows] = np.nan_to_num(predicted - fit.predicted[rows])
    return effect
