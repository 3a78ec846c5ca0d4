"""The Python API: what `milops-rt plan` does."""

import os
import tempfile
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from datetime import date
from pathlib import Path
from typing import Any, Literal

from milops_rt.advice.reasons import reasons_for
from milops_rt.config.loading import parse_config, read_toml
from milops_rt.control.single_day import single_day_problem
from milops_rt.errors import InputError
from milops_rt.network.model import Network
from milops_rt.network.reading import parse_network, read_network
from milops_rt.planning.plan_json import plan_json
from milops_rt.planning.planner import Planner
from milops_rt.site.binding import bind
from milops_rt.site.model import Site


@dataclass(frozen=True)
class PlanResult:
    """The fields of `milops-rt plan --json`, in the network file's units."""

    status: Literal["verified", "breaches_limits"]
    cost: float
    energy_kwh: float
    breaches: list[dict[str, Any]]
    solver: str
    solve_seconds: float
    steps: list[dict[str, Any]]
    notes: list[str] = field(default_factory=list)
    cover_hours: float = 0.0
    reasons: dict[str, str] = field(default_factory=dict)
    energy_cost: float = 0.0
    demand_charges: dict[str, float] = field(default_factory=dict)

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)


def plan(
    source: str | os.PathLike[str] | Any,
    settings: Mapping[str, Any] | None = None,
    *,
    start: date | None = None,
) -> PlanResult:
    """Make one verified plan from the network's time zero and initial levels.

    `source` is a TOML configuration, an `.inp` file or a WNTR `WaterNetworkModel`. `settings` are
    tables as in the configuration, and override it. `start` is the day whose prices and demand
    forecast apply. Raises `InputError` for bad input; a day that cannot be met is a result, with
    its breaches.
    """
    site = _site(source, settings or {})
    problem, notes = single_day_problem(site, start)
    found = Planner(site).plan(problem)
    return PlanResult(**plan_json(site, found), notes=list(notes), reasons=reasons_for(site, found))


def _site(source: Any, settings: Mapping[str, Any]) -> Site:
    if not isinstance(source, str | os.PathLike):
        network, name = _network_of(source), "settings"
        tables = _merged(settings, {"network": {"inp": "model.inp"}})
        return bind(parse_config(tables, folder=Path(), source=name), network, name)
    path = Path(source)
    if path.suffix.lower() == ".inp":
        tables, folder, name = {"network": {"inp": str(path)}}, Path(), "settings"
    else:
        tables, folder, name = read_toml(path), path.parent, str(path)
    config = parse_config(_merged(tables, settings), folder=folder, source=name)
    return bind(config, read_network(config.network.inp), name)


def _network_of(model: Any) -> Network:
    """In the flow units that the model was read with, which its settings then use too."""
    if not hasattr(model, "pump_name_list"):
        raise InputError(
            f"Cannot plan a {type(model).__name__}. Give the path of a configuration or an .inp "
            "file, or a WNTR WaterNetworkModel."
        )
    import wntr

    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "model.inp"
        wntr.network.write_inpfile(model, str(path), units=model.options.hydraulic.inpfile_units)
        return parse_network(path.read_text(encoding="utf-8"), "the WNTR model")


def _merged(base: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    merged = dict(base)
    for key, value in changes.items():
        both = isinstance(value, Mapping) and isinstance(merged.get(key), Mapping)
        merged[key] = _merged(merged[key], value) if both else value
    return merged
