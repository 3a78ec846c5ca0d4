"""The flows at which a pump may run. All are at nominal speed, so a flow counts over its speed."""

import math
from dataclasses import dataclass

import numpy as np

from milops_rt.arrays import Floats
from milops_rt.network.model import DAY_S, Curve, Network, Pump
from milops_rt.network.outcome import Period, Setup, State
from milops_rt.network.simulator import Simulator

TRICKLE_M3S = 1e-5
"""A pump that gives less delivers nothing."""
_LEAST_FLOW = 0.05  # of the flow at run-out, where the curve has no head left
_LEAST_HEAD = 0.1  # of the shut-off head
_WEAR = 0.05  # of the shut-off head: what a pump or its system may differ from the model by
_BELOW_OWN, _ABOVE_OWN = 0.5, 1.05  # a booster's flow falls with demand, which may well halve
_MOST_MARGIN = 0.25  # of the range, at each end


@dataclass(frozen=True)
class FlowRange:
    least_m3s: float = 0.0
    most_m3s: float = math.inf
    margins_m3s: tuple[float, float] = (0.0, 0.0)
    """How far a controller in closed loop keeps above the least, and below the most."""
    size_m3s: float = 1.0
    """The flow at run-out, against which a miss is measured."""


def flow_range(
    pump: Pump, given_m3s: tuple[float, float] | None, own_m3s: tuple[float, float]
) -> FlowRange:
    """As given, or else from the curve and widened to where the file's `own` controls run it."""
    own_least, own_most = own_m3s
    if pump.head_curve:
        size = flow_at_m3s(pump.head_curve, 0.0)
        least, most = _LEAST_FLOW * size, flow_at_m3s(pump.head_curve, _LEAST_HEAD)
        safe = [flow_at_m3s(pump.head_curve, head) for head in (1 - _WEAR, _LEAST_HEAD + _WEAR)]
    else:  # a constant-power pump has neither a shut-off head nor a run-out
        size, least, most, safe = 2 * max(own_most, 0.01), TRICKLE_M3S, math.inf, [0.0, math.inf]
    least, most = given_m3s or (
        max(min(least, _BELOW_OWN * own_least), TRICKLE_M3S),
        max(most, _ABOVE_OWN * own_most),
    )
    if given_m3s:
        safe = [max(safe[0], least + _WEAR * size), min(safe[1], most - _WEAR * size)]
    else:
        safe = [min(safe[0], own_least), max(safe[1], own_most)]
    margins = [safe[0] - least if least else 0.0, most - safe[1] if most < math.inf else 0.0]
    low, high = np.clip(margins, 0, _MOST_MARGIN * (most - least)).tolist()
    return FlowRange(least, most, (low, high), size)


def flow_at_m3s(curve: Curve, share: float) -> float:
    """Where the head is this share of the curve's highest, as EPANET draws and extends it."""
    if len(curve) == 1:
        return 2 * curve[0][0] * math.sqrt(1 - share)
    flows, heads = np.transpose(curve)
    if len(curve) == 3 and flows[0] == 0:
        falls = heads[0] - heads
        exponent = math.log(falls[2] / falls[1], flows[2] / flows[1])
        return float(flows[1] * ((1 - share) * heads[0] / falls[1]) ** (1 / exponent))
    beyond = max(heads[-1] - share * heads[0], 0) * np.diff(flows)[-1] / -np.diff(heads)[-1]
    return float(np.interp(-share * heads[0], -heads, flows) + beyond)


def own_flows_m3s(network: Network) -> Floats:
    """By pump: the least and the most that it delivers in a day of the file's own controls.

    They are ∞ and −∞ for one that never does. An hour at closed head shows nothing.
    """
    hours = [Period(start_s, 3600) for start_s in range(0, DAY_S, 3600)]
    start = State(np.array([tank.initial_level_m for tank in network.tanks]))
    outcome = Simulator(network, Setup()).run(hours, np.zeros((len(hours), 0)), start)
    sound = ~(outcome.failed | outcome.unbalanced)[:, None]
    sound = sound & (outcome.least_flows_m3s > TRICKLE_M3S)
    return np.column_stack(
        [
            outcome.least_flows_m3s.min(axis=0, where=sound, initial=np.inf),
            outcome.most_flows_m3s.max(axis=0, where=sound, initial=-np.inf),
        ]
    )
