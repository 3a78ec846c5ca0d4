"""The rows that tie a link's fall in head to its law while it is open."""

from dataclasses import dataclass

import numpy as np

from milops_rt.arrays import Floats, Ints
from milops_rt.planning.piecewise.elements import Elements
from milops_rt.planning.piecewise.operating_points import Envelope, OperatingPoints
from milops_rt.solvers.model import Model


@dataclass(frozen=True, eq=False)
class Columns:
    """The columns that every block shares, by step."""

    model: Model
    elements: Elements
    flows: Ints
    """By link, in L/s."""
    heads: Ints
    """By node, in metres."""
    on: Ints
    """By link; meaningless for the links that cannot shut."""

    def axes(self, links: Ints) -> tuple[int, list[str]]:
        return len(self.flows), self.elements.ids(links)


class HeadRows:
    """`L (1 − on) ≤ h[start] − h[end] − law − offset ≤ U (1 − on)`.

    `L` and `U` are the least and greatest fall that the bounds on heads allow. A link that is
    always open has one equality; a one-way valve has `U = 0`, since any fall would open it. The
    offset is whatever makes the row agree with EPANET at the step's operating point.
    """

    def __init__(self, columns: Columns, links: Ints) -> None:
        model, elements = columns.model, columns.elements
        self._model, self._elements, self._links = model, elements, links
        self._gated = bool(np.isin(links, elements.gated).any())
        names = ("least_fall", "most_fall") if self._gated else ("head_loss",)
        self.rows = np.stack([model.add_rows(name, *columns.axes(links)) for name in names])
        model.add_terms(self.rows, columns.heads[:, elements.starts[links]])
        model.add_terms(self.rows, columns.heads[:, elements.ends[links]], -1)
        if self._gated:
            self._gates = model.add_terms(self.rows, columns.on[:, links], 0.0)
        self._big_m = np.zeros((2, len(links)))

    def add_law(self, columns: Ints) -> Ints:
        """Room for `−law`, in columns by step, link and piece. Returns the terms' places."""
        return self._model.add_terms(self.rows[..., None], columns, 0.0)

    def linearise(self, envelope: Envelope, spare_m: Floats | float = 0.0) -> None:
        """`spare_m` leaves room for an offset that is there even when the link is shut."""
        if self._gated:
            elements, links = self._elements, self._links
            starts, ends = elements.starts[links], elements.ends[links]
            valves = np.isin(links, np.append(elements.check_valves, elements.reducing_valves))
            self._big_m[0] = np.minimum(envelope.lowest_m[starts] - envelope.highest_m[ends], 0)
            most_m = np.maximum(envelope.highest_m[starts] - envelope.lowest_m[ends], 0)
            self._big_m[1] = most_m * ~valves
            self._big_m += np.array([[-1.0], [1.0]]) * spare_m
            self._model.coefficients[self._gates] = self._big_m[:, None]

    def errors_m(self, points: OperatingPoints, law_m: Floats) -> Floats:
        """The offsets that make the rows hold at `points`, where the law gives `law_m`."""
        drops_m = self._elements.drops_m(points.heads_m)[:, self._links]
        allowed_m = np.where(points.open[:, self._links], law_m, drops_m.clip(*self._big_m))
        return np.asarray(drops_m - allowed_m)

    def update(self, offsets_m: Floats) -> None:
        self._model.row_lower[self.rows[0]] = offsets_m + self._big_m[0]
        self._model.row_upper[self.rows[-1]] = offsets_m + self._big_m[1]
