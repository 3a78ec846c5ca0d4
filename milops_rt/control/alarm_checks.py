"""Finding the alarms that stand now."""

import math
from collections.abc import Iterator
from datetime import datetime, timedelta

from milops_rt.control.alarms import Alarm, AlarmName
from milops_rt.control.plant_state import PlantState
from milops_rt.control.replanning import ActiveDecision
from milops_rt.estimation.diagnosis.suspects import Fault, Suspect
from milops_rt.limits.breaches import ranked, unsafe
from milops_rt.limits.wording import breach_json, local_time
from milops_rt.telemetry.tags import TAG_NAMES
from milops_rt.wording import named

_LATE = timedelta(minutes=2)
_OUTSIDE = 0.005  # of a tank's height; plans run along the edge of the band
_FULL_SLACK = 4  # times as much, for the noisy readings of a tank that stands full
LEARNING_FAILED = Alarm(
    "learning_failed",
    "",
    "the model could not be fitted to the readings, so the last one stays. The log has the cause",
)
_SUSPECTS: dict[Fault, AlarmName] = {
    "stuck": "meter_stuck",
    "drifting": "meter_drifting",
    "jumped": "meter_drifting",
    "burst": "burst_suspected",
    "weak_pump": "pump_no_flow",
    "throttled": "main_throttled",
    "tank_size": "tank_size",
}
_FAULTS = {
    "tripped": ("pump_tripped", "stopped by itself; it is left out until {retry}"),
    "did_not_start": ("pump_not_following", "did not start; it is left out until {retry}"),
    "did_not_stop": ("pump_not_following", "runs although it is told to stop"),
    "no_flow": ("pump_no_flow", "runs and delivers nothing; it is left out until {retry}"),
}


def find_alarms(
    plant: PlantState, standing: ActiveDecision | None, store_fault: str | None, now: datetime
) -> tuple[Alarm, ...]:
    alarms = (
        *map(_suspect_alarm, plant.learner.suspects),  # a cause comes before its effects
        *_defect_alarms(plant),
        *_level_alarms(plant, now),
        *interlock_alarms(plant),
        *_pump_alarms(plant, now),
        *_rule_alarms(plant),
        *(_plan_alarms(plant, standing, now) if standing else ()),
        *([Alarm("store_failed", "", store_fault)] if store_fault else []),
        *(Alarm("forecast", "", doubt) for doubt in plant.forecaster.prices.doubts(now)),
        *(Alarm("peak_unknown", *unseen) for unseen in plant.forecaster.unseen_peaks()),
    )
    return tuple(dict.fromkeys(alarms))


def _level_alarms(plant: PlantState, now: datetime) -> Iterator[Alarm]:
    site, levels, units = plant.site, plant.levels.known(now), plant.site.network.units
    for name in plant.levels.frozen():
        message = f"the level of tank {name} stands still while the model says it should move"
        yield Alarm("sensor_frozen", name, message)
    for link, state in plant.handed_back(now).items():
        if math.isnan(state):
            message = f"{link} is left to local control, because a tank that it serves has no level"
            yield Alarm("local_control", link, message)
    for tank, band in zip(site.network.tanks, site.tanks, strict=True):
        if tank.id in plant.overrides.tanks_out(now):
            continue
        if (level := levels.get(tank.id)) is None:
            yield Alarm("level_missing", tank.id, f"tank {tank.id} has no usable level")
            continue
        if level.estimated:
            message = f"the level of tank {tank.id} is estimated from the model"
            yield Alarm("level_estimated", tank.id, message)
        slack_m = _OUTSIDE * tank.height_m
        highest_m = band.max_level_m + slack_m * (_FULL_SLACK if band.may_fill else 1)
        if not band.min_level_m - slack_m <= level.level_m <= highest_m:
            side = "below" if level.level_m < band.min_level_m else "above"
            shown = f"{level.level_m / units.length_m:.2f} {units.length}"
            yield Alarm(
                "level_outside_band", tank.id, f"tank {tank.id} is {side} its band: {shown}"
            )


def interlock_alarms(plant: PlantState) -> Iterator[Alarm]:
    pumps = {pump.id for pump in plant.site.pumps}
    for tank, trip in plant.memory.interlocks.trips.items():
        edge = "bottom" if trip.low else "top"
        held = ", ".join(
            f"pump {link} {'on' if on else 'off'}"
            if link in pumps
            else f"link {link} {'open' if on else 'shut'}"
            for link, on in trip.holds.items()
        )
        parts = [f"tank {tank} has come to the {edge} of its band"]
        parts += [f"the guard holds {held}"] if held else []
        if trip.ordered:
            parts.append(f"an order keeps the guard from switching {named('pump', trip.ordered)}")
        elif not held:
            parts.append("nothing is left to switch")
        yield Alarm("interlock", tank, "; ".join(parts))


def _pump_alarms(plant: PlantState, now: datetime) -> Iterator[Alarm]:
    for pump, following in plant.memory.following.items():
        if not plant.telemetry.available(pump):
            yield Alarm("pump_unavailable", pump, f"pump {pump} reports that it is unavailable")
        if fault := plant.faults.fault(pump, now):
            name, wording = _FAULTS[fault]
            retry = local_time(plant.site, following.retry_at or now)
            yield Alarm(name, pump, f"pump {pump} {wording.format(retry=retry)}")
        elif plant.faults.needs_speed(pump, now):
            message = f"pump {pump} delivered nothing at a low speed, and is kept at nominal speed"
            yield Alarm("pump_no_flow", pump, message)


def _suspect_alarm(suspect: Suspect) -> Alarm:
    subject = suspect.subject
    if suspect.of_a_meter:
        tag = next(name for signal, name in TAG_NAMES.items() if signal == suspect.signal)
        subject = tag.format(subject)
    return Alarm(_SUSPECTS[suspect.kind], subject, suspect.message)


def _defect_alarms(plant: PlantState) -> Iterator[Alarm]:
    """Those that the model has learned, for as long as the network file lacks them."""
    for defect in plant.learner.defects:
        kind: Fault = "tank_size" if defect.kind == "tank_area" else "throttled"
        if (kind, "", defect.subject) not in [suspect.name for suspect in plant.learner.suspects]:
            yield Alarm(_SUSPECTS[kind], defect.subject, defect.message)


def _rule_alarms(plant: PlantState) -> Iterator[Alarm]:
    """One for each group, tank or node, in the words of its most harmful breach."""
    broken = [found.breach() for found in plant.rules.findings if found.broken]
    for subject, breach in {b.subject: b for b in reversed(ranked(unsafe(broken)))}.items():
        yield Alarm("rule_broken", subject, breach_json(plant.site, breach)["message"])


def _plan_alarms(plant: PlantState, standing: ActiveDecision, now: datetime) -> Iterator[Alarm]:
    decision = standing.decision
    if now > standing.until + _LATE:
        ended = local_time(plant.site, standing.until)
        yield Alarm("no_plan", "", f"nothing has been decided for the time after {ended}")
        return
    if decision.solver_failure:
        yield Alarm("solver_failed", "", decision.solver_failure)
    if breach := standing.breach:
        message = breach_json(plant.site, breach)["message"]
        orders = (o for o in plant.overrides.standing(now) if o.start <= breach.time)
        if targets := [" ".join(order.target) for order in orders if order.target]:
            message += (
                f", under the {'orders' if targets[1:] else 'order'} for {', '.join(targets)}"
            )
        yield Alarm("predicted_breach", breach.subject, message)
    for note in standing.notes:
        yield Alarm("forecast", "", note)
