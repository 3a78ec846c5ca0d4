"""A variable-speed pump's head as four planes over triangles of speed and flow."""

from collections.abc import Sequence

import numpy as np

from milops_rt.arrays import Bools, Floats, Ints
from milops_rt.planning.piecewise.head_rows import Columns, HeadRows
from milops_rt.planning.piecewise.operating_points import Envelope, OperatingPoints
from milops_rt.planning.piecewise.pump_fits import PumpFit
from milops_rt.solvers.model import INF

TRIANGLES = ("low_flow", "fast", "high_flow", "slow")
_INSIDE = 0.1  # the share of each range that keeps the apex from the edge, and no triangle flat
_LEAST_SLOPE = 0.5  # of the true rise in head with speed


def four_planes(
    fit: PumpFit, speeds: tuple[float, float], speed: float, flow: float
) -> tuple[Floats, Floats]:
    """The triangles that meet at an apex near `(speed, flow)`, as functions of `(s, q, 1)`.

    Returns each triangle's three barycentric weights, which are all at least zero exactly on
    that triangle, and its plane of head. The corners are shut-off and run-out at both `speeds`.
    """
    low, high = speeds
    speed = float(np.clip(speed, low + _INSIDE * (high - low), high - _INSIDE * (high - low)))
    flow = float(np.clip(flow, _INSIDE * fit.run_out(speed), (1 - _INSIDE) * fit.run_out(speed)))
    corners = [(low, 0.0), (high, 0.0), (high, fit.run_out(high)), (low, fit.run_out(low))]
    vertices = np.array(
        [[(*corners[n], 1), (*corners[(n + 1) % 4], 1), (speed, flow, 1)] for n in range(4)]
    )
    weights = np.linalg.inv(vertices.transpose(0, 2, 1))
    heads_m = fit.head_m(vertices[..., 1], vertices[..., 0])
    # The edge at full speed is a chord, far under the curve. An apex near it would stand above
    # it, and more speed would give less head.
    chord_m = fit.head_m(np.zeros(1), high) * (1 - flow / fit.run_out(high))
    slope = fit.head_slopes(np.array(flow), np.array(speed))[1]
    heads_m[:, 2] = np.minimum(heads_m[:, 2], chord_m - _LEAST_SLOPE * slope * (high - speed))
    return weights.round(12), np.einsum("tv,tvc->tc", heads_m, weights)


class PlaneRows:
    """`s = Σ ss[i]`, `q = Σ qq[i]`, `Σ a[i] = on`, `lift = Σ d[i] ss[i] + e[i] qq[i] + f[i] a[i]`.

    Each triangle has three rows `α ss + β qq + γ a ≥ 0`. With the constant on `a`, they hold a
    triangle that is not in use at zero, and so make the box rows needless.
    """

    def __init__(self, columns: Columns, fits: Sequence[PumpFit]) -> None:
        model, elements = columns.model, columns.elements
        self._model, self._elements, self._fits = model, elements, fits
        self._links = links = elements.variable_pumps
        axes = columns.axes(links)
        self._ranges = np.reshape([elements.speed_ranges[pump] for pump in axes[1]], (-1, 2))
        self._speeds = model.add_columns("speed", *axes, upper=self._ranges[:, 1])
        self._chosen = model.add_columns("triangle", *axes, TRIANGLES, upper=1, integer=True)
        speeds = model.add_columns("triangle_speed", *axes, TRIANGLES)
        flows = model.add_columns("triangle_flow", *axes, TRIANGLES)
        for name, parts, whole in (
            ("speed_of_triangles", speeds, self._speeds),
            ("flow_of_triangles", flows, columns.flows[:, links]),
            ("one_triangle", self._chosen, columns.on[:, links]),
        ):
            rows = model.add_rows(name, *axes, lower=0, upper=0)
            model.add_terms(rows[..., None], parts)
            model.add_terms(rows, whole, -1)
        self._parts = np.stack([speeds, flows, self._chosen], axis=-1)
        self._domain = model.add_rows("triangle_side", *axes, TRIANGLES, 3)
        self._domain_terms = model.add_terms(self._domain[..., None], self._parts[:, :, :, None])
        self.lift_columns: Ints = self._parts.reshape(axes[0], len(links), 12)
        self._head = HeadRows(columns, links)
        self._law_terms = self._head.add_law(self.lift_columns)
        self._weights = np.zeros((len(links), 4, 3, 3))
        self.planes = np.zeros((len(links), 12))
        """The lift in metres is `planes · lift_columns`, less the head rows' offset."""
        self.lifts_m = np.zeros(self._speeds.shape)
        """What the planes give at each step's operating point."""
        self._usual_errors_m = np.zeros(len(links))
        self._active = np.zeros(self._chosen.shape, dtype=bool)

    def linearise(self, envelope: Envelope, speeds: Floats, flows_lps: Floats) -> None:
        """Move each pump's apex to the given point."""
        for n, fit in enumerate(self._fits):
            self._weights[n], planes = four_planes(fit, self._ranges[n], speeds[n], flows_lps[n])
            self.planes[n] = planes.ravel()
        self._model.coefficients[self._domain_terms] = self._weights
        self._model.coefficients[self._law_terms] = self.planes
        lifts_m = self._locate(speeds[None], flows_lps[None])[1][0]
        fitted_m = [fit.head_m(flows_lps[n], speeds[n]) for n, fit in enumerate(self._fits)]
        self._usual_errors_m = lifts_m - np.array(fitted_m)
        self._head.linearise(envelope, np.abs(self._usual_errors_m))

    def update(self, points: OperatingPoints, speeds: Floats, flows_lps: Floats) -> None:
        """Where a pump is off, `speeds` and `flows_lps` hold its usual point."""
        running = points.open[:, self._links]
        triangles, self.lifts_m = self._locate(speeds, flows_lps)
        self._active = triangles & running[..., None]
        errors_m = self._head.errors_m(points, -self.lifts_m)
        self._head.update(np.where(running, errors_m, self._usual_errors_m))

    def restrict(self, free: Bools) -> None:
        """In the steps that are not `free`, keep each pump's plane and let it run on."""
        model, held = self._model, ~free[:, None, None]
        kept = held & self._active
        model.lower[self._chosen], model.upper[self._chosen] = kept, kept | ~held
        model.row_lower[self._domain] = np.where(kept, -INF, 0.0)[..., None]
        model.lower[self._speeds] = self._ranges[:, 0] * kept.any(axis=2)

    def fill_start(self, values: Floats) -> None:
        values[self._chosen] = self._active

    def _locate(self, speeds: Floats, flows_lps: Floats) -> tuple[Bools, Floats]:
        """The triangle that holds each point, or comes nearest, and its plane's lift there."""
        point = np.stack([speeds, flows_lps, np.ones(speeds.shape)], axis=-1)
        depth = np.einsum("ptvc,kpc->kptv", self._weights, point).min(axis=3)
        triangles = depth.argmax(axis=2)[..., None] == np.arange(4)
        lifts_m = np.einsum("ptc,kpc->kpt", self.planes.reshape(-1, 4, 3), point)
        return triangles, (lifts_m * triangles).sum(axis=2)
