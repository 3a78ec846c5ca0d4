"""Worn pumps: less head at each flow, for the same power."""

import numpy as np

from milops_rt.arrays import Floats
from milops_rt.network.simulator import Simulator
from milops_rt.network.toolkit import LinkValue


def wear_pumps(simulator: Simulator, head_factors: Floats) -> Floats:
    """Scale each pump's head before a first run; return the factor on its simulated energy.

    EPANET takes power from head, so its figure falls with the head and must be scaled back. A
    power polynomial depends on flow and speed alone, and holds as it is.
    """
    project, network = simulator.project, simulator.network
    if (head_factors == 1).all():
        return head_factors
    project("closeH")  # EPANET fits its pump curves when hydraulics open
    for pump, factor in zip(network.pumps, head_factors.tolist(), strict=True):
        index = project("getlinkindex", pump.id)
        if pump.head_curve:
            as_new = int(project("getlinkvalue", index, LinkValue.HEAD_CURVE))
            flows, heads = project("getcurve", as_new)
            project("addcurve", name := f"~milops-worn-{index}")
            curve = project("getcurveindex", name)
            project("setcurve", curve, list(flows), [head * factor for head in heads], len(heads))
            project("setlinkvalue", index, LinkValue.HEAD_CURVE, curve)
        else:
            power = project("getlinkvalue", index, LinkValue.RATED_POWER)
            project("setlinkvalue", index, LinkValue.RATED_POWER, power * factor)
    project("openH")
    by_polynomial = [pump.id in simulator.setup.power_kw for pump in network.pumps]
    return np.where(by_polynomial, 1.0, 1 / head_factors)
