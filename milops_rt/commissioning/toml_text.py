"""A draft as a commented TOML file."""

import json
import math
import re
import textwrap
from collections.abc import Iterator, Sequence

import tomlkit

from milops_rt.commissioning.draft import (
    USUAL_HYDRAULIC_MINUTES,
    USUAL_STARTS,
    Draft,
    PumpDraft,
    has_own_tariff,
)
from milops_rt.commissioning.own_operation import Operation
from milops_rt.config.loading import apply_override, dotted
from milops_rt.config.mqtt import MqttConfig
from milops_rt.config.tariffs import PLACEHOLDER_PRICES
from milops_rt.transports.channels import tag_name

_WIDTH = 96
_DEARER_START_MINUTES = 15


def to_toml(draft: Draft, inp: str, overrides: Sequence[str] = ()) -> str:
    """`inp` is the network's path as the file should give it."""
    is_priced = any(
        re.match(r"tariff\.(price|hourly|bands|file|feed[.\w]*) *=", each) for each in overrides
    )
    sections = (
        _network(draft, inp),
        _time(draft),
        ["[tariff]"] if is_priced else _tariff(draft),
        _pumps(draft),
        _bypasses(draft),
        _tanks(draft),
        _control(draft),
        _pressure(draft),
    )
    text = "\n\n".join(filter(None, map("\n".join, sections))) + "\n"
    if not overrides:
        return text
    document = tomlkit.parse(text)
    for override in overrides:
        apply_override(document, override)
    return tomlkit.dumps(document)


def _network(draft: Draft, inp: str) -> Iterator[str]:
    units = draft.network.units
    yield _comment(
        "Written by `milops-rt init` from the simulated network. Settle each line marked EDIT, "
        "review the limits, then run `milops-rt check` on this file. "
        f"Levels are in {units.length} and pressures in {units.pressure}."
    )
    if _sets_aside(draft):
        yield _comment(
            "EDIT: the model cannot supply all of this network. `may_empty` and floors of -inf set "
            "those parts aside, so that the rest can be planned. Mend the model before you control."
        )
    yield "\n[network]"
    yield f"inp = {_quoted(inp)}"
    finer = draft.hydraulic_minutes < USUAL_HYDRAULIC_MINUTES
    yield f"hydraulic_step_minutes = {draft.hydraulic_minutes}" + finer * (
        "  # on longer steps EPANET overshoots a small tank's level"
    )
    for link, reason in draft.links.items():
        yield _comment(f"Link {link} {reason}, so the plan commands it too.")
    if draft.links:
        yield f"scheduled_links = [{', '.join(map(_quoted, draft.links))}]"


def _time(draft: Draft) -> Iterator[str]:
    yield "[site]"
    yield 'timezone = "UTC"  # EDIT: the clock of your tariff and demand, as in "Europe/London"'
    if draft.cover_hours:
        hours, own = draft.cover_hours
        yield f"cover_hours = {hours:g}  # if all pumps stop; the file's controls give {own:.1f}"
    yield "\n[horizon]"
    reason = "" if draft.step_minutes == 60 else "  # the file's prices change within the hour"
    yield f"step_minutes = {draft.step_minutes}{reason}"
    yield f"switch_minutes = {draft.switch_minutes}  # pumps switch at multiples of this"
    yield "\n[solver]"
    yield "# time_limit_s = 60  # for each plan; a replay makes one at every step"


def _tariff(draft: Draft) -> Iterator[str]:
    yield "[tariff]"
    if has_own_tariff(draft.network):
        yield _comment(
            "Each pump's prices come from the network file's [ENERGY] section. To replace them, "
            'give hourly = [24 prices per kWh] or file = "prices.csv".'
        )
        return
    yield '# EDIT: PLACEHOLDER prices. Give your own per kWh from midnight, or file = "prices.csv".'
    yield "hourly = ["
    for half in (PLACEHOLDER_PRICES[:12], PLACEHOLDER_PRICES[12:]):
        yield "    " + " ".join(f"{price:.2f}," for price in half)
    yield "]"


def _pumps(draft: Draft) -> Iterator[str]:
    yield _comment("Under the file's own controls, in the simulated day:")
    for name, pump in draft.pumps.items():
        yield f"#   {_printable(f'{name}: {pump.remark}')}"
    yield '[pumps."*"]  # for all pumps; [pumps.ID] is for one'
    yield f"max_starts_per_day = {USUAL_STARTS}  # EDIT: what your motors allow"
    yield "# speed = [0.7, 1.0]  # with a variable-speed drive"
    yield "# scheduled = false  # leaves a pump to the file's controls"
    for name, pump in draft.pumps.items():
        if lines := list(_pump(pump)):
            yield f"\n[{dotted(['pumps', name])}]"
            yield from lines


def _pump(pump: PumpDraft) -> Iterator[str]:
    if pump.left_because:
        yield f"scheduled = false  # EDIT: {_printable(pump.left_because)}"
        return
    if pump.speed:
        yield f"speed = {list(pump.speed)}  # EDIT: from the file's speeds; give the drive's"
    if pump.flow:
        yield f"flow = {list(pump.flow)}  # EDIT: the first plan runs it off its curve"
    if pump.most_starts > USUAL_STARTS:
        yield f"max_starts_per_day = {pump.most_starts}  # EDIT: the first plan needed more starts"


def _bypasses(draft: Draft) -> Iterator[str]:
    pairs = [(p, link) for link, p in draft.operation.bypasses.items() if link in draft.links]
    for n, (pump, link) in enumerate(pairs):
        links = f"[{_quoted(pump)}, {_quoted(link)}]"
        yield (
            "\n" * (n > 0)
            + f"[groups.bypass-{n + 1}]  # the pump would drive water round its bypass"
        )
        yield f"links = {links}"
        yield f"never_together = [{links}]"


def _tanks(draft: Draft) -> Iterator[str]:
    if draft.limits.tanks:
        yield "# A plan keeps each tank from min_level to max_level, and ends above final_level."
        yield "# EDIT: raise each min_level to your fire and emergency reserve."
    for n, (name, tank) in enumerate(draft.limits.tanks.items()):
        yield "\n" * (n > 0) + f"[{dotted(['tanks', name])}]  # {_tank_remark(draft.operation, n)}."
        for key in ("min_level", "max_level", "final_level"):
            if (level := getattr(tank, key)) is not None:
                yield f"{key} = {level:.10g}"
        if tank.may_fill:
            yield "may_fill = true  # EDIT: only if an altitude valve or a safe overflow allows it"
        if tank.may_empty:
            yield "may_empty = true  # EDIT: no schedule was found that holds it"


def _tank_remark(operation: Operation, n: int) -> str:
    tank, units = operation.network.tanks[n], operation.network.units

    def span(*levels_m: float) -> str:
        low, high = (round(level_m / units.length_m, 2) + 0.0 for level_m in levels_m)
        return f"{low:g} to {high:g} {units.length}"

    levels_m = operation.levels_m(n)
    remark = f"Holds {span(tank.min_level_m, tank.max_level_m)}"
    remark += f"; the file uses {span(levels_m.min(), levels_m.max())}"
    if tank.id in operation.standing_full:
        remark += f", and leaves it full for {operation.full_s(n) / 3600:.1f} h"
    return remark


def _sets_aside(draft: Draft) -> bool:
    limits = draft.limits
    return -math.inf in limits.node_floors.values() or any(
        t.may_empty for t in limits.tanks.values()
    )


def _control(draft: Draft) -> Iterator[str]:
    mqtt, network = MqttConfig.model_validate({}), draft.network
    yield "[control]"
    yield 'mode = "advisory"  # publishes plans only; "control" publishes setpoints too'
    if draft.has_quick_tank:
        yield f"start_cost_minutes = {_DEARER_START_MINUTES}  # a quick tank invites short runs"
    yield "\n[mqtt]"
    yield f'host = "{mqtt.host}"  # EDIT: your broker'
    yield f"port = {mqtt.port}"
    yield f'prefix = "{mqtt.prefix}"'
    yield '# username = "controller"'
    yield '# password_file = "mqtt-password"'
    yield "#"
    yield f"# Needs     {mqtt.prefix}/tank/ID/level for every tank, in {network.units.length}"
    yield f"# Can use   {mqtt.prefix}/demand/total in {network.units.flow}"
    yield f"#           {mqtt.prefix}/pump/ID/status and {mqtt.prefix}/pump/ID/available"
    yield f"# Publishes {mqtt.prefix}/plan and {mqtt.prefix}/status"
    links = f" and {mqtt.prefix}/link/ID/setpoint" * bool(draft.links)
    yield f"#           {mqtt.prefix}/pump/ID/setpoint{links}, in control mode"
    if network.tanks:
        yield "#\n# To read one of your own tags instead:"
        yield f"# [mqtt.topics.{_quoted(tag_name('level', network.tanks[0].id))}]"
        yield '# topic = "scada/LT101"'
        yield '# field = "value"'


def _pressure(draft: Draft) -> Iterator[str]:
    yield "[pressure]"
    yield f"min = {draft.limits.pressure_floor:g}  # at every junction with demand"
    if draft.limits.node_floors:
        yield "\n[pressure.nodes]  # these come near or below it, so each has a floor it can meet"
        for node, floor in draft.limits.node_floors.items():
            yield f"{_quoted(node)} = {floor:g}" + "  # EDIT: loses its supply" * (
                floor == -math.inf
            )


def _quoted(text: str) -> str:
    return json.dumps(text, ensure_ascii=False)


def _printable(text: str) -> str:
    return "".join(character if character.isprintable() else "?" for character in text)


def _comment(text: str) -> str:
    lines = textwrap.wrap(_printable(text), _WIDTH, break_on_hyphens=False)
    return "\n".join(f"# {line}" for line in lines)
