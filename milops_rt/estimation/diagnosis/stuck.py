"""Meters that repeat one value while the model says that it should change."""

from collections.abc import Iterator

import numpy as np

from milops_rt.arrays import Floats
from milops_rt.estimation.calibration.predicting import Predictor
from milops_rt.estimation.diagnosis.suspects import Suspect, meter_name

_LEAST_S = 5400
_MANY_SPELLS, _ALWAYS = 6, 0.9
_LEVEL_MOVE = 0.15  # of a tank's height
_PRESSURE_MOVE_M = 2.0
_METER_MOVE = 0.15  # of the most that the model expects


def stuck_meters(predictor: Predictor, predicted: Floats) -> Iterator[Suspect]:
    spells = predictor.spells
    for n, (signal, subject) in enumerate(predictor.meters):
        key = ("level", subject) if signal == "inflow" else (signal, subject)
        values = spells.pick(spells.means, [key])[:, 0]
        varies = spells.pick(spells.spreads, [key])[:, 0] > 0
        varies |= signal == "inflow" and predictor.measured[:, n] != 0
        rows = np.flatnonzero(~np.isnan(values) & ~np.isnan(predicted[:, n]))
        breaks = (np.diff(values[rows]) != 0) | varies[rows][1:] | varies[rows][:-1]
        for run in np.split(rows, np.flatnonzero(breaks) + 1):
            if len(run) < 2 or spells.spans_s[run[-1], 1] - spells.spans_s[run[0], 0] < _LEAST_S:
                continue
            expected = predicted[run, n]
            if signal == "inflow":
                tank, free = predictor.site.network.tanks[n], ~predictor.circumstances.at_limit
                moved_m3 = np.ptp(np.cumsum(expected * free[run, n] * spells.durations_s[run]))
                is_stuck = moved_m3 > _LEVEL_MOVE * tank.height_m * tank.mean_area_m2
            elif signal == "pressure":
                is_stuck = np.ptp(expected) > _PRESSURE_MOVE_M
            else:
                least = _METER_MOVE * np.abs(predicted[rows, n]).max()
                dead = values[run[0]] == 0 and (np.abs(expected) > least).sum() > 1
                is_stuck = dead or (values[run[0]] != 0 and np.ptp(expected) > least)
            before = rows[(rows < run[0]) & (values[rows] != 0)]
            if signal != "inflow" and values[run[0]] and min(len(run), len(before)) >= _MANY_SPELLS:
                is_stuck |= varies[before].mean() > _ALWAYS  # a live meter has never been so calm
            if is_stuck:
                message = f"{meter_name(*key)} stands still while the model says it should move"
                until_s = None if run[-1] == rows[-1] else float(spells.spans_s[run[-1], 1])
                # It stuck during the spell before.
                since_s = float(spells.spans_s[max(run[0] - 1, 0), 0])
                size = -1.0 if signal != "inflow" and not values[run[0]] else 0.0
                yield Suspect("stuck", *key, since_s, size, message, until_s)
