"""Keeping a window of spells, asking for fits, and adopting those that predict better."""

import hashlib
import math
import threading
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from functools import cached_property

import structlog

from milops_rt.arrays import Floats
from milops_rt.estimation.calibration.applying import learned_site
from milops_rt.estimation.calibration.fit import Fit
from milops_rt.estimation.calibration.fitting import affordable_spells, fit_spells, held_back_hours
from milops_rt.estimation.calibration.parameters import Parameters
from milops_rt.estimation.calibration.predicting import Predictor
from milops_rt.estimation.calibration.result import Calibration, Defect
from milops_rt.estimation.calibration.spells import Spells
from milops_rt.estimation.diagnosis.explanations import DELIVERS_NOTHING
from milops_rt.estimation.diagnosis.suspects import Suspect
from milops_rt.estimation.diagnosis.weighing import Diagnosis, diagnose, untouched
from milops_rt.estimation.learning.comparison import comparisons, with_predictions
from milops_rt.estimation.learning.recorder import Recorder, latest_spells
from milops_rt.estimation.learning.state import Learned, pack, unpack
from milops_rt.estimation.learning.summary import ModelSummary, summarise
from milops_rt.estimation.state import Track
from milops_rt.site.model import Site
from milops_rt.telemetry.checks import Telemetry

_HOUR_S = 3600
_WINDOW_S = 10 * 24 * _HOUR_S
_MOST_SPELLS, _WORK, _LEAST_SPELLS = 200, 6_000_000, 2
_LONGEST_WAIT_S, _WAIT_IF_SURPRISED_S = 8 * _HOUR_S, 3 * _HOUR_S
_DIAGNOSED_SPELLS, _SOONEST_DIAGNOSIS_S, _CALM_WAIT_S = 64, 900, 7000
_SURPRISE, _LEAST_ERROR, _SURPRISING_SPELLS = 3.0, 0.01, 3
_DOUBT_KEPT, _LEAST_DOUBT_M = 0.9, 0.3  # from one diagnosis to the next, while it is so large
_SOURCE_MOVED_M = 0.3
_COST_MEMORY_S = 28 * 24 * _HOUR_S


log = structlog.get_logger()


@dataclass(frozen=True, eq=False)
class FitJob:
    """Shares nothing that changes, so it may run on any thread."""

    site: Site
    spells: Spells
    start: Parameters
    known: tuple[Suspect, ...]

    def run(self) -> Calibration | Diagnosis | None:
        try:
            held_back = held_back_hours(self.spells)
            return fit_spells(self.site, self.spells, held_back, self.start, self.known)
        except Exception:  # the model in force goes on
            log.exception("fit_failed")
            return None


@dataclass(frozen=True, eq=False)
class DiagnosisJob(FitJob):
    """Weighs the latest spells against the model in force, which takes far less than a fit."""

    def run(self) -> Diagnosis | None:
        try:
            predictor = Predictor(self.site, self.spells, self.start.defects)
            fit = Fit(predictor, predictor.point(self.start))
            sound = fit.sound & untouched(predictor, self.known)
            fit.linear(fit.whitener(sound))
            fit.learn_noise(sound)
            return diagnose(
                fit, fit.sound & ~fit.odd_spells(sound)[:, None], self.known, fitted=False
            )
        except Exception:
            log.exception("diagnosis_failed")
            return None


class Fitter:
    def __init__(self, *, in_background: bool) -> None:
        """In the foreground a run is repeatable, but its caller waits some seconds."""
        self._in_background = in_background
        self._job: FitJob | None = None
        self._fit: Calibration | Diagnosis | None = None
        self._done = threading.Event()
        self.has_failed = False

    @property
    def idle(self) -> bool:
        return self._job is None

    def start(self, job: FitJob) -> None:
        self._job = job
        self._done.clear()
        if self._in_background:
            threading.Thread(target=self._run, args=(job,), name="fit", daemon=True).start()
        else:
            self._run(job)

    def collect(self) -> tuple[FitJob, Calibration | Diagnosis] | None:
        if self._job is None or not self._done.is_set():
            return None
        job, self._job, self.has_failed = self._job, None, self._fit is None
        return (job, self._fit) if self._fit else None

    def _run(self, job: FitJob) -> None:
        self._fit = job.run()
        self._done.set()


def lingering(before_m: Mapping[str, float], hinted_m: Mapping[str, float]) -> dict[str, float]:
    """A hint near the threshold comes and goes, and the margin that it earned must not."""
    kept_m = {tank: _DOUBT_KEPT * m for tank, m in before_m.items() if abs(m) > _LEAST_DOUBT_M}
    return kept_m | {t: max(m, kept_m.get(t, 0.0), key=abs) for t, m in hinted_m.items()}


class Learner:
    """Keeps nothing of its own: all that it learns goes into `learned`. Not thread-safe."""

    def __init__(self, file_site: Site, learned: Learned) -> None:
        self.file_site, self._learned = file_site, learned
        self._enabled = file_site.config.control.learn
        described = repr((file_site.network.text, sorted(file_site.setup.power_kw.items())))
        digest = hashlib.sha256(described.encode()).hexdigest() if self._enabled else ""
        if learned.file_digest != digest:
            vars(learned).update(vars(Learned(digest)))
        self.site = learned_site(file_site, learned.parameters)
        """The model in force."""
        self._spells = unpack(learned.spells)
        self.has_failed = False

    @property
    def suspects(self) -> list[Suspect]:
        """Those that still stand."""
        return [suspect for suspect in self._learned.suspects if suspect.until_s is None]

    @property
    def defects(self) -> list[Defect]:
        """The tanks and mains that the model in force holds to differ from the file."""
        return self._learned.defects

    @property
    def level_errors_m(self) -> dict[str, float]:
        """The levels under suspicion, and how much too high each reads."""
        return {tank: m for suspect in self.suspects for tank, m in suspect.level_errors_m.items()}

    @property
    def level_doubts_m(self) -> dict[str, float]:
        return self._learned.level_doubts_m

    @property
    def distrusted(self) -> frozenset[tuple[str, str]]:
        meters = [(s.signal, s.subject) for s in self.suspects if s.of_a_meter]
        return frozenset([*meters, *(("level", tank) for tank in self.level_errors_m)])

    def suspect(self, suspect: Suspect) -> None:
        self._learned.suspects.append(suspect)

    def clear_level(self, tank: str, now: datetime) -> None:
        self._end(lambda suspect: tank in suspect.level_errors_m, now)

    @cached_property
    def summary(self) -> ModelSummary:
        return summarise(self.file_site, self._learned, self._spells)

    def note_costs(self, costs: Floats, seconds: float) -> None:
        learned, kept = self._learned, math.exp(-seconds / _COST_MEMORY_S)
        for pump, cost in zip(self.site.network.pumps, costs.tolist(), strict=True):
            learned.costs[pump.id] = kept * learned.costs.get(pump.id, 0.0) + cost
        learned.costed_s = kept * learned.costed_s + seconds

    def record(
        self,
        now: datetime,
        telemetry: Telemetry,
        commands: Mapping[str, float] | None,
        tracks: Mapping[str, Track],
    ) -> None:
        """`commands` have held until now; None if the plant is not as its model is."""
        if not self._enabled:
            return
        learned = self._learned
        if not (
            new := Recorder(self.file_site, learned.rows, telemetry).record(now, commands, tracks)
        ):
            return
        try:
            new = with_predictions(self.file_site, learned.parameters, new)
            self.has_failed = False
        except Exception:  # learning must never stop the controller
            log.exception("prediction_failed")
            self.has_failed = True
        ends_s, begins_s = self._spells.spans_s[:, 1], float(new.spans_s[0, 0])
        kept = self._spells.take((ends_s <= begins_s) & (ends_s > begins_s - _WINDOW_S))
        most = affordable_spells(self.site, _WORK, _MOST_SPELLS)
        self._spells = kept.followed_by(new).thinned(most)
        learned.spells = pack(self._spells)
        learned.began_s = min(learned.began_s or begins_s, begins_s)
        learned.surprised |= self._is_surprising()
        vars(self).pop("summary", None)

    def job_due(self, now: datetime, *, surprised: bool, may_fit: bool) -> FitJob | None:
        """A diagnosis is made every hour or two, and sooner if the levels surprise the model."""
        learned, now_s, spells = self._learned, now.timestamp(), self._spells
        last_s = learned.diagnosed_s * (learned.diagnosed_s <= now_s)  # the clock may be set back
        if surprised and now_s - last_s >= _SOONEST_DIAGNOSIS_S and self._enabled:
            spells = spells.followed_by(latest_spells(self.file_site, learned.rows))
        elif learned.calm and now_s - last_s < _CALM_WAIT_S:
            last_s = now_s
        if len(spells) > _LEAST_SPELLS and spells.spans_s[-1, 1] > last_s:
            learned.diagnosed_s = now_s
            most = _DIAGNOSED_SPELLS * (2 if learned.level_doubts_m else 1)
            spells = spells.thinned(affordable_spells(self.site, _WORK, most), 0.5)
            return DiagnosisJob(self.file_site, spells, learned.parameters, (*learned.suspects,))
        return self._fit_due(now) if may_fit else None

    def take_diagnosis(self, job: FitJob, diagnosis: Diagnosis, now: datetime) -> list[str]:
        """Returns the pumps that it has newly found to deliver nothing."""
        if job.site is not self.file_site or list(job.known) != self._learned.suspects:
            return []
        self._learned.level_doubts_m = lingering(self.level_doubts_m, diagnosis.level_doubts_m)
        self._learned.calm = diagnosis.calm
        self._learned.surprised |= bool(diagnosis.changed_pumps)
        self._keep(diagnosis.suspects, job)
        dry = [s for s in self.suspects if s.kind == "weak_pump" and s.size > DELIVERS_NOTHING]
        self._end(dry.__contains__, now)  # the guard stops them, and tries them again later
        return [suspect.subject for suspect in dry]

    def _keep(self, suspects: Sequence[Suspect], job: FitJob) -> None:
        oldest_s = float(job.spells.spans_s[-1, 1]) - _WINDOW_S
        self._learned.suspects = [s for s in suspects if (s.until_s or math.inf) > oldest_s]

    def _end(self, which: Callable[[Suspect], bool], now: datetime) -> None:
        self._learned.suspects = [
            replace(s, until_s=now.timestamp()) if s.until_s is None and which(s) else s
            for s in self._learned.suspects
        ]

    def _fit_due(self, now: datetime) -> FitJob | None:
        """Each wait is half the time since the first spell, up to eight hours."""
        learned, now_s = self._learned, now.timestamp()
        if len(self._spells) < _LEAST_SPELLS or learned.began_s is None:
            return None
        if learned.fitted_s is not None and learned.fitted_s <= now_s:
            longest_s = _WAIT_IF_SURPRISED_S if learned.surprised else _LONGEST_WAIT_S
            wait_s = min((learned.fitted_s - learned.began_s) / 2, longest_s)
            has_news = self._spells.spans_s[-1, 1] > learned.fitted_s
            if now_s - learned.fitted_s < wait_s or not has_news:
                return None
        learned.fitted_s, learned.surprised = now_s, False
        return FitJob(self.file_site, self._spells, learned.parameters, tuple(learned.suspects))

    def take(self, job: FitJob, fit: Calibration, now: datetime) -> bool:
        """Whether the parameters in force have changed, so that a new learner is needed."""
        learned, before = self._learned, self._learned.parameters
        if job.site is not self.file_site or job.start != before:
            return False
        if list(job.known) == learned.suspects:
            self._keep(fit.suspects, job)
        learned.errors = [e if fit.improved else replace(e, after=e.before) for e in fit.errors]
        told = {(defect.kind, defect.subject): defect for defect in learned.defects}
        learned.defects = [  # in the words that first told of it, until it has moved
            old
            if (old := told.get((d.kind, d.subject))) and abs(old.factor - d.factor) < 0.05
            else d
            for d in fit.defects
        ]
        heads_m, were_m = fit.parameters.reservoir_head_m, before.reservoir_head_m
        if fit.improved:
            learned.parameters = replace(fit.parameters, reservoir_head_m=were_m | heads_m)
        elif any(abs(m - were_m.get(name, 0.0)) > _SOURCE_MOVED_M for name, m in heads_m.items()):
            learned.parameters = replace(before, reservoir_head_m=were_m | heads_m)  # as gauged
        learned.estimates = [
            replace(estimate, factor=learned.parameters.factor(estimate.kind, estimate.subject))
            for estimate in fit.estimates
        ]
        if adopted := learned.parameters != before:
            learned.adopted_s = now.timestamp()
        log.info("model_fitted", adopted=adopted, spells=len(job.spells))
        vars(self).pop("summary", None)
        return adopted

    def _is_surprising(self) -> bool:
        """A meter strays from the model, or a pump runs that the last fit could not judge."""
        usual = {(error.signal, error.subject): error for error in self._learned.errors}
        if self.suspects:
            return False
        for seen in comparisons(self.file_site, self._spells, self._learned.fitted_s or 0.0):
            if (error := usual.get((seen.signal, seen.subject))) is None:
                return True
            least = max(error.after, _LEAST_ERROR * error.typical)
            if len(seen.times_s) > 1 and seen.error(_SURPRISING_SPELLS) > _SURPRISE * least:
                return True
        return False
