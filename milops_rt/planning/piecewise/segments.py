"""Links whose fall in head is a chain of straight segments: all but variable-speed pumps."""

from collections.abc import Callable, Sequence

import numpy as np

from milops_rt.arrays import Bools, Floats, Ints
from milops_rt.network.model import Junction
from milops_rt.planning.piecewise.head_rows import Columns, HeadRows
from milops_rt.planning.piecewise.operating_points import Envelope, OperatingPoints
from milops_rt.solvers.model import INF

Law = Callable[[Floats], Floats]
"""A link's fall in head, in metres, at flows in L/s."""

_GRID = 25
_MOST_SIMULATED = 24
_GRID_WEIGHT = 0.02
_AT_SETTING_M = 0.01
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


class ReducingValveRows(SegmentRows):
    """A check valve that may lose more than its law when its outlet has reached the setting.

    `on ⇒ h[end] ≤ setting`, `reached ⇒ h[end] ≥ setting`, and `reached` lifts the limit on the
    fall in head. So `on` alone is fully open, both are active, and `reached` alone or neither
    is shut.
    """

    def __init__(self, columns: Columns, links: Ints, laws: Sequence[Law]) -> None:
        super().__init__(columns, links, laws)
        model, elements, axes = columns.model, columns.elements, columns.axes(links)
        self._elements, network = elements, elements.site.network
        settings_m = []
        for valve in (elements.links[n] for n in links):
            outlet = network.nodes[valve.end]
            assert isinstance(outlet, Junction)  # EPANET refuses any other
            settings_m.append(outlet.elevation_m + valve.initial_state * network.units.pressure_m)
        self._settings_m = np.array(settings_m)
        self._reached = model.add_columns("setting_reached", *axes, upper=1, integer=True)
        self._at_most = model.add_rows("outlet_at_most_setting", *axes)
        self._at_least = model.add_rows("outlet_at_least_setting", *axes)
        outlets = columns.heads[:, elements.ends[links]]
        model.add_terms([self._at_most, self._at_least], outlets)
        self._big_m_terms = model.add_terms(
            [self._at_most, self._at_least, self._head.rows[1]],
            [columns.on[:, links], self._reached, self._reached],
            0.0,
        )
        self._big_m = np.zeros((3, len(links)))
        self._was_reached = np.zeros(self._reached.shape, dtype=bool)

    def linearise(self, points: OperatingPoints, envelope: Envelope) -> None:
        super().linearise(points, envelope)
        starts, ends = self._elements.starts[self._links], self._elements.ends[self._links]
        self._big_m[0] = np.maximum(envelope.highest_m[ends] - self._settings_m, 0)
        self._big_m[1] = np.minimum(envelope.lowest_m[ends] - self._settings_m, 0)
        self._big_m[2] = np.minimum(envelope.lowest_m[ends] - envelope.highest_m[starts], 0)
        self._model.coefficients[self._big_m_terms] = self._big_m[:, None]

    def update(self, points: OperatingPoints) -> None:
        """Each step's setting moves as far as it takes to agree with EPANET's outlet head."""
        errors_m, is_open = self._locate(points), points.open[:, self._links]
        outlets_m = points.heads_m[:, self._elements.ends[self._links]]
        at_setting = outlets_m > self._settings_m - _AT_SETTING_M
        self._was_reached = reached = at_setting & (errors_m > 0)
        settings_m = np.where(is_open, np.maximum(self._settings_m, outlets_m), self._settings_m)
        settings_m = np.where(reached, np.minimum(settings_m, outlets_m), settings_m)
        self._head.update(np.where(reached, 0.0, errors_m))
        self._model.row_upper[self._at_most] = settings_m + self._big_m[0]
        self._model.row_lower[self._at_least] = settings_m + self._big_m[1]

    def restrict(self, free: Bools) -> None:
        super().restrict(free)
        self._model.lower[self._reached] = self._was_reached & ~free[:, None]
        self._model.upper[self._reached] = self._was_reached | free[:, None]

    def fill_start(self, values: Floats) -> None:
        super().fill_start(values)
        values[self._reached] = self._was_reached


def break_points(law: Law, least: float, most: float, simulated: Floats, segments: int) -> Floats:
    """The `segments + 1` flows whose chords have the least squared error.

    The error counts mainly at the simulated flows, and a little over the whole range.
    """
    grid = np.linspace(least, most, _GRID)
    simulated = np.sort(simulated.clip(least, most))
    simulated = simulated[:: len(simulated) // (2 * _MOST_SIMULATED) + 1]
    fineness = (most - least) / 200
    snapped = least + fineness * np.round((simulated - least) / fineness)
    flows = np.unique(np.append(grid, snapped).round(9))
    at = np.append(grid, simulated)
    weights = np.full(len(at), 1 / max(len(simulated), 1))
    weights[:_GRID] = _GRID_WEIGHT / _GRID
    errors = _chord_errors(flows, law(flows), at, law(at), weights)
    totals, previous = errors[0], []
    for _ in range(segments - 1):
        through = totals[:, None] + errors
        previous.append(through.argmin(axis=0))
        totals = through.min(axis=0)
    chosen = [len(flows) - 1]
    for before in reversed(previous):
        chosen.append(int(before[chosen[-1]]))
    points: Floats = flows[[0, *reversed(chosen)]]
    points[[0, -1]] = least, most
    return points


def _chord_errors(
    flows: Floats, drops: Floats, at: Floats, exact: Floats, weights: Floats
) -> Floats:
    """By left and right end; infinite unless the left is the lesser."""
    widths = flows[None] - flows[:, None]
    slopes = (drops[None] - drops[:, None]) / np.where(widths > 0, widths, 1.0)
    chords = drops[:, None, None] + slopes[..., None] * (at - flows[:, None, None])
    inside = (flows[:, None, None] <= at) & (at <= flows[None, :, None])
    return np.where(widths > 0, (inside * (chords - exact) ** 2) @ weights, np.inf)
