"""What a site paid on recorded days, and what the controller would have paid."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from milops_rt.arrays import Floats
from milops_rt.errors import InputError
from milops_rt.historian.history import INTERVAL_S, History
from milops_rt.planning.planner import PlanSource
from milops_rt.reporting.account import AccountDay
from milops_rt.reporting.backtest_result import BacktestResult
from milops_rt.reporting.replay_result import ReplayResult
from milops_rt.savings.agreement import agreement, doubt
from milops_rt.savings.day_entry import Bookkeeper, DayRuns
from milops_rt.savings.fitted import Fitted, fit
from milops_rt.savings.recorded_study import RecordedStudy
from milops_rt.savings.retracing import Retraced
from milops_rt.simulation.closed_loop import ClosedLoop
from milops_rt.simulation.replay import Progress, run_against
from milops_rt.site.calendar import day_interval
from milops_rt.site.model import Site
from milops_rt.tariffs.bill import Billing
from milops_rt.tariffs.prices import Prices


def backtest(
    site: Site,
    history: History,
    *,
    billed_kwh: float | None = None,
    resume: Path | None = None,
    progress: Progress = lambda run, share: None,
    planner: PlanSource | None = None,
    books_days: bool = False,
) -> BacktestResult:
    if Prices(site).is_free:
        raise InputError(
            f"{site.source}: no price is set, so there is no cost to save. Add a [tariff]."
        )
    fitted = fit(site, history, billed_kwh, partial(progress, "baseline"), with_age=True)
    retraced, recorded = fitted.retraced, fitted.retraced.record
    study, found = RecordedStudy.of(site, retraced), agreement(retraced)
    study.check()
    notes = (*history.notes, *_notes(fitted))
    result = BacktestResult(recorded, retraced.metered_share, _levels_m(retraced), found, notes)
    if found.objections:
        return result
    loop = ClosedLoop(study, planner)
    replay = run_against(study, loop, recorded, "as recorded", resume, progress)
    replay = replace(replay, notes=(*notes, *replay.notes))
    unsure = doubt(retraced, found, replay.record, replay.saving) if recorded.cost > 0 else 0.0
    days = _booked(site, retraced, replay) if books_days else ()
    return replace(result, replay=replay, doubt=unsure, notes=replay.notes, days=days)


def _booked(site: Site, retraced: Retraced, replay: ReplayResult) -> tuple[AccountDay, ...]:
    """The controller's run is the real one, and the record is the other way of running."""
    keeper, saving = Bookkeeper(site, Billing(site), retraced, learns=False), replay.saving
    price = saving.storage_credit / saving.extra_water_m3 if saving.extra_water_m3 else None
    days: list[AccountDay] = []
    for day in dict.fromkeys(t.astimezone(site.clock.zone).date() for t in replay.record.starts):
        start, end = day_interval(site, day)
        decisions = [(c.time, c.state, False) for c in replay.cycles if start <= c.time < end]
        real, other = (run.between(start, end) for run in (replay.record, replay.baseline))
        days = keeper.enter(
            days, DayRuns(day, "control", decisions, real, other, water_price=price)
        )
    return tuple(days)


def _levels_m(retraced: Retraced) -> Floats:
    record = retraced.record
    ends = (record.durations_s.cumsum() / INTERVAL_S).round().astype(int) - 1
    return np.asarray(record.levels_m + np.nan_to_num(retraced.level_errors_m[ends]))


def _notes(fitted: Fitted) -> Iterator[str]:
    retraced, calibration = fitted.retraced, fitted.calibration
    if not calibration.improved:
        yield "No fit did better than the network file without harm, so it is used as it is."
    yield from (f"The calibrated model holds that {d.message}." for d in calibration.defects)
    yield from (suspect.message for suspect in calibration.suspects)
    if fitted.billed_factor is not None:
        yield f"Unmetered energy is scaled by {fitted.billed_factor:.3f} to match the bill."
    elif retraced.metered_share < 0.95:
        yield (
            f"{1 - retraced.metered_share:.0%} of the energy is the model's and not a meter's. "
            "Levels and flows do not show a pump's efficiency, so the costs may be out by a tenth "
            "or so, and the saving in percent much less. --billed-kwh ties them to the bill."
        )
    if guessed_h := retraced.guessed.sum() * INTERVAL_S / 3600:
        yield f"For {guessed_h:.1f} hours some pump's status is unknown, and was inferred."
