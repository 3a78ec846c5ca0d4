"""Settings that are valid, and yet unlikely to be what the engineer wants."""

from collections.abc import Iterator
from datetime import datetime, timedelta
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from milops_rt.commissioning.findings import Remark, ok, problem, warning
from milops_rt.config.http import is_loopback
from milops_rt.config.tariffs import PLACEHOLDER_PRICES
from milops_rt.errors import InputError
from milops_rt.forecasting.forecaster import Forecaster
from milops_rt.planning.piecewise.pump_fits import describe_fits
from milops_rt.site.cautions import mode_caution
from milops_rt.site.model import Site
from milops_rt.solvers.selection import describe_gurobi
from milops_rt.transports.selection import check_logins, check_mapping, transport_cautions
from milops_rt.web.access import Access
from milops_rt.wording import counted

_WEEK_HOURS = 7 * 24
_COARSE_STEP_S = 900


def check_network(site: Site) -> Iterator[Remark]:
    network, units = site.network, site.network.units
    yield ok(
        f"{Path(network.source).name}: {counted(len(network.nodes), 'node')}, "
        f"{counted(len(network.pumps), 'pump')}, {counted(len(network.tanks), 'tank')}; "
        f"levels in {units.length}, flows in {units.flow}, pressures in {units.pressure}."
    )
    if not network.tanks:
        yield warning("The network has no tank, so pumping cannot move to cheaper hours.")
    if not any(junction.has_demand for junction in network.junctions):
        yield warning("No junction has a demand. Check [JUNCTIONS] and [DEMANDS].")
    if site.config.pressure.min is None and not site.config.pressure.nodes:
        yield warning("No pressure floor is set, so only a lost supply counts. Set pressure.min.")
    step_s = min(site.setup.hydraulic_step_s or 0, network.pattern_step_s, site.step_s)
    if step_s > _COARSE_STEP_S:
        yield warning(
            f"Plans are verified only every {step_s // 60} minutes, and a tank or pressure can "
            "pass its limit in between. Set network.hydraulic_step_minutes = 5."
        )


def check_prices(site: Site, now: datetime) -> Iterator[Remark]:
    """As the daemon would find them if it started now."""
    tariff, forecaster, start = site.config.tariff, Forecaster(site), site.step_start(now)
    forecaster.prices.fetch(now)
    awaited = any(meter.config.from_mqtt or meter.config.feed for meter in site.meters)
    windowed = any(charge.demand.windows for meter in site.meters for charge in meter.charges)
    week = [(start + timedelta(hours=hour), 3600) for hour in range(_WEEK_HOURS)]
    yield from map(warning, forecaster.outlook(now, week[: site.config.horizon.hours]).notes)
    prices = forecaster.outlook(now, week).prices_per_kwh[:, site.pump_columns]
    free = [pump.id for pump, column in zip(site.pumps, prices.T, strict=True) if not column.any()]
    if not site.pumps or (free and awaited):
        return
    if len(free) == len(site.pumps):
        yield problem(
            "No prices: every plan would cost nothing, so there is nothing to optimise. "
            "Under [tariff], give hourly = [24 prices per kWh], bands or file."
        )
    elif free:
        yield warning(
            f"No price for pump {', '.join(free)}, so plans will treat that pumping as free. "
            "Set one under [tariff], or in the network file's [ENERGY] section."
        )
    elif tariff.hourly == PLACEHOLDER_PRICES and not tariff.follows_series:
        yield warning("tariff.hourly is still the placeholder from `init`. Give your own prices.")
    elif np.ptp(prices, axis=0).max() < 1e-12 and not awaited and not windowed:
        yield warning(
            "The price is the same at all hours, so plans can save only by pumping more "
            "efficiently. If your tariff has cheap hours, give them under [tariff]."
        )
    else:
        yield ok(
            f"Prices run from {prices.min():.4g} to {prices.max():.4g} per kWh, "
            f"on the {site.config.site.timezone} clock."
        )


def check_solver(site: Site) -> Iterator[Remark]:
    solver, installed = site.config.solver, find_spec("gurobipy") is not None
    if solver.name == "highs" or (solver.name == "auto" and not installed):
        yield ok("The solver is HiGHS.")
    elif remark := describe_gurobi():
        yield warning(remark)
    elif installed:
        yield ok("The solver is Gurobi.")
    if solver.formulation == "piecewise":
        yield from map(ok, describe_fits(site))
    if solver.time_limit_s > site.step_s / 2:
        yield warning(
            f"solver.time_limit_s is {solver.time_limit_s:g}, over half a step, so setpoints "
            "would rest on old levels. Lower it."
        )


def check_connections(site: Site) -> Iterator[Remark]:
    config, mqtt = site.config, site.config.mqtt
    check_mapping(site)
    servers = [f"{mqtt.host}:{mqtt.port}"] if config.uses_broker else []
    servers += [config.opcua.url] if config.opcua else []
    published = "plans only" if config.control.mode == "advisory" else "setpoints"
    yield ok(
        f"In {config.control.mode} mode, the daemon will read {counted(len(site.tanks), 'level')} "
        f"from {' and '.join(servers)} and publish {published}."
    )
    yield from map(warning, filter(None, [mode_caution(site)]))
    try:
        yield from map(warning, Access.read(config.http, site.source).cautions(config.http))
        check_logins(site)
    except InputError as error:  # they may be there for the service's user alone
        yield warning(f"The daemon would not start as this user. {error}")
    if not mqtt.uses_tls and not is_loopback(mqtt.host):
        yield warning(f"Traffic to {mqtt.host} is not encrypted. If it has TLS, set mqtt.tls.")
    yield from map(warning, transport_cautions(site))
    if config.opcua:
        from milops_rt.transports.opcua.nodes import node_map, uncommanded

        yield from map(problem, uncommanded(node_map(site)).values())
