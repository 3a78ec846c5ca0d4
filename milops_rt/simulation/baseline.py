"""The baseline: the same plant, demand and prices, left to its local control."""

from datetime import datetime

from milops_rt.arrays import Floats
from milops_rt.reporting.record import Record
from milops_rt.simulation.conditions import Conditions
from milops_rt.simulation.imperfections import Imperfections
from milops_rt.simulation.local_control import has_own_controls
from milops_rt.simulation.plant import Plant
from milops_rt.site.model import Site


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
