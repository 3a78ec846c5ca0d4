"""A pump's head and power as polynomials in flow and speed, fitted to EPANET's curves."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from milops_rt.arrays import Floats
from milops_rt.network.model import Curve, Pump
from milops_rt.planning.piecewise.elements import LITRES
from milops_rt.site.model import Site

_KW_PER_LPS_M = 0.009802  # EPANET's weight of water
_SAMPLES = 41


@dataclass(frozen=True)
class PumpFit:
    """Flows are in L/s. Errors are the worst over the curve at nominal speed."""

    head: tuple[float, float, float]
    """`H = A q² + B q s + C s²`."""
    power: tuple[float, ...]
    """`P = a0 s³ + a1 q s² + a2 q² s + a3 q³`."""
    head_error_m: float
    power_error_kw: float | None
    """None if the polynomial was given."""

    def head_m(self, flow: Floats, speed: Floats | float) -> Floats:
        a, b, c = self.head
        return a * flow**2 + b * flow * speed + c * speed**2

    def speed(self, flow: Floats, head_m: Floats) -> Floats:
        """The speed at which the pump gives this head at this flow."""
        a, b, c = self.head
        root = np.sqrt(np.maximum((b * flow) ** 2 - 4 * c * (a * flow**2 - head_m), 0.0))
        return np.asarray((root - b * flow) / (2 * c))

    def run_out(self, speed: float) -> float:
        """The flow at which the head falls to zero."""
        a, b, c = self.head
        return speed * 2 * c / (math.sqrt(b**2 - 4 * a * c) - b)

    def power_kw(self, flow: Floats, speed: Floats) -> Floats:
        return np.asarray(sum(a * flow**k * speed ** (3 - k) for k, a in enumerate(self.power)))

    def power_slopes(self, flow: Floats, speed: Floats) -> tuple[Floats, Floats]:
        """`∂P/∂q` and `∂P/∂s`."""
        a0, a1, a2, a3 = self.power
        return (
            a1 * speed**2 + 2 * a2 * flow * speed + 3 * a3 * flow**2,
            3 * a0 * speed**2 + 2 * a1 * flow * speed + a2 * flow**2,
        )

    def head_slopes(self, flow: Floats, speed: Floats) -> tuple[Floats, Floats]:
        """`∂H/∂q` and `∂H/∂s`."""
        a, b, c = self.head
        return 2 * a * flow + b * speed, np.maximum(b * flow + 2 * c * speed, 0.1 * c * speed)


def fit_pump(site: Site, pump: Pump) -> PumpFit:
    """Least squares from shut-off to the end of the file's curve."""
    flows, heads_m = _head_samples(pump.head_curve)
    a, b, c = _falling_quadratic(flows, heads_m)
    head_error_m = float(np.abs(np.polyval([a, b, c], flows) - heads_m).max())
    if given := site.setup.power_kw.get(pump.id):
        power = tuple(value / LITRES**k for k, value in enumerate(given))
        return PumpFit((a, b, c), power, head_error_m, None)
    # EPANET's power falls to zero at both ends of the curve, where no pump should run.
    inner = slice(_SAMPLES // 10, -_SAMPLES // 10)
    flows, heads_m = flows[inner], heads_m[inner]
    curve_flows, curve_efficiencies = np.transpose(pump.efficiency_curve)
    efficiencies = np.interp(flows, LITRES * curve_flows, curve_efficiencies).clip(0.01, 1)
    power_kw = _KW_PER_LPS_M * site.network.specific_gravity * flows * heads_m / efficiencies
    cubic = np.polyfit(flows, power_kw, 3)
    power_error_kw = float(np.abs(np.polyval(cubic, flows) - power_kw).max())
    return PumpFit((a, b, c), tuple(cubic[::-1].tolist()), head_error_m, power_error_kw)


def describe_fits(site: Site) -> list[str]:
    """A sentence for each pump with a head curve, in the file's units."""
    units, sentences = site.network.units, []
    for pump in site.network.pumps:
        if pump.head_curve:
            fit = fit_pump(site, pump)
            power = "power is as configured"
            if fit.power_error_kw is not None:
                power = f"the power polynomial within {fit.power_error_kw:.2f} kW"
            sentences.append(
                f"Pump {pump.id}: the head polynomial is within "
                f"{fit.head_error_m / units.length_m:.2f} {units.length} of EPANET's curve; "
                f"{power}."
            )
    return sentences


def _head_samples(curve: Curve) -> tuple[Floats, Floats]:
    """EPANET reads one point, or three from zero flow, as a power law; others as straight lines."""
    points = [(LITRES * flow_m3s, head_m) for flow_m3s, head_m in curve]
    if len(points) == 1:
        flow, head_m = points[0]
        points = [(0.0, 1.33334 * head_m), (flow, head_m), (2 * flow, 0.0)]
    if len(points) == 3 and points[0][0] == 0:
        (_, shut_off_m), (flow_1, head_1), (flow_2, head_2) = points
        exponent = math.log((shut_off_m - head_2) / (shut_off_m - head_1), flow_2 / flow_1)
        flows = np.linspace(0, flow_2, _SAMPLES)
        return flows, shut_off_m - (shut_off_m - head_1) * (flows / flow_1) ** exponent
    flows = np.linspace(points[0][0], points[-1][0], _SAMPLES)
    return flows, np.interp(flows, *np.transpose(points))


def _falling_quadratic(flows: Floats, heads_m: Floats) -> tuple[float, float, float]:
    """`A ≤ 0` and `B ≤ 0`, so that each head has one flow."""

    def fit(used: ArrayLike) -> Floats:
        scales = flows[-1] ** np.array([2, 1, 0])
        terms = np.vander(flows, 3) / scales * used
        return np.asarray(np.linalg.lstsq(terms, heads_m)[0] / scales * used)

    a, b, c = fit([1, 1, 1])
    if a > 0 or b > 0:
        a, b, c = fit([a <= 0, a > 0, 1])
    return float(a), float(b), float(c)
