"""Pressure-reducing valves."""

from collections.abc import Sequence

import numpy as np

from milops_rt.arrays import Bools, Floats, Ints
from milops_rt.network.model import Junction
from milops_rt.planning.piecewise.break_points import Law
from milops_rt.planning.piecewise.head_rows import Columns
from milops_rt.planning.piecewise.operating_points import Envelope, OperatingPoints
from milops_rt.planning.piecewise.segments import SegmentRows

_AT_SETTING_M = 0.01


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
