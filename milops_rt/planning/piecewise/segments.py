"""Links whose fall in head is a chain of straight segments: all but variable-speed pumps."""

from collections.abc import Sequence

import numpy as np

from milops_rt.arrays import Bools, Floats, Ints
from milops_rt.planning.piecewise.break_points import Law, break_points
from milops_rt.planning.piecewise.head_rows import Columns, HeadRows
from milops_rt.planning.piecewise.operating_points import Envelope, OperatingPoints
from milops_rt.solvers.model import INF

_LEAST_SLOPE = 1e-6  # metres for each L/s; keeps the flows round a loop determined
_STRAIGHT_M = 0.005


class SegmentRows:
    """`q = Σ w[i]`, `Σ b[i] = on` and `break[i] b[i] ≤ w[i] ≤ break[i+1] b[i]`.

    The law is `Σ m[i] w[i] + c[i] b[i]`. A pipe that loses next to nothing keeps one segment.
    """

    def __init__(self, columns: Columns, links: Ints, laws: Sequence[Law]) -> None:
        model, elements = columns.model, columns.elements
        self._model, self._links, self._laws = model, links, laws
        self._count = count = elements.site.config.solver.pipe_segments
        axes = columns.axes(links)
        self._flows = model.add_columns("segment_flow", *axes, count)
        self._chosen = model.add_columns("segment", *axes, count, upper=1, integer=True)
        rows = model.add_rows("flow_of_segments", *axes, lower=0, upper=0)
        model.add_terms(rows, columns.flows[:, links], -1)
        model.add_terms(rows[..., None], self._flows)
        self._gated = gated = np.isin(links, elements.gated)
        rows = model.add_rows("one_segment", *axes, lower=~gated, upper=~gated)
        model.add_terms(rows[..., None], self._chosen)
        model.add_terms(rows[:, gated], columns.on[:, links[gated]], -1)
        self._ends = np.stack(
            [model.add_rows(name, *axes, count) for name in ("segment_from", "segment_to")]
        )
        model.add_terms(self._ends, self._flows)
        self._end_terms = model.add_terms(self._ends, self._chosen, 0.0)
        self._head = HeadRows(columns, links)
        self._law_terms = self._head.add_law(self._flows), self._head.add_law(self._chosen)
        self._breaks = np.zeros((len(links), count + 1))
        self._slopes = self._intercepts = np.zeros((len(links), count))
        self._curved = np.ones(len(links), dtype=bool)
        self._active = np.zeros(self._chosen.shape, dtype=bool)

    def linearise(self, points: OperatingPoints, envelope: Envelope) -> None:
        """Move the break points to the simulated flows."""
        model, drops_m = self._model, np.zeros(self._breaks.shape)
        for n, (link, law) in enumerate(zip(self._links, self._laws, strict=True)):
            simulated = points.flows_lps[points.open[:, link], link]
            if not len(simulated):
                simulated = envelope.samples_lps[envelope.samples_lps[:, link] != 0, link]
            least, most = envelope.least_lps[link], envelope.most_lps[link]
            self._breaks[n] = break_points(law, least, most, simulated, self._count)
            drops_m[n] = law(self._breaks[n])
        self._slopes = np.maximum(np.diff(drops_m) / np.diff(self._breaks), _LEAST_SLOPE)
        self._intercepts = (drops_m[:, :-1] - self._slopes * self._breaks[:, :-1]).round(6)
        self._curved = (np.ptp(drops_m, axis=1) > _STRAIGHT_M) | self._gated
        model.coefficients[self._end_terms[0]] = -self._breaks[:, :-1]
        model.coefficients[self._end_terms[1]] = -self._breaks[:, 1:]
        model.coefficients[self._law_terms[0]] = -self._slopes
        model.coefficients[self._law_terms[1]] = -self._intercepts
        model.lower[self._flows] = np.minimum(self._breaks[:, :1], 0)
        model.upper[self._flows] = np.maximum(self._breaks[:, -1:], 0)
        self._head.linearise(envelope)

    def update(self, points: OperatingPoints) -> None:
        self._head.update(self._locate(points))

    def restrict(self, free: Bools) -> None:
        """In the steps that are not `free`, keep each link's segment and let it run on."""
        model, held = self._model, ~(free[:, None] & self._curved)[..., None]
        kept = held & self._active
        model.lower[self._chosen], model.upper[self._chosen] = kept, kept | ~held
        model.row_lower[self._ends[0]] = np.where(kept, -INF, 0.0)
        model.row_upper[self._ends[1]] = np.where(kept, INF, 0.0)

    def fill_start(self, values: Floats) -> None:
        values[self._chosen] = self._active

    def _locate(self, points: OperatingPoints) -> Floats:
        """Find each operating point's segment, and return the head rows' errors there."""
        flows = points.flows_lps[:, self._links, None]
        segment = (flows > self._breaks[:, 1:-1]).sum(axis=2, keepdims=True)
        self._active = (segment == np.arange(self._count)) & points.open[:, self._links, None]
        law_m = (self._active * (self._slopes * flows + self._intercepts)).sum(axis=2)
        return self._head.errors_m(points, law_m)
