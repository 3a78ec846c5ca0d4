"""What the controller carries from one moment to the next, and how that is stored as JSON."""

import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from datetime import date, datetime, timedelta
from typing import Any

import numpy as np

from milops_rt.arrays import Floats
from milops_rt.control.fallback import Inputs
from milops_rt.control.older_states import circumstances_with_meters, forecasts_with_meters
from milops_rt.errors import InputError
from milops_rt.estimation.learning.state import Learned
from milops_rt.estimation.state import Estimate, PumpPast
from milops_rt.files.json_state import from_json, to_json
from milops_rt.guard.guard import GuardState
from milops_rt.network.outcome import Held, State, Switch
from milops_rt.site.model import Site
from milops_rt.site.problem import Circumstances, Problem, PumpHistory, Step, Uncertainty, Usage
from milops_rt.site.schedule import Schedule
from milops_rt.telemetry.orders import Override
from milops_rt.telemetry.readings import Sample, Signal

VERSION = 1


@dataclass
class ClockLeap:
    """What a leap of the clock puts at risk, kept in case the new time proves to be wrong."""

    before: datetime
    offset: timedelta
    """The clock, less the time that it would show had it not leapt since."""
    resumed: datetime
    """When it last leapt, by its present time."""
    orders: list[Override]
    usage: Usage
    """Counted on, by the time that it would show."""
    pasts: dict[str, PumpPast]
    day: date | None
    cost_today: float
    spells: str


@dataclass
class ControllerState(Estimate, GuardState):
    """Stored as JSON, field by field. A new field needs a default, so that old files open."""

    samples: dict[Signal, dict[str, Sample]] = field(default_factory=dict)
    overrides: list[Override] = field(default_factory=list)
    decisions: int = 0
    learned: Learned = field(default_factory=Learned)
    usage: Usage = field(default_factory=Usage)
    leaps: list[ClockLeap] = field(default_factory=list)


@dataclass(frozen=True, eq=False)
class Saved:
    memory: ControllerState
    previous: Schedule | None
    forecasts: Mapping[str, Any]


def state_json(site: Site, saved: Saved) -> dict[str, Any]:
    return {
        "version": VERSION,
        "layout": layout(site),
        "memory": to_json(ControllerState, saved.memory),
        "previous": _schedule_json(saved.previous),
        "forecasts": saved.forecasts,
    }


def read_state(site: Site, state: Mapping[str, Any]) -> Saved:
    """What was stored for another network or horizon is kept as far as it still applies."""
    if state.get("version", 0) > VERSION:
        raise InputError(
            f"The stored state has version {state['version']}, and this program reads up to "
            f"{VERSION}. Upgrade milops-rt, or use another state folder."
        )
    try:
        memory, fits = from_json(ControllerState, state["memory"]), state["layout"] == layout(site)
        previous = _read_schedule(state["previous"]) if fits else None
        memory.ledger = memory.ledger if fits else None
        return Saved(memory, previous, forecasts_with_meters(site, state))
    except (KeyError, TypeError, ValueError):
        raise InputError(
            "The stored state is not as milops-rt wrote it. Restore a backup, or empty the folder."
        ) from None


def layout(site: Site) -> dict[str, Any]:
    """What gives the rows and columns of a plan their meaning."""
    return {
        "commanded": list(site.commanded),
        "tanks": [tank.id for tank in site.tanks],
        "pumps": [pump.id for pump in site.network.pumps],
        "automatic": list(site.network.automatic_links(site.commanded)),
        "zones": [zone.name for zone in site.zones],
        "steps": [site.step_count, site.step_s],
    }


def inputs_json(inputs: Inputs) -> dict[str, Any]:
    return {
        "problem": _problem_json(inputs.problem),
        "previous": _schedule_json(inputs.previous),
        "time_limit_s": inputs.time_limit_s,
    }


def read_inputs(data: Mapping[str, Any]) -> Inputs:
    previous = _read_schedule(data["previous"])
    return Inputs(_read_problem(data["problem"]), previous, data["time_limit_s"])


def _schedule_json(plan: Schedule | None) -> dict[str, Any] | None:
    if plan is None:
        return None
    return {
        "problem": _problem_json(plan.problem),
        "commands": plan.commands.tolist(),
        "switches": [list(switch) for switch in plan.switches],
    }


def _read_schedule(data: Mapping[str, Any] | None) -> Schedule | None:
    if data is None:
        return None
    problem, commands = _read_problem(data["problem"]), np.array(data["commands"], dtype=float)
    return Schedule(problem, commands, tuple(Switch(*each) for each in data.get("switches", ())))


def _problem_json(problem: Problem) -> dict[str, Any]:
    def listed(array: Floats | None) -> Any:
        return None if array is None else array.tolist()

    fields = {
        "steps": [[s.start.isoformat(), s.duration_s, s.model_time_s] for s in problem.steps],
        "levels_m": listed(problem.state.levels_m),
        "link_states": listed(problem.state.link_states),
        "prices_per_kwh": listed(problem.prices_per_kwh),
        "demand_factors": listed(problem.demand_factors),
        "margins_m": listed(problem.margins_m),
        "reserves_m": listed(problem.reserves_m),
        "forced": listed(problem.forced),
        "held": problem.held,
        "uncertainty": problem.uncertainty and asdict(problem.uncertainty),
        "histories": {pump: asdict(past) for pump, past in (problem.histories or {}).items()},
        "circumstances": to_json(Circumstances, problem.circumstances),
    }
    return dict(json.loads(json.dumps(fields), parse_constant=str))


def _read_problem(data: Mapping[str, Any]) -> Problem:
    def array(name: str) -> Any:
        return None if data[name] is None else np.array(data[name], dtype=object).astype(float)

    return Problem(
        steps=tuple(Step(datetime.fromisoformat(start), *rest) for start, *rest in data["steps"]),
        state=State(array("levels_m"), array("link_states")),
        prices_per_kwh=array("prices_per_kwh"),
        demand_factors=array("demand_factors"),
        margins_m=array("margins_m"),
        reserves_m=array("reserves_m") if "reserves_m" in data else None,
        forced=array("forced"),
        held=from_json(tuple[Held, ...], data["held"]) if data.get("held") else None,
        uncertainty=from_json(Uncertainty | None, data.get("uncertainty")),
        histories={pump: from_json(PumpHistory, past) for pump, past in data["histories"].items()},
        circumstances=from_json(Circumstances, circumstances_with_meters(data)),
    )
