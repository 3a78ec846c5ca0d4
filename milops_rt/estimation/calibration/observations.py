"""A plant's readings as a table."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from milops_rt.arrays import Floats
from milops_rt.network.model import Network, Valve

SETTING = "valve_setting"
"""A signal that no meter sends: what the controller commanded, in the file's units."""
_LEAST = 1e-6  # a setting of 0 would mean a closed valve
Key = tuple[str, str]
"""A signal, named as telemetry names it, and the ID or zone that it is about."""


@dataclass(frozen=True, eq=False)
class Observations:
    """Rows may be up to an hour apart, and five minutes is enough.

    The signals are `level`, `pressure` and `reservoir_head` in m; `demand`, `pump_flow` and
    `link_flow` in m³/s; `pump_power` in kW; `pump_speed`; and `pump_status` and `link_status`.
    `valve_setting` is a regulated valve's command, in the file's units.
    A level is that of its row's moment. Any other value may describe the minutes on either side.
    """

    times_s: Floats
    """Unix time, rising."""
    values: Mapping[Key, Floats]
    """NaN where there is no reading."""


def working_settings(network: Network, valve: Valve, readings: Callable[[Key], Floats]) -> Floats:
    """As commanded, else the flow or pressure that the valve holds, else NaN."""
    if valve.kind == "FCV":
        held = readings(("link_flow", valve.id)) / network.units.flow_m3s
    else:
        inlet_m, outlet_m = (readings(("pressure", node)) for node in (valve.start, valve.end))
        held_m = {"PRV": outlet_m, "PSV": inlet_m}.get(valve.kind, np.full(len(inlet_m), np.nan))
        held = held_m / network.units.pressure_m
    commanded = readings((SETTING, valve.id))
    settings = np.where(commanded > 0, commanded, held)
    return np.where(settings >= 0, np.maximum(settings, _LEAST), np.nan)
