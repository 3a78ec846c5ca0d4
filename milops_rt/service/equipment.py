"""Everything that the daemon makes from a configuration, at the start and at each reload."""

from dataclasses import dataclass
from importlib.util import find_spec

from milops_rt.control.worker import SupervisedPlanner
from milops_rt.errors import InputError
from milops_rt.forecasts.forecaster import Forecaster
from milops_rt.service.connection import check_credentials
from milops_rt.service.topics import TopicMap
from milops_rt.site.model import Site


@dataclass(frozen=True, eq=False)
class Equipment:
    site: Site
    topics: TopicMap
    forecaster: Forecaster
    planner: SupervisedPlanner


def equip(site: Site) -> Equipment:
    """Raises InputError for what could only ever fail, before a process is started."""
    topics, forecaster = TopicMap(site), Forecaster(site)
    check_credentials(site.config.mqtt, site.source)
    if site.config.solver.formulation == "piecewise":
        from milops_rt.planning.piecewise.elements import Elements

        Elements(site)
    if site.config.solver.name == "gurobi" and find_spec("gurobipy") is None:
        raise InputError(
            f"{site.source}: solver.name: Gurobi is not installed. "
            'Install milops-rt[gurobi], or choose "auto" or "highs".'
        )
    return Equipment(site, topics, forecaster, SupervisedPlanner(site))
