"""The one diagnosis: every explanation is weighed against all the readings.

Each is tried from a range of onsets, with wear and the whims of demand free to take up what they
can: the generalised likelihood ratio test. The likeliest is believed if it is sure, and if no
ordinary change explains the readings as well. Those that come close are named beside it.
"""

from collections.abc import Container, Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from milops_rt.arrays import Bools, Floats
from milops_rt.estimation.calibration.fit import Fit
from milops_rt.estimation.calibration.predicting import Predictor
from milops_rt.estimation.calibration.spells import brim_m
from milops_rt.estimation.diagnosis.explanations import (
    DELIVERS_NOTHING,
    Course,
    Explanation,
    explanations,
    of_mains,
)
from milops_rt.estimation.diagnosis.stuck import stuck_meters
from milops_rt.estimation.diagnosis.suspects import Suspect, with_rivals
from milops_rt.network.model import DAY_S

# In standard errors.
_SURE, _DOUBTFUL, _WORTH_A_LOOK = 7.0, 4.0, 2.8
_AS_LIKELY, _AS_LIKELY_SHARE = 3.0, 0.08  # in log likelihood, and as a share of the likeliest's
_LEAST_SPELLS, _LATEST_SPELLS = 3, 6
_PAST_S = 12 * 3600
_WITHOUT_PAST = 2.5  # times the size from which a fault matters
_ONSETS, _FINALISTS, _MOST_FINDINGS, _MOST_SPELLS_FOR_MAINS = 14, 10, 4, 24
_BLEND_COST = 2.0  # in log likelihood, for each further group that a burst is free to draw on
_NEARLY_EMPTY, _GRAVE = 0.03, 0.2  # of a tank's height
_ALWAYS_FULL = 0.8  # of the spells: such a tank is simply shut
_MENDED = 0.4  # of a fault's size
_LEARNED_AFTER_S = {"burst": 14 * DAY_S, "throttled": DAY_S, "tank_size": DAY_S}
_CHANGES = ("pump_changed", "demand_changed")
_LASTING = ("throttled", "tank_size")
_Name = tuple[str, str, str]


@dataclass(frozen=True)
class Diagnosis:
    suspects: tuple[Suspect, ...] = ()
    level_doubts_m: dict[str, float] = field(default_factory=dict)
    """By tank: an error in its level that the readings hint at, and do not prove."""
    changed_pumps: dict[str, float] = field(default_factory=dict)
    """When each pump that has changed at a stroke did so."""
    calm: bool = False
    """There is no hint of a fault."""


@dataclass(frozen=True, eq=False)
class _Weighed:
    explanation: Explanation
    since_s: float
    size: float
    """At the end."""
    score: float
    """In standard errors."""
    evidence: float
    """Its log likelihood, less what a size that was free to fit has gained by that freedom."""
    effect: Floats
    level_error_m: float
    broad: bool
    """It rests on several spells, and not on one that may be wild."""


def diagnose(fit: Fit, used: Bools, known: Sequence[Suspect], *, fitted: bool) -> Diagnosis:
    """`known` are the last diagnosis's suspects. Unless the model has been `fitted` to these very
    spells, a misfit as old as they are is the model's, and is left for the next fit.
    """
    predictor, every = fit.predictor, explanations(fit)
    used = used & ~_at_a_stop(predictor)[:, None]
    stuck = list(stuck_meters(predictor, fit.predicted))
    # A pump's meter that shows nothing may be telling the truth.
    silent = [s for s in stuck if s.size and s.signal.startswith("pump")]
    suspects = [s for s in stuck if s not in silent]
    suspects += _followed_up(fit, every, [s for s in known if not _repeats_itself(s)])
    begins_s = predictor.spells.spans_s[0, 0] + _PAST_S
    reopened = {s.name: s for s in suspects if _may_be_revised(s) and s.since_s >= begins_s}
    suspects = [s for s in suspects if reopened.get(s.name) is not s]
    doubts_m, changed = dict[str, float](), dict[str, float]()
    calm = all(suspect.until_s for suspect in suspects)
    for _ in range(_MOST_FINDINGS):
        left = used & untouched(predictor, suspects) & ~outdated(predictor, changed)[:, None]
        if left.any(axis=1).sum() < _LEAST_SPELLS:
            break
        scales = _Scales(fit, left)
        ranked = scales.ranked(every)
        calm &= all(w.score < _DOUBTFUL for w in ranked if w.explanation.kind not in _CHANGES)
        if not ranked or ranked[0].score < _DOUBTFUL:
            doubts_m = _level_errors_m(_as_likely(ranked))
            break
        ranked = _burst_first(ranked, reopened)
        is_sure = ranked[0].score >= _SURE or _is_grave(ranked[0], predictor)
        standing = ranked[0].explanation.name in reopened
        if is_sure and not standing and _matters(ranked[0], scales, fitted):
            ranked = scales.closer_look(ranked, every)
        best, *rivals = close = _as_likely(ranked)
        ordinary = next((w for w in close if w.explanation.kind in _CHANGES), None)
        ordinary = None if _is_grave(best, predictor) else ordinary
        is_sure &= best.broad
        if standing or (is_sure and not ordinary and _matters(best, scales, fitted)):
            suspects.append(_suspect(best, rivals))
            if best.explanation.kind in _LASTING:
                break  # the spells that are left have no past, and are the next fit's to explain
        elif doubts_m := _level_errors_m(close):
            break
        elif is_sure and ordinary and ordinary.explanation.kind == "pump_changed":
            changed[ordinary.explanation.subject] = ordinary.since_s
        elif fitted and best.explanation.kind == "tank_size":
            break  # set aside, it would take the place of the area that the fit is to learn
        else:
            fit.extra.append((best.effect, abs(best.size)))
    dry = {s.subject for s in suspects if s.kind == "weak_pump"}
    silent = [s for s in silent if s.subject not in dry]
    suspects = [s for s in suspects if s.name[1:] not in [each.name[1:] for each in silent]]
    return Diagnosis((*silent, *suspects), doubts_m, changed, calm and not doubts_m)


def untouched(predictor: Predictor, suspects: Sequence[Suspect]) -> Bools:
    """The readings that no suspect has a bearing on, and that show the plant as it now is."""
    clean, times_s = np.ones(predictor.measured.shape, dtype=bool), predictor.spells.middles_s
    for suspect in suspects:
        during = (times_s >= suspect.since_s) & (times_s <= (suspect.until_s or np.inf))
        if suspect.kind in _LASTING:
            clean[times_s < suspect.since_s] = False
        elif suspect.kind == "weak_pump":
            clean[during & predictor.running(suspect.subject)] = False
        elif suspect.kind == "burst" or suspect.level_errors_m:
            clean[during] = False
        elif (key := (suspect.signal, suspect.subject)) in predictor.meters:
            clean[during, predictor.meters.index(key)] = False
    return clean


def outdated(predictor: Predictor, changed: dict[str, float]) -> Bools:
    """The spells in which a pump ran as it no longer does."""
    rows = np.zeros(len(predictor.spells), dtype=bool)
    for pump, since_s in changed.items():
        rows |= predictor.running(pump) & (predictor.spells.middles_s < since_s)
    return rows


def _at_a_stop(predictor: Predictor) -> Bools:
    """The spells in which a tank may have run dry for a while, or its inlet may have shut and
    opened at the brim. No steady state describes them, nor one in which it only reads full."""
    spells, tanks = predictor.spells, predictor.site.network.tanks
    levels_m, inflows_m3s = (
        spells.pick(spells.means, [(signal, tank.id) for tank in tanks])
        for signal in ("level", "inflow")
    )
    moves_m = np.abs(inflows_m3s) * spells.durations_s[:, None] / [t.mean_area_m2 for t in tanks]
    guards_m = [tank.min_level_m + _NEARLY_EMPTY * tank.height_m for tank in tanks]
    bands = predictor.site.tanks
    dry = (levels_m - moves_m / 2 < guards_m) & [not band.may_empty for band in bands]
    brims_m = np.array([brim_m(tank) for tank in tanks])
    reach_m = [band.may_fill for band in bands] * (moves_m / 2 + brims_m)
    brimming = levels_m + reach_m >= [tank.max_level_m for tank in tanks] - brims_m
    return np.asarray((dry | (brimming & (brimming.mean(axis=0) < _ALWAYS_FULL))).any(axis=1))


def _repeats_itself(suspect: Suspect) -> bool:
    """Such a meter is found afresh each time."""
    return suspect.kind == "stuck" and suspect.size in (0, -1)


def _may_be_revised(suspect: Suspect) -> bool:
    return suspect.until_s is None and suspect.kind != "jumped" and not _repeats_itself(suspect)


def _unlikelihood(weighed: _Weighed) -> float:
    return -weighed.evidence


def _burst_first(ranked: list[_Weighed], standing: Container[_Name]) -> list[_Weighed]:
    """A change in one group's demand that is as large as any can be does not excuse a burst that
    is as likely, or that stands already."""
    likely = _as_likely(ranked)
    bursts = (w for w in ranked if w.explanation.kind == "burst")
    if not any(w in likely or w.explanation.name in standing for w in bursts):
        return ranked
    demands = [w for w in ranked if w.explanation.kind == "demand_changed"]
    return [w for w in ranked if not (w in demands and w.size in w.explanation.bounds)]


def _as_likely(ranked: Sequence[_Weighed]) -> list[_Weighed]:
    """The likeliest, and the best of each other name that comes close to it."""
    if not ranked:
        return []
    least = ranked[0].evidence - _AS_LIKELY - _AS_LIKELY_SHARE * abs(ranked[0].evidence)
    close: dict[_Name, _Weighed] = {}
    for weighed in (weighed for weighed in ranked if weighed.evidence >= least):
        close.setdefault(weighed.explanation.name, weighed)
    return list(close.values())


def _level_errors_m(close: Sequence[_Weighed]) -> dict[str, float]:
    likely = (w for w in close if w.level_error_m and w.broad and w.score > _WORTH_A_LOOK)
    return {weighed.explanation.subject: weighed.level_error_m for weighed in likely}


def _is_grave(weighed: _Weighed, predictor: Predictor) -> bool:
    """A level that may be out by more than a margin can cover must not wait for proof."""
    heights_m = {tank.id: tank.height_m for tank in predictor.site.network.tanks}
    return abs(weighed.level_error_m) > _GRAVE * heights_m.get(weighed.explanation.subject, np.inf)


def _matters(weighed: _Weighed, scales: "_Scales", fitted: bool) -> bool:
    """With no sound past to compare with, a flaw in the model could as well be the cause."""
    explanation, size = weighed.explanation, abs(weighed.size)
    if weighed.since_s >= scales.begins_s + _PAST_S or _is_dry(explanation, size):
        return size >= explanation.least
    plain = size >= _WITHOUT_PAST * explanation.least
    return plain and fitted and explanation.kind == "drifting" and explanation.signal != "level"


def _is_dry(explanation: Explanation, size: float) -> bool:
    return explanation.kind == "weak_pump" and size > DELIVERS_NOTHING


def _suspect(best: _Weighed, rivals: Sequence[_Weighed]) -> Suspect:
    found = best.explanation
    assert found.kind != "pump_changed" and found.kind != "demand_changed"
    others = [r.explanation.words(r.size) for r in rivals if r.explanation.kind not in _CHANGES]
    message = with_rivals(found.words(best.size), list(dict.fromkeys(others)))
    size = best.level_error_m if found.level_error_m else best.size
    facts = (found.kind, found.signal, found.subject, best.since_s, size, message)
    return Suspect(*facts, rival_levels_m=_level_errors_m(rivals))


def _followed_up(
    fit: Fit, every: Sequence[Explanation], suspects: Sequence[Suspect]
) -> Iterator[Suspect]:
    """Each as it was, or ended if the latest readings agree with a model that ignored them."""
    predictor, times_s = fit.predictor, fit.predictor.spells.middles_s
    effects = {each.name: each.effect for each in reversed(every)}
    for suspect in suspects:
        name = ("drifting", *suspect.name[1:]) if suspect.of_a_meter else suspect.name
        if suspect.until_s is not None or suspect.kind == "jumped":
            yield suspect
        elif times_s[-1] - suspect.since_s > _LEARNED_AFTER_S.get(suspect.kind, np.inf):
            yield replace(suspect, until_s=suspect.since_s)
        elif name not in effects or suspect.kind in _LASTING:
            yield from [suspect] if suspect.kind in (*_LASTING, "weak_pump") else []
        else:
            used = fit.sound & untouched(predictor, [s for s in suspects if s is not suspect])
            felt = (effects[name] * used).any(axis=1) & (times_s > suspect.since_s)
            rows = np.flatnonzero(felt)[-_LATEST_SPELLS:]
            if len(rows) == _LATEST_SPELLS:
                whitener = fit.whitener(used & np.isin(np.arange(len(used)), rows)[:, None])
                white = whitener(np.dstack([effects[name], fit.residuals - fit.biases]))
                effect, errors = white.reshape(-1, 2).T
                power, size = effect @ effect, abs(suspect.size)
                would_show = size * np.sqrt(power) > _WORTH_A_LOOK
                if would_show and abs(effect @ errors) < _MENDED * size * power:
                    suspect = replace(suspect, until_s=float(times_s[rows[-2]]))
            yield suspect


class _Scales:
    """The readings in use, less all that wear and demand can explain of them."""

    def __init__(self, fit: Fit, used: Bools) -> None:
        self._fit, self._whitener = fit, fit.whitener(used)
        self._used, spells = self._whitener.used, fit.predictor.spells
        solution, self._slopes = fit.linear(self._whitener)
        self._residuals = fit.residuals - fit.biases
        # The solution has made little of wild errors; an explanation must account for them in full.
        prior = fit.prior(self._used).with_free(fit.other_spreads())
        precision, flat = np.linalg.inv(prior.covariance), self._slopes[self._used]
        self._covariance = np.linalg.inv(flat.T @ flat + precision)
        pull = flat.T @ solution.errors[self._used] - precision @ (solution.point - prior.centre)
        self._errors = solution.errors - self._slopes @ (self._covariance @ pull)
        self._misfit = max(1.0, 2.2 * float(np.median(solution.errors[self._used] ** 2)))

        rows = np.flatnonzero(self._used.any(axis=1))
        self.begins_s, self._times_s = float(spells.spans_s[rows[0], 0]), spells.middles_s
        back = np.append(np.geomspace(1, len(rows), _ONSETS), np.linspace(1, len(rows), _ONSETS))
        self._starts_s = spells.spans_s[rows, 0]
        self._try_onsets(np.unique(self._starts_s[-back.round().astype(int)]))

    def _try_onsets(self, onsets_s: Floats) -> None:
        self._onsets_s = onsets_s
        since_s = self._times_s - self._onsets_s[:, None]
        steps, self._spans_s = (since_s > 0).astype(np.float64), since_s[:, -1]
        rates: Floats = steps / self._spans_s[:, None]
        ramps = Course(rates * since_s, rates)
        self._courses = {False: Course(steps, 0 * steps), True: ramps}

    def ranked(self, every: Sequence[Explanation]) -> list[_Weighed]:
        """The likeliest first. Most are sifted by a quick test, which whitens each just once."""
        plain = [explanation for explanation in every if not explanation.further]
        white = self._whitener(np.dstack([explanation.effect for explanation in plain]))
        scores = [self._rough_score(each, white[:, :, k]) for k, each in enumerate(plain)]
        best = [plain[k] for k in np.argsort(scores)[-_FINALISTS:] if scores[k] > _WORTH_A_LOOK]
        groups = {e.subject for e in best if e.kind == "demand_changed"}
        rivals = [
            e
            for e in (plain if best else ())
            if e.kind == "demand_changed" or (e.kind == "burst" and e.subject in groups)
        ]
        further = [each for each in every if each.further]
        return self._sorted([*best, *(e for e in rivals if e not in best), *further])

    def closer_look(self, ranked: list[_Weighed], every: Sequence[Explanation]) -> list[_Weighed]:
        """With every onset near the likeliest, bursts between the groups, and throttled mains."""
        near = np.argsort(np.abs(self._starts_s - ranked[0].since_s))[:_ONSETS]
        self._try_onsets(np.union1d(self._onsets_s, self._starts_s[near]))
        ranked = self._sorted([weighed.explanation for weighed in ranked])
        ranked = sorted([*ranked, *self._bursts(every, ranked[0].since_s)], key=_unlikelihood)
        rows = (self._times_s > ranked[0].since_s) & self._used.any(axis=1)
        if rows.sum() > _MOST_SPELLS_FOR_MAINS:
            return ranked
        mains = self._sorted(list(of_mains(self._fit, rows)), ranked[0].since_s)
        return sorted([*ranked, *mains], key=_unlikelihood)

    def _bursts(self, every: Sequence[Explanation], onset_s: float) -> Iterator[_Weighed]:
        """A burst is at one place, which draws on several groups' tanks: the best such blend."""
        from scipy.optimize import nnls

        for signal in ("level", "demand"):
            if not (bursts := [each for each in every if each.name[:2] == ("burst", signal)]):
                continue
            effects = np.dstack([burst.effect for burst in bursts])
            white = self._whitener(effects * (self._times_s > onset_s)[:, None, None])[self._used]
            flows_m3s = nnls(white, self._errors[self._used])[0]
            if parts := np.count_nonzero(flows_m3s):
                nearest = bursts[int(flows_m3s.argmax())]
                blend = replace(nearest, effect=effects @ flows_m3s / flows_m3s.sum())
                for weighed in self._sorted([blend]):
                    yield replace(weighed, evidence=weighed.evidence - _BLEND_COST * (parts - 1))

    def _sorted(
        self, chosen: Sequence[Explanation], onset_s: float | None = None
    ) -> list[_Weighed]:
        weighed = (self._weigh(explanation, onset_s) for explanation in chosen)
        return sorted(filter(None, weighed), key=_unlikelihood)

    def _rough_score(self, explanation: Explanation, white: Floats) -> float:
        shares = self._courses[explanation.gradual].shares
        shared = shares @ np.einsum("sm,smp->sp", white, self._slopes)
        power = shares**2 @ (white**2).sum(axis=1) - (shared @ self._covariance * shared).sum(
            axis=1
        )
        pulls, power = shares @ (white * self._errors).sum(axis=1), np.maximum(power, 1e-12)
        sizes = np.clip(pulls / power, *explanation.bounds)
        return float(np.sqrt(max((2 * sizes * pulls - sizes**2 * power).max(), 0.0)))

    def _weigh(self, explanation: Explanation, onset_s: float | None) -> _Weighed | None:
        """From its likeliest onset."""
        course = self._courses[explanation.gradual]
        effects = explanation.effects(course)
        white = self._whitener(effects.transpose(1, 2, 0))
        shared = white[self._used].T @ self._slopes[self._used]
        own = white - self._slopes @ (self._covariance @ shared.T)
        power = np.maximum((own * white).sum(axis=(0, 1)), 1e-12) / self._misfit
        pulls = np.einsum("smk,sm->k", white, self._errors) / self._misfit
        sizes = np.clip(pulls / power, *explanation.bounds)
        gains = sizes * pulls - sizes**2 * power / 2
        usual = explanation.usual * (self._spans_s / DAY_S if explanation.gradual else 1.0)
        evidence = gains - np.log1p(usual**2 * power) / 2 - 1.5 * np.log1p((sizes / usual) ** 2)

        support = np.einsum("smk,sm->sk", own, self._errors) * np.sign(sizes) / self._misfit
        least = np.minimum(_WORTH_A_LOOK * np.sqrt(power), support.sum(axis=0) / 2)
        broad = support.sum(axis=0) - support.max(axis=0) > least
        broad &= (effects * self._used).any(axis=2).sum(axis=1) >= _LEAST_SPELLS
        broad |= [_is_dry(explanation, size) for size in sizes.tolist()]
        possible = (gains > 0) & (True if onset_s is None else self._onsets_s == onset_s)
        possible &= self._onsets_s >= explanation.earliest_s
        for k in sorted(np.flatnonzero(possible).tolist(), key=lambda k: -evidence[k]):
            size, shares = float(sizes[k]), course.shares[k]
            if explanation.kind != "burst" or size <= self._most_lost_m3s(explanation, shares):
                error_m = (
                    explanation.level_error_m(size, shares) if explanation.level_error_m else 0
                )
                terms = float(np.sqrt(2 * gains[k])), float(evidence[k]), effects[k], error_m
                return _Weighed(explanation, float(self._onsets_s[k]), size, *terms, broad[k])
        return None

    def _most_lost_m3s(self, burst: Explanation, shares: Floats) -> float:
        """Once a burst has lasted a day, the plain water balance must show half of it.

        A day that has changed its shape, or is an hour out, looks like a steady loss with less
        demand. But no water is missing.
        """
        weights = burst.effect * self._used * self._fit.predictor.of_signal("inflow", "demand")
        rows = (felt := (weights * burst.effect).sum(axis=1)) > 0
        during_s = self._times_s[rows & (shares > 0)]
        if len(during_s) in (0, rows.sum()) or np.ptp(during_s) < DAY_S:
            return np.inf
        lost_m3s = (weights * self._residuals).sum(axis=1)[rows] / felt[rows]
        return 2 * float(np.polyfit(shares[rows], lost_m3s, 1)[0])
