"""The controller in closed loop with a simulated plant, beside a baseline."""

from collections.abc import Callable
from datetime import UTC, datetime, timedelta
from pathlib import Path

from milops_rt.arrays import Floats
from milops_rt.forecasting.demand.recorded import RecordedDemand
from milops_rt.planning.planner import PlanSource
from milops_rt.reporting.record import Record
from milops_rt.reporting.replay_result import ReplayResult
from milops_rt.reporting.saving import compare
from milops_rt.simulation.baseline import baseline_name
from milops_rt.simulation.checkpoint import Checkpoint
from milops_rt.simulation.closed_loop import ClosedLoop
from milops_rt.simulation.imperfections import Imperfections
from milops_rt.simulation.study import Study, default_start
from milops_rt.site.model import Site

Progress = Callable[[str, float], None]
"""Told the share that is done of each run, such as "baseline" and "controller"."""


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
    return ReplayResult(
        record=record,
        baseline=baseline,
        baseline_name=name,
        saving=compare(study.site, record, baseline),
        cycles=tuple(loop.cycles),
        notes=tuple(study.notes()),
    )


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
