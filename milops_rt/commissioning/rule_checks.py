"""Site rules that contradict each other or the demand."""

from collections.abc import Iterator
from itertools import permutations, product

from milops_rt.commissioning.findings import Remark, problem, warning
from milops_rt.config.loading import dotted
from milops_rt.control.age_watch import settled_age
from milops_rt.network.model import DAY_S
from milops_rt.site.groups import Group
from milops_rt.site.model import Site

_Volume = tuple[str, float]
"""A key, and the volume in a day that it stands for."""


def check_rules(site: Site) -> Iterator[Remark]:
    for group in site.groups:
        yield from _pumps_that_may_run(site, group)
    yield from _volumes(site)
    yield from _demand(site)
    yield from _tanks(site)
    yield from _water_ages(site)


def _key(group: Group, key: str) -> str:
    return dotted(("groups", group.name, key))


def _daily_m3(site: Site, group: Group, side: str) -> list[_Volume]:
    """Each `min` or `max` limit of the group, as a day's volume."""
    per_day = {"flow": site.network.units.flow_m3s * DAY_S, "daily_volume_m3": 1.0}
    per_day |= {"annual_volume_m3": 1 / 365} if side == "max" else {}
    limits = ((f"{side}_{key}", factor) for key, factor in per_day.items())
    return [
        (_key(group, key), limit * factor)
        for key, factor in limits
        if (limit := getattr(group.config, key)) is not None
    ]


def _pumps_that_may_run(site: Site, group: Group) -> Iterator[Remark]:
    config, pumps = group.config, [site.network.pumps[n].id for n in group.pumps]
    most = len(pumps) if config.max_running is None else config.max_running
    sets = [set(together) for together in config.allowed or () if together]
    stopping = {
        "max_running": config.max_running == 0,
        "max_power_kw": config.max_power_kw == 0,
        "allowed": config.allowed is not None and all(len(together) > most for together in sets),
    }
    needs = [key for key, least_m3 in _daily_m3(site, group, "min") if least_m3 > 0]
    stop = next((key for key, stops in stopping.items() if stops), None)
    if stop and needs and len(group.pumps) == len(group.links):
        yield problem(f"{_key(group, stop)} lets no pump run, but {needs[0]} needs one. Ease one.")
    for together in sets:
        if len(together) > most:
            yield warning(
                f"{_key(group, 'allowed')} lists {' with '.join(sorted(together))}, which "
                f"{_key(group, 'max_running')} rules out."
            )
    for pump in pumps if config.allowed is not None else ():
        if not any(pump in together for together in sets):
            yield warning(
                f"Pump {pump} is in no set of {_key(group, 'allowed')}, so it never runs."
            )


def _volumes(site: Site) -> Iterator[Remark]:
    """A least against a greatest, of one group, or of a group and one that adds pumps to it."""
    for inner, outer in [
        *zip(site.groups, site.groups, strict=True),
        *permutations(site.groups, 2),
    ]:
        pumps = {site.network.pumps[n].id for n in outer.pumps}
        if not set(inner.config.links) <= set(outer.config.links) <= {*inner.config.links, *pumps}:
            continue
        for (least, least_m3), (most, most_m3) in product(
            _daily_m3(site, inner, "min"), _daily_m3(site, outer, "max")
        ):
            if least_m3 > most_m3 * (1 + 1e-9):
                yield problem(
                    f"{least} needs {least_m3:,.0f} m³ a day, but {most} allows "
                    f"{most_m3:,.0f} m³. Ease one of them."
                )


def _demand(site: Site) -> Iterator[Remark]:
    """Where limited links are the only way in, they must pass the mean demand."""
    for side in ("max", "min"):
        limited = [group for group in site.groups if _daily_m3(site, group, side)]
        choices = [[group] for group in limited] + [limited] * (len(limited) > 1)
        found = (_against_demand(site, groups, side) for groups in choices)
        yield from dict.fromkeys(finding for findings in found for finding in findings)


def _against_demand(site: Site, groups: list[Group], side: str) -> Iterator[Remark]:
    network = site.network
    cut = {link for group in groups for link in group.config.links}
    for area in _areas(site, cut):
        crossing = {k.id: k.end in area for k in map(network.links.__getitem__, cut)
                    if (k.start in area) != (k.end in area)}  # fmt: skip
        if not crossing or not all(crossing.values()):
            continue
        feeding = [group for group in groups if crossing.keys() & set(group.config.links)]
        if sorted(link for group in feeding for link in group.config.links) != sorted(crossing):
            continue
        pick = min if side == "max" else max
        keys, volumes_m3 = zip(
            *(pick(_daily_m3(site, group, side), key=lambda each: each[1]) for group in feeding),
            strict=True,
        )
        demand_m3 = DAY_S * sum(
            demand.base_m3s * network.multiplier(demand.pattern, 0, network.period_s)
            for junction in network.junctions
            if junction.id in area
            for demand in junction.demands
        )
        limits = f"{' and '.join(keys)}: {sum(volumes_m3):,.0f} m³ a day"
        leaks = any(j.has_emitter for j in network.junctions) or any(p.leaks for p in network.pipes)
        if side == "max" and sum(volumes_m3) < demand_m3:
            yield problem(
                f"{limits} at most is less than the {demand_m3:,.0f} m³ of demand that has no "
                "other source. Supply comes first, so the limit will be broken. Raise it."
            )
        elif side == "min" and sum(volumes_m3) > demand_m3 and not leaks:
            yield problem(
                f"{limits} at least is more than the {demand_m3:,.0f} m³ of demand that it "
                "feeds, so the tanks cannot take it day after day. Lower it."
            )


def _areas(site: Site, cut: set[str]) -> list[set[str]]:
    """The parts of the network that reach no reservoir without the links in `cut`."""
    area_of = {node: {node} for node in site.network.nodes}
    for link in site.network.links.values():
        small, large = sorted((area_of[link.start], area_of[link.end]), key=len)
        if link.id not in cut and small is not large:
            large |= small
            area_of.update(dict.fromkeys(small, large))
    sources = {reservoir.id for reservoir in site.network.reservoirs}
    return [area for area in {id(a): a for a in area_of.values()}.values() if not area & sources]


def _tanks(site: Site) -> Iterator[Remark]:
    units = site.network.units
    for band in site.tanks:
        config, top = site.config.tank(band.id), band.max_level_m / units.length_m
        bottom = band.min_level_m / units.length_m
        reserve, swing = (dotted(("tanks", band.id, key)) for key in ("reserve", "min_daily_swing"))
        for window in config.reserve:
            if window.min_level > top:
                yield problem(
                    f"{reserve} asks for {window.min_level:g} {units.length} from {window.start}, "
                    f"above the top of the band at {top:g}. Lower it, or raise max_level."
                )
            if window.start == window.end or (window.start, window.end) == ("00:00", "24:00"):
                bottom = max(bottom, window.min_level)
        if (config.min_daily_swing or 0) > max(top - bottom, 0):
            yield problem(
                f"{swing} is {config.min_daily_swing:g} {units.length}, but the band and reserve "
                f"leave only {max(top - bottom, 0):g}. Lower it, or widen the band."
            )


def _water_ages(site: Site) -> Iterator[Remark]:
    """One day's plan cannot show whether a ceiling holds."""
    for tank in site.tanks:
        ceiling_h = site.config.tank(tank.id).max_age_hours
        if ceiling_h and (age_h := settled_age(site).mean_h(tank.id)) > ceiling_h:
            yield warning(
                f"{dotted(('tanks', tank.id, 'max_age_hours'))} is {ceiling_h:g}, and without the "
                f"controller that water is {age_h:.0f} h old. Run `replay --days 21` to see "
                "whether pumping can hold it, and at what cost."
            )
