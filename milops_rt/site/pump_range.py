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
_LEAST_FLOW = 0.02  # of the flow at run-out, where the curve has no head left
LEAST_HEAD = 0.1  # of the shut-off head
_BELOW_OWN, _ABOVE_OWN = 0.5, 1.05  # a booster's flow falls with demand, which may well halve


@dataclass(frozen=True)
class FlowRange:
    least_m3s: float = 0.0
    most_m3s: float = math.inf
    size_m3s: float = 1.0
    """The flow at run-out, against which a miss is measured. A flat curve has none worth the name,
    so it is at most twice the curve's last flow."""
    own_m3s: tuple[float, float] = (math.inf, -math.inf)
    """Where the file's own controls run the pump, unless the range was given."""


def flow_range(
    pump: Pump, given_m3s: tuple[float, float] | None, own_m3s: tuple[float, float]
) -> FlowRange:
    """As given, or else from the curve and widened to where the file's `own` controls run it."""
    if pump.head_curve:
        size = min(flow_at_m3s(pump.head_curve, 0.0), 2 * pump.head_curve[-1][0])
        least, most = _LEAST_FLOW * size, flow_at_m3s(pump.head_curve, LEAST_HEAD)
    else:  # a constant-power pump has neither a shut-off head nor a run-out
        size, least, most = 2 * max(own_m3s[1], 0.01), TRICKLE_M3S, math.inf
    if given_m3s:
        return FlowRange(*given_m3s, size)
    least = max(min(least, _BELOW_OWN * own_m3s[0]), TRICKLE_M3S)
    return FlowRange(least, max(most, _ABOVE_OWN * own_m3s[1]), size, own_m3s)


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
