"""Running one fit or diagnosis at a time: at once, or on a thread that nothing waits for."""

import threading

from milops_rt.estimation.calibration.result import Calibration
from milops_rt.estimation.diagnosis.weighing import Diagnosis
from milops_rt.estimation.learning.learner import FitJob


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
