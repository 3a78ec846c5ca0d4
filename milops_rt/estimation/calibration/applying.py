"""The site as it has been learned."""

from dataclasses import replace
from statistics import fmean

from milops_rt.config.planning import PumpConfig
from milops_rt.estimation.calibration.groups import (
    ROUGHNESS_EXPONENTS,
    demand_groups,
    pipe_groups,
)
from milops_rt.estimation.calibration.parameters import Parameters
from milops_rt.network.alterations import Alterations, altered
from milops_rt.site.equal_pumps import group_equal_pumps
from milops_rt.site.model import Site


def learned_site(site: Site, parameters: Parameters) -> Site:
    """`site`, which must hold the file's own network, with the parameters written into it.

    A `power_kw` polynomial rises with the pump's head and falls with its efficiency, as EPANET's
    own power does.
    """
    if not parameters:
        return site
    network = altered(site.network, _alterations(site, parameters))
    pumps, polynomials = dict(site.config.pumps), {}
    for pump, polynomial in site.setup.power_kw.items():
        factor = parameters.factor("pump_head", pump) / parameters.factor("pump_efficiency", pump)
        polynomials[pump] = _scaled(polynomial, factor)
        as_configured = site.config.pump(pump).power_kw
        assert as_configured
        update = {"power_kw": _scaled(as_configured, factor)}
        pumps[pump] = pumps.get(pump, PumpConfig()).model_copy(update=update)
    config = site.config.model_copy(update={"pumps": pumps})
    return replace(
        site,
        config=config,
        network=network,
        equal_pumps=group_equal_pumps(network, config, site.pumps),
        setup=replace(site.setup, power_kw=polynomials),
    )


def _scaled(a: tuple[float, ...], factor: float) -> tuple[float, float, float, float]:
    return a[0] * factor, a[1] * factor, a[2] * factor, a[3] * factor


def _alterations(site: Site, parameters: Parameters) -> Alterations:
    network = site.network
    exponent = ROUGHNESS_EXPONENTS[network.head_loss_formula]
    return Alterations(
        pump_head=parameters.pump_head,
        pump_efficiency=parameters.pump_efficiency,
        roughness={
            network.pipes[n].id: parameters.factor("roughness", name) ** exponent
            for name, members in pipe_groups(network).items()
            for n in members
        },
        demand={
            junction: parameters.factor("demand", group.name)
            for group in demand_groups(site)
            for junction in group.junctions
        },
        tank_area=parameters.tank_area,
        bore=parameters.bore,
        reservoir_head_m={
            source.id: source.head_m
            + rise_m / (fmean(network.patterns.get(source.pattern or "", (1.0,))) or 1.0)
            for source in network.reservoirs
            if (rise_m := parameters.reservoir_head_m.get(source.id))
        },
    )
