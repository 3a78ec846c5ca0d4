"""The controller in closed loop with a simulated plant, beside a baseline."""

import hashlib
import json
import time
from collections.abc import Callable
from dataclasses import asdict
from datetime import UTC, datetime, timedelta
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from milops_rt.arrays import Floats
from milops_rt.config.schema import CONNECTIONS
from milops_rt.control.local_control import has_own_controls
from milops_rt.errors import InputError
from milops_rt.forecasting.demand.recorded import RecordedDemand
from milops_rt.limits.cover import PowerCut, power_cut
from milops_rt.network.outcome import Period
from milops_rt.planning.planner import PlanSource
from milops_rt.reporting.record import Record
from milops_rt.reporting.replay_result import ReplayResult
from milops_rt.reporting.saving import compare
from milops_rt.reporting.writing import require_writable, write_text
from milops_rt.simulation.closed_loop import ClosedLoop
from milops_rt.simulation.conditions import Conditions
from milops_rt.simulation.imperfections import Imperfections
from milops_rt.simulation.plant import Plant
from milops_rt.simulation.study import Study, default_start
from milops_rt.site.model import Site
from milops_rt.tariffs.bill import Billing

FORMAT, VERSION = "milops-rt replay", 1
_EVERY_S = 10.0
_MOST_TIME_SAVING = 0.02
_NO_BEARING: Any = {**dict.fromkeys(CONNECTIONS, True), "state": True, "control": {"mode"}}
Progress = Callable[[str, float], None]
"""Told the share that is done of each run, such as "baseline" and "controller"."""


class Checkpoint:
    """Holds JSON, never code. `baseline` stands for the study's demand and prices."""

    def __init__(self, path: Path, study: Study, baseline: Record) -> None:
        require_writable(path)
        self._path, self._study, self._baseline = path, study, baseline
        self._due_s = 0.0

    def restore(self, loop: ClosedLoop) -> None:
        if not self._path.exists():
            return
        try:
            saved = json.loads(self._path.read_bytes())
            if saved["format"] != FORMAT:
                raise ValueError
            self._require_same_study(saved)
            loop.restore_state(saved["state"])
        except (OSError, ValueError, KeyError, TypeError):
            raise self._refuse("this is not a replay's progress, or it is damaged") from None

    def save_if_due(self, loop: ClosedLoop) -> None:
        if time.monotonic() >= self._due_s:
            self.save(loop)

    def save(self, loop: ClosedLoop) -> None:
        began_s, reached = time.monotonic(), loop.plant.time
        saved = {
            "format": FORMAT,
            "version": VERSION,
            "reached": reached.isoformat(),
            "study": self._fingerprint(reached),
            "state": loop.export_state(),
        }
        write_text(self._path, json.dumps(saved))
        self._due_s = began_s + max(_EVERY_S, (time.monotonic() - began_s) / _MOST_TIME_SAVING)

    def _require_same_study(self, saved: dict[str, Any]) -> None:
        if saved["version"] != VERSION:
            raise self._refuse(
                f"it has version {saved['version']}, and this program reads {VERSION}"
            )
        reached = datetime.fromisoformat(saved["reached"])
        if reached > self._study.end:
            raise self._refuse("it has gone further than --days asks")
        if saved["study"] != self._fingerprint(reached):
            raise self._refuse("it is of another network, configuration, record or set of options")

    def _refuse(self, problem: str) -> InputError:
        return InputError(
            f"{self._path}: cannot resume: {problem}. Give --resume a new name to start afresh."
        )

    def _fingerprint(self, reached: datetime) -> str:
        """Of all that decided the replay so far. Its length is left out, so it can be extended.

        So are settings at their defaults, so that a release which adds one still resumes the file.
        """
        study, baseline = self._study, self._baseline
        whole_steps = sum(start < study.site.step_start(reached) for start in baseline.starts)
        facts = [
            study.site.network.text,
            study.site.config.model_dump(exclude=_NO_BEARING, exclude_defaults=True),
            study.start.isoformat(),
            {name: value for name, value in asdict(study.imperfections).items() if value},
            study.perfect_forecasts,
            study.plant_step_s,
            baseline.initial_levels_m.tolist(),
            baseline.demand_m3[:whole_steps].round(3).tolist(),
            baseline.prices_per_kwh[:whole_steps].round(8).tolist(),
        ]
        text = json.dumps(facts, sort_keys=True, default=lambda v: getattr(v, "name", str(v)))
        return hashlib.sha256(text.encode()).hexdigest()


def baseline_name(site: Site) -> str:
    return "the file's own controls" if has_own_controls(site) else "level rules"


def run_baseline(
    site: Site,
    start: datetime,
    end: datetime,
    imperfections: Imperfections | None = None,
    *,
    conditions: Conditions | None = None,
    levels_m: Floats | None = None,
) -> Record:
    plant = Plant(
        site, start, imperfections or Imperfections(), conditions=conditions, levels_m=levels_m
    )
    plant.advance_to(end)
    return plant.record()


def replay(
    site: Site,
    days: float = 1,
    *,
    start: datetime | None = None,
    imperfections: Imperfections | None = None,
    demand: RecordedDemand | None = None,
    levels_m: Floats | None = None,
    perfect_forecasts: bool = False,
    plant_step_s: int | None = None,
    resume: Path | None = None,
    progress: Progress = lambda run, share: None,
    planner: PlanSource | None = None,
) -> ReplayResult:
    """A `start` with no zone is the site's local time. `resume` keeps progress in that file."""
    start = start or default_start(site, demand)
    start = start.replace(microsecond=0, tzinfo=start.tzinfo or site.clock.zone).astimezone(UTC)
    flaws = imperfections or Imperfections()
    study = Study(site, start, days, flaws, demand, levels_m, perfect_forecasts, plant_step_s)
    study.check()
    loop, baseline = ClosedLoop(study, planner), _run_baseline(study, progress)
    return run_against(study, loop, baseline, baseline_name(site), resume, progress)


def run_against(
    study: Study,
    loop: ClosedLoop,
    baseline: Record,
    name: str,
    resume: Path | None,
    progress: Progress,
) -> ReplayResult:
    """Run the controller through the study, and compare it with a baseline of that name."""
    _run_controller(study, loop, Checkpoint(resume, study, baseline) if resume else None, progress)
    record = loop.plant.record()
    site, factors = loop.plant.site, loop.plant.demand_factors
    cover_hours = partial(least_cover_hours, site, power_cut(site), factors)
    carbon_tonnes, carbon_notes = _carbon(study.site, record, baseline)
    return ReplayResult(
        record=record,
        baseline=baseline,
        baseline_name=name,
        saving=compare(study.site, record, baseline),
        cycles=tuple(loop.cycles),
        notes=(*study.notes(), *record.age_doubts, *carbon_notes),
        cover_hours=(cover_hours(record), cover_hours(baseline)),
        carbon_tonnes=carbon_tonnes,
    )


def _carbon(site: Site, *runs: Record) -> tuple[tuple[float, float] | None, list[str]]:
    if not site.config.carbon.is_set:
        return None, []
    billing = Billing(site)
    counts = [billing.count(run.ticks.power) for run in runs if run.ticks]
    ours, theirs = (
        np.array([t.carbon_kg for own in totals.values() for t in own.values()], dtype=float).sum()
        for totals, _ in counts
    )
    if np.isnan(ours + theirs):
        return None, ["No carbon intensity is known for these days. Set carbon.intensity."]
    return (ours / 1000, theirs / 1000), [note for note in counts[0][1] if "carbon" in note]


def least_cover_hours(
    site: Site, cut: PowerCut, factors: Callable[[datetime, int], Floats], record: Record
) -> float:
    """`factors(start, seconds)` is the true demand."""
    periods = [
        Period(site.clock.model_time_s(start), s, tuple(factors(start, s)))
        for start, s in zip(record.starts, record.durations_s.astype(int).tolist(), strict=True)
    ]
    starts_m = np.vstack([record.initial_levels_m, record.levels_m[:-1]])
    return cut.least_hours(periods, starts_m, record.commands)


def _run_baseline(study: Study, progress: Progress) -> Record:
    plant = study.new_plant()
    while plant.time < study.end:
        plant.advance_to(min(study.site.step_start(plant.time) + timedelta(hours=6), study.end))
        progress("baseline", _share(study, plant.time))
    return plant.record()


def _run_controller(
    study: Study, loop: ClosedLoop, checkpoint: Checkpoint | None, progress: Progress
) -> None:
    if checkpoint:
        checkpoint.restore(loop)
    progress("controller", _share(study, loop.plant.time))
    while loop.plant.time < study.end:
        loop.run_step(study.end)
        if checkpoint:
            checkpoint.save_if_due(loop)
        progress("controller", _share(study, loop.plant.time))
    if checkpoint:
        checkpoint.save(loop)


def _share(study: Study, reached: datetime) -> float:
    return (reached - study.start) / (study.end - study.start)
