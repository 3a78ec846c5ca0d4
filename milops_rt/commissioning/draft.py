"""The settings that `init` proposes, each with its reason. Values are in the file's units."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

from milops_rt.commissioning.own_operation import Operation
from milops_rt.network.model import Network, Pump, Tank
from milops_rt.planning.plan import Breach
from milops_rt.site.model import CUT_OFF_M

PLACEHOLDER_PRICES = (0.08,) * 7 + (0.12,) * 9 + (0.2,) * 4 + (0.12,) * 4

_USUAL_FLOOR_M = 20.0
_PRESSURE_ALLOWANCE_M = 2.0  # a plan takes tanks lower than the file's controls do
_CLOSE_M = 0.02
_RESERVE = 0.2  # shares of a tank's height
_HEADROOM = 0.02
_ALLOWANCE = 0.05
_FULLEST_END = 0.85
_QUICK_SWING = 0.4  # the share of its band that a tank may cross in a step


@dataclass(frozen=True)
class TankDraft:
    min_level: float | None
    max_level: float | None
    final_level: float
    may_fill: bool
    remark: str


@dataclass(frozen=True)
class PumpDraft:
    speed: tuple[float, float] | None
    remark: str


@dataclass(frozen=True)
class Draft:
    network: Network
    step_minutes: int
    links: Mapping[str, str]
    """The scheduled links, each with the reason."""
    pumps: Mapping[str, PumpDraft]
    tanks: Mapping[str, TankDraft]
    pressure_floor: float
    node_floors: Mapping[str, float]
    eased: tuple[str, ...] = ()
    """The limits that were eased to what the trial plan reached."""


def propose(operation: Operation) -> Draft:
    network, unit_m = operation.network, operation.network.units.pressure_m
    links = {
        link: f"opens and closes on the level of tank {tank}"
        for link, tank in operation.tank_inlets.items()
    } | {link: f"switches with pump {pump}" for link, pump in operation.pump_followers.items()}
    floor = _down(_USUAL_FLOOR_M / unit_m, _pressure_decimals(network))
    tanks = {tank.id: _tank(operation, n) for n, tank in enumerate(network.tanks)}
    return Draft(
        network,
        step_minutes=30 if _has_quick_tank(operation) else 60,
        links=links,
        pumps={pump.id: _pump(operation, n) for n, pump in enumerate(network.pumps)},
        tanks=tanks,
        pressure_floor=floor,
        node_floors={
            node: own
            for node, lowest_m in operation.lowest_pressures_m.items()
            if CUT_OFF_M < lowest_m < math.inf and (own := _node_floor(network, lowest_m)) < floor
        },
    )


def ease(draft: Draft, breaches: Iterable[Breach]) -> Draft:
    """Move the proposed limits that a plan breaches to what it reached.

    An empty or overflowing tank and a lost supply are the network's limits, and stay.
    """
    network, tanks, floors = draft.network, dict(draft.tanks), dict(draft.node_floors)
    heights_m = {tank.id: tank.height_m for tank in network.tanks}
    eased = list(draft.eased)
    for breach in breaches:
        name = breach.subject
        if breach.kind == "pressure" and breach.value > 0:
            floors[name] = _node_floor(network, breach.value)
            eased.append(f"the floor of node {name}")
        elif breach.kind == "high":
            tanks[name] = replace(tanks[name], max_level=None)
            eased.append(f"max_level of tank {name}")
        elif breach.kind in ("low", "final"):
            level_m = max(breach.value - _HEADROOM * heights_m[name], 0.0)
            level = _down(level_m / network.units.length_m)
            if breach.kind == "low":
                tanks[name] = replace(tanks[name], min_level=level)
                eased.append(f"min_level of tank {name}")
            else:
                tanks[name] = replace(tanks[name], final_level=level)
                eased.append(f"final_level of tank {name}")
    return replace(draft, tanks=tanks, node_floors=floors, eased=tuple(eased))


def has_own_tariff(network: Network) -> bool:
    """The file's `[ENERGY]` prices change through the day. One flat price is seldom a real one."""
    return any(
        pump.price_per_kwh and len(set(network.patterns[pump.price_pattern])) > 1
        for pump in network.pumps
        if pump.price_pattern
    )


def _tank(operation: Operation, n: int) -> TankDraft:
    network = operation.network
    tank, unit_m, levels_m = network.tanks[n], network.units.length_m, operation.levels_m(n)
    lowest_m, highest_m = float(levels_m.min()), float(levels_m.max())
    low, high = (_down(level_m / unit_m) for level_m in _band_m(tank, lowest_m, highest_m))
    final = max(_down(_final_m(tank, float(levels_m[-1])) / unit_m), low)
    may_fill = operation.stands_full(n)
    remark = f"Holds {_span(tank.min_level_m, tank.max_level_m, network)}"
    if not operation.all_pumps_on:
        remark += f"; the file uses {_span(lowest_m, highest_m, network)}"
    if may_fill:
        remark += f", and leaves it full for {operation.full_s(n) / 3600:.1f} h"
    return TankDraft(
        min_level=low if low * unit_m > tank.min_level_m else None,
        max_level=high if not may_fill and tank.initial_level_m < high * unit_m else None,
        final_level=final,
        may_fill=may_fill,
        remark=f"{remark}.",
    )


def _band_m(tank: Tank, lowest_m: float, highest_m: float) -> tuple[float, float]:
    """Wide enough for the levels that the file uses, unless those touch the tank's limits."""
    low_m = min(tank.min_level_m + _RESERVE * tank.height_m, lowest_m - _ALLOWANCE * tank.height_m)
    if low_m <= tank.min_level_m:
        low_m = (tank.min_level_m + lowest_m) / 2
    high_m = tank.max_level_m - _HEADROOM * tank.height_m
    if high_m - _CLOSE_M < highest_m < tank.max_level_m - _CLOSE_M:
        high_m = (highest_m + tank.max_level_m) / 2
    return low_m, high_m


def _final_m(tank: Tank, last_m: float) -> float:
    """Whole steps of pumping cannot match the file's last level, or land just under the top."""
    fullest_m = tank.min_level_m + _FULLEST_END * tank.height_m
    return min(tank.initial_level_m, last_m - _ALLOWANCE * tank.height_m, fullest_m)


def _pump(operation: Operation, n: int) -> PumpDraft:
    network = operation.network
    pump: Pump = network.pumps[n]
    speeds = operation.speeds(n).round(3).tolist()
    speed = (min(*speeds, 1.0), min(max(*speeds, 1.0), 3.0)) if set(speeds) - {1.0} else None
    hours = float(operation.outcome.running_s[:, n].sum()) / 3600
    remark = f"runs {hours:.1f} h" if speeds else "never runs (a standby?)"
    if operation.all_pumps_on:
        remark = f"from {pump.start} to {pump.end}"
    if any(control.link == pump.id and control.node is None for control in network.controls):
        remark += ", by the clock; a plan may run it at any hour"
    return PumpDraft(speed, remark)


def _has_quick_tank(operation: Operation) -> bool:
    return not operation.all_pumps_on and any(
        operation.hourly_swing_m(n) > _QUICK_SWING * (1 - _RESERVE) * tank.height_m
        for n, tank in enumerate(operation.network.tanks)
        if not operation.stands_full(n)
    )


def _node_floor(network: Network, lowest_m: float) -> float:
    floor_m = lowest_m - _PRESSURE_ALLOWANCE_M
    return _down(floor_m / network.units.pressure_m, _pressure_decimals(network))


def _pressure_decimals(network: Network) -> int:
    return 1 if network.units.pressure == "bar" else 0


def _span(low_m: float, high_m: float, network: Network) -> str:
    low, high = (round(level_m / network.units.length_m, 2) for level_m in (low_m, high_m))
    return f"{low:g} to {high:g} {network.units.length}"


def _down(value: float, decimals: int = 2) -> float:
    return float(math.floor(round(value * 10**decimals, 6)) / 10**decimals)
