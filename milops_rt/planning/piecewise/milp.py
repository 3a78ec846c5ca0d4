"""The piecewise MILP.

The structure is laid down once. `linearise` writes the matrix: break points, planes and big-M
values. `update` and `restrict` write right-hand sides, bounds and costs.
"""

import numpy as np

from milops_rt.arrays import Bools, Floats, Ints
from milops_rt.network.head_loss import head_loss_m
from milops_rt.network.model import Junction, Pump
from milops_rt.planning.blocks.switching import SwitchingRows, needs_switching_rows
from milops_rt.planning.objective import DAY_COST
from milops_rt.planning.piecewise.elements import LITRES, Elements
from milops_rt.planning.piecewise.equal_pumps import SymmetryRows
from milops_rt.planning.piecewise.gauges import GaugeRows
from milops_rt.planning.piecewise.head_rows import Columns
from milops_rt.planning.piecewise.operating_points import Envelope, OperatingPoints
from milops_rt.planning.piecewise.pump_fits import fit_pump
from milops_rt.planning.piecewise.pumping import PumpingRows
from milops_rt.planning.piecewise.segments import Law, ReducingValveRows, SegmentRows
from milops_rt.planning.piecewise.storage import TankRows, add_inflows
from milops_rt.planning.search import Search
from milops_rt.site.model import CUT_OFF_M
from milops_rt.solvers.model import Model


class PiecewiseMilp:
    def __init__(self, elements: Elements, lateness: float) -> None:
        self.model = model = Model()
        self._elements, site = elements, elements.site
        links = [link for link in elements.links if isinstance(link, Pump)]
        self._fits = {pump.id: fit_pump(site, pump) for pump in links}
        self._columns = columns = self._flows_heads_and_statuses()
        self._demands = model.add_rows(
            "node_balance", site.step_count, [junction.id for junction in site.network.junctions]
        )
        add_inflows(columns, self._demands, elements.junctions)
        self._tanks = TankRows(columns, lateness)
        self._segments = self._links_in_segments()
        self._pumping = PumpingRows(columns, self._fits)
        self._floors = self._pressure_floors()
        self._gauges = GaugeRows(columns, self._tanks.levels)
        self._commanded = columns.on[:, elements.commanded]
        self._symmetry = SymmetryRows(model, site, self._commanded)
        self._switching = [
            SwitchingRows(model, pump, n, self._commanded[:, n], site.step_s)
            for n, pump in enumerate(site.pumps)
            if needs_switching_rows(pump)
        ]

    def _flows_heads_and_statuses(self) -> Columns:
        model, elements, steps = self.model, self._elements, self._elements.site.step_count
        flows = model.add_columns("flow", steps, [link.id for link in elements.links])
        heads = model.add_columns("head", steps, elements.node_ids)
        on = np.full(flows.shape, -1)
        on[:, elements.gated] = model.add_columns(
            "on", steps, elements.ids(elements.gated), upper=1, integer=True
        )
        return Columns(model, elements, flows, heads, on)

    def _links_in_segments(self) -> list[SegmentRows]:
        elements = self._elements
        return [
            block(self._columns, links, [self._law(n) for n in links.tolist()])
            for block, links in (
                (SegmentRows, elements.pipes),
                (SegmentRows, elements.check_valves),
                (SegmentRows, elements.scheduled_links),
                (SegmentRows, elements.fixed_pumps),
                (ReducingValveRows, elements.reducing_valves),
            )
            if len(links)
        ]

    def _law(self, index: int) -> Law:
        link, site = self._elements.links[index], self._elements.site
        if fit := self._fits.get(link.id):
            return lambda flows: -fit.head_m(flows, self._elements.speed_ranges[link.id][1])
        throttled = link.id not in site.links
        return lambda flows: head_loss_m(site.network, link, flows / LITRES, throttled=throttled)

    def _pressure_floors(self) -> Ints:
        """`head + shortfall[k] ≥ elevation + floor`, where a floor is configured."""
        model, site = self.model, self._elements.site
        self._floored = np.flatnonzero(site.floors_m > CUT_OFF_M)
        ids = [site.setup.watched_nodes[n] for n in self._floored]
        self._floored_nodes = [self._elements.node_index[node] for node in ids]
        rows = model.add_rows("pressure_floor", site.step_count, ids)
        self._short = model.add_columns("pressure_short", site.step_count * bool(ids))
        if ids:
            model.add_terms(rows, self._columns.heads[:, self._floored_nodes])
            model.add_terms(rows, self._short[:, None])
        return rows

    def linearise(self, points: OperatingPoints, envelope: Envelope) -> None:
        model, columns = self.model, self._columns
        model.lower[columns.flows] = envelope.least_lps
        model.upper[columns.flows] = envelope.most_lps
        model.lower[columns.heads] = envelope.lowest_m
        model.upper[columns.heads] = envelope.highest_m
        for block in self._segments:
            block.linearise(points, envelope)
        self._pumping.linearise(points, envelope)

    def update(
        self, search: Search, points: OperatingPoints, back_off_m: Floats | float = 0.0
    ) -> None:
        """Pose the search's problem, in such a way that `points` satisfies the hydraulic rows."""
        model, elements = self.model, self._elements
        demands = elements.inflows(points.flows_lps)[:, elements.junctions]
        model.row_lower[self._demands] = model.row_upper[self._demands] = demands
        sources = self._columns.heads[:, elements.reservoirs]
        model.lower[sources] = model.upper[sources] = points.heads_m[:, elements.reservoirs]
        model.row_lower[self._floors] = self._least_heads_m(search, points)
        model.cost[self._short] = DAY_COST * search.objective.shortfall_prices[: len(self._short)]
        self._tanks.update(search, points, back_off_m)
        for block in self._segments:
            block.update(points)
        self._pumping.update(search, points)
        self._gauges.update(search, points, self._pumping.usual_tangent, back_off_m)
        self._symmetry.update(search)
        for switching in self._switching:
            switching.update(search)

    def restrict(
        self, search: Search, points: OperatingPoints, free: Bools, reach: Floats | float
    ) -> None:
        """Hold the binaries of `points` outside the `free` steps, and pump flows within `reach`."""
        model, elements = self.model, self._elements
        forced = np.full(points.open.shape, np.nan)
        forced[:, elements.pumps] = 1.0
        # A step that cannot be supplied as it is forced is modelled as if it were not.
        forced[:, elements.commanded] = np.where(points.supplied[:, None], search.forced, np.nan)
        statuses = np.where(free[:, None], forced, points.open)[:, elements.gated]
        on = self._columns.on[:, elements.gated]
        model.lower[on], model.upper[on] = statuses == 1, statuses != 0
        for block in self._segments:
            block.restrict(free)
        self._pumping.restrict(free, reach)

    def start(self, points: OperatingPoints) -> Floats:
        """The binaries of `points`; the solver completes the rest."""
        values, gated = np.full(self.model.column_count, np.nan), self._elements.gated
        values[self._columns.on[:, gated]] = points.open[:, gated]
        for block in self._segments:
            block.fill_start(values)
        self._pumping.planes.fill_start(values)
        return values

    def commands(self, values: Floats) -> Floats:
        elements, flows = self._elements, self.flows_lps(values)
        settings = np.ones(flows.shape)
        settings[:, elements.pumps] = self._pumping.speeds(flows, values[self._columns.heads])
        return np.where(values[self._commanded] > 0.5, settings[:, elements.commanded], 0.0)

    def flows_lps(self, values: Floats) -> Floats:
        return values[self._columns.flows]

    def levels_m(self, values: Floats) -> Floats:
        return values[self._tanks.levels]

    def water_values(self, search: Search, row_duals: Floats) -> Floats:
        """By step and tank: what one more metre at the step's end would save."""
        return self._tanks.duals_per_metre(search, row_duals) / DAY_COST

    def _least_heads_m(self, search: Search, points: OperatingPoints) -> Floats:
        """Allows for how far the pressure dips below the operating point's within each step."""
        nodes = list(self._elements.site.network.nodes.values())
        junctions = [nodes[n] for n in self._floored_nodes]
        elevations_m = [node.elevation_m for node in junctions if isinstance(node, Junction)]
        lowest_m = points.candidate.outcome.lowest_pressures_m[:, self._floored]
        zero_pressure_m = np.where(
            points.supplied[:, None],
            points.heads_m[:, self._floored_nodes] - lowest_m,
            elevations_m,
        )
        return np.asarray(zero_pressure_m + search.site.floors_m[self._floored])
