"""Settings that are valid and yet do nothing. Every command says so, and goes on."""

from collections.abc import Iterable, Iterator

from milops_rt.config.carbon import LOW_G_PER_KWH
from milops_rt.config.loading import dotted
from milops_rt.config.schema import EVERY
from milops_rt.config.section import Section
from milops_rt.config.tariffs import RateConfig
from milops_rt.network.corrections import power_warning
from milops_rt.site.meters import CARBON, SITE
from milops_rt.site.model import Site

_OF_A_SCHEDULE = (
    "speed",
    "flow",
    "max_starts_per_day",
    "min_run_minutes",
    "min_rest_minutes",
    "start_cost",
)
_OF_A_PRICE_FILE = ("date_order", "decimal_mark", "timezone", "published_at", "stamps")


def cautions(site: Site) -> tuple[str, ...]:
    """In sentences. They include where the user's own EPANET may read the network otherwise."""
    found = [power_warning(site.network), *_tariff(site), *_carbon(site), *_limits(site)]
    solver = site.config.solver
    if solver.formulation != "piecewise":
        found += _idle(["solver"], solver, ["pipe_segments"], 'the formulation is not "piecewise"')
    return tuple(filter(None, found))


def mode_caution(site: Site) -> str | None:
    """For the commands that would reach a real plant."""
    if "mode" in site.config.control.model_fields_set:
        return None
    return (
        "control.mode is not set, so the daemon commands the pumps. Set it to "
        '"advisory" for plans alone, or to "control" if that is what you want.'
    )


def _tariff(site: Site) -> Iterator[str]:
    tariff, submeters = site.config.tariff, [meter for meter in site.meters if meter.is_submeter]
    for pump, rate in tariff.pumps.items():
        yield from _rate(["tariff", "pumps", pump], rate, bool(rate.file), bool(rate.file))
    for meter in (meter for meter in site.meters if not meter.is_submeter):
        config, table = meter.config, ["tariff"] if meter.name == SITE else ["meters", meter.name]
        served = [own.config for own in (meter, *(submeters if meter.name == SITE else ()))]
        yield from _rate(table, config, bool(config.file or config.feed), config.follows_series)
        if not any(c.file or c.feed or c.generation or c.other_load or c.history for c in served):
            yield from _idle(table, config, _OF_A_PRICE_FILE, "there is no price file")
        if not any(c.peak_price_per_kw or c.demand_charges or c.energy_tiers for c in served):
            keys = ["metering_minutes", "history", *["billing_day"] * (not config.fixed_per_month)]
            yield from _idle(table, config, keys, "there is no demand charge")


def _rate(table: list[str], rate: RateConfig, has_table: bool, has_series: bool) -> Iterator[str]:
    if rate.hourly:
        yield from _idle(table, rate, ["price"], "`hourly` gives a price for every hour")
    if not has_table:
        yield from _idle(table, rate, ["column"], "there is no price file")
    if not has_series:
        reason = "it applies to prices from a file or the broker, and not to a fixed tariff"
        yield from _idle(table, rate, ["unit", "surcharge_per_kwh"], reason)


def _carbon(site: Site) -> Iterator[str]:
    config = site.config.carbon
    if not (config.file or config.feed):
        keys = ["column", "unit", *_OF_A_PRICE_FILE]
        own = (key for key in keys if key in type(config).model_fields)
        yield from _idle([CARBON], config, own, "there is no file or feed of intensities")
    if config.intensity and config.intensity < LOW_G_PER_KWH:
        yield (
            f"carbon.intensity is in g/kWh, and {config.intensity:g} is low for that. If it is in "
            f"kg/kWh, write {1000 * config.intensity:g}."
        )


def _limits(site: Site) -> Iterator[str]:
    config = site.config
    for name, pump in config.pumps.items():
        if name != EVERY and not config.pump(name).scheduled:
            reason = "the pump is left to the file's controls"
            yield from _idle(["pumps", name], pump, _OF_A_SCHEDULE, reason)
    for tank in site.tanks:
        if not tank.may_fill and tank.id in config.tanks and config.tanks[tank.id].may_fill:
            reason = "max_level keeps the tank below its top"
            yield from _idle(["tanks", tank.id], config.tanks[tank.id], ["may_fill"], reason)
        if not tank.may_empty and tank.id in config.tanks:
            reason = "min_level keeps the tank above its floor"
            yield from _idle(["tanks", tank.id], config.tanks[tank.id], ["may_empty"], reason)


def _idle(table: list[str], section: Section, keys: Iterable[str], reason: str) -> Iterator[str]:
    """For those of the keys that differ from their defaults."""
    for key in keys:
        if getattr(section, key) != type(section).model_fields[key].default:
            yield f"{dotted([*table, key])} has no effect, because {reason}."
