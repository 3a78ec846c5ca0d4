"""What the controller carries from one moment to the next, and how that is stored as JSON."""

from collections.abc import Mapping
from dataclasses import astuple, dataclass, field, fields
from datetime import date, datetime, timedelta
from typing import Annotated, Any

from pydantic import BeforeValidator

from milops_rt.control.fallback import Inputs
from milops_rt.control.older_states import forecasts_with_meters, problem_with_meters
from milops_rt.errors import InputError
from milops_rt.estimation.learning.state import Learned
from milops_rt.estimation.state import Estimate, PumpPast
from milops_rt.files.json_state import SavedFloats, from_json, to_json
from milops_rt.guard.guard import GuardState
from milops_rt.network.outcome import Held, State, Switches
from milops_rt.network.water_age import AgeState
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
    age: AgeState | None = None
    aged_to: datetime | None = None


@dataclass(frozen=True, eq=False)
class Saved:
    memory: ControllerState
    previous: Schedule | None
    forecasts: Mapping[str, Any]


@dataclass
class _SavedProblem:
    steps: list[tuple[datetime, int, int]]
    levels_m: SavedFloats
    link_states: SavedFloats | None
    prices_per_kwh: SavedFloats
    demand_factors: SavedFloats | None
    margins_m: SavedFloats | None
    forced: SavedFloats | None
    histories: Mapping[str, PumpHistory] | None
    circumstances: Circumstances
    reserves_m: SavedFloats | None = None
    held: tuple[Held, ...] | None = None
    uncertainty: Uncertainty | None = None

    @classmethod
    def of(cls, problem: Problem) -> "_SavedProblem":
        given = vars(problem) | vars(problem.state)
        given["steps"] = [astuple(step) for step in problem.steps]
        return cls(**{each.name: given[each.name] for each in fields(cls)})

    def read(self) -> Problem:
        given = dict(vars(self))
        given["steps"] = tuple(Step(*step) for step in self.steps)
        return Problem(state=State(given.pop("levels_m"), given.pop("link_states")), **given)


@dataclass
class _SavedSchedule:
    problem: Annotated[_SavedProblem, BeforeValidator(problem_with_meters)]
    commands: SavedFloats
    switches: Switches = ()

    @classmethod
    def of(cls, plan: Schedule | None) -> "_SavedSchedule | None":
        return cls(_SavedProblem.of(plan.problem), plan.commands, plan.switches) if plan else None

    def read(self) -> Schedule:
        return Schedule(self.problem.read(), self.commands, self.switches)


@dataclass
class _SavedInputs:
    problem: Annotated[_SavedProblem, BeforeValidator(problem_with_meters)]
    previous: _SavedSchedule | None
    time_limit_s: float


def state_json(site: Site, saved: Saved) -> dict[str, Any]:
    return {
        "version": VERSION,
        "layout": layout(site),
        "memory": to_json(ControllerState, saved.memory),
        "previous": to_json(_SavedSchedule | None, _SavedSchedule.of(saved.previous)),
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
        previous = from_json(_SavedSchedule | None, state["previous"] if fits else None)
        memory.ledger = memory.ledger if fits else None
        return Saved(memory, previous and previous.read(), forecasts_with_meters(site, state))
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
    saved = _SavedProblem.of(inputs.problem), _SavedSchedule.of(inputs.previous)
    return dict(to_json(_SavedInputs, _SavedInputs(*saved, inputs.time_limit_s)))


def read_inputs(data: Mapping[str, Any]) -> Inputs:
    saved: _SavedInputs = from_json(_SavedInputs, data)
    previous = saved.previous.read() if saved.previous else None
    return Inputs(saved.problem.read(), previous, saved.time_limit_s)
