"""What pumps cost: the power tangent at each step, and the flows over which it is trusted."""

import numpy as np

from milops_rt.arrays import Bools, Floats
from milops_rt.limits.weights import SUPPLY
from milops_rt.network.model import Pump
from milops_rt.planning.objective import DAY_COST
from milops_rt.planning.piecewise.elements import LITRES
from milops_rt.planning.piecewise.head_rows import Columns
from milops_rt.planning.piecewise.operating_points import TRICKLE_LPS, Envelope, OperatingPoints
from milops_rt.planning.piecewise.planes import PlaneRows
from milops_rt.planning.piecewise.pump_fits import PumpFit
from milops_rt.planning.search import Search
from milops_rt.site.pump_range import FlowRange

_BACK_OFF = 0.005  # of a pump's run-out flow, since its range moves with the speed


class PumpingRows:
    """`P = m q + m' lift + c on`, written straight into the objective.

    It is the tangent to `P(q, s)` at the step's operating point, with the speed eliminated by
    the head polynomial and not by the planes, whose slopes are too coarse to price flow by.
    Arrays are by step and `Elements.pumps`.
    """

    def __init__(self, columns: Columns, fits: dict[str, PumpFit]) -> None:
        model, elements = columns.model, columns.elements
        self._model, self._elements, self._links = model, elements, elements.pumps
        ids = elements.ids(self._links)
        self._fits = [fits[pump] for pump in ids]
        self._variable = variable = slice(len(elements.fixed_pumps), None)
        self._ranges = np.reshape([elements.speed_ranges[pump] for pump in ids], (-1, 2))
        pumps = [elements.links[n] for n in self._links]
        order: tuple[Pump, ...] = elements.site.network.pumps
        self._in_network = np.array([order.index(pump) for pump in pumps], dtype=int)
        self._flows, self._on = columns.flows[:, self._links], columns.on[:, self._links]
        self.planes = PlaneRows(columns, self._fits[variable])
        self.usual_tangent: Floats = np.zeros((2, len(ids)))
        """Power at each pump's usual point: its slope by flow, and a constant while it is on."""
        self._run_out = np.array(
            [fit.run_out(high) for fit, high in zip(self._fits, self._ranges[:, 1], strict=True)]
        )
        ranges = {pump.id: pump.flow for pump in elements.site.pumps}
        own = [ranges.get(pump, FlowRange()) for pump in ids]
        self._ends_lps = LITRES * np.reshape([(r.least_m3s, r.most_m3s) for r in own], (-1, 2)).T
        sizes_m3s = np.array([r.size_m3s for r in own])
        self._back_off_lps = _BACK_OFF * LITRES * sizes_m3s * np.isin(ids, list(ranges))
        self._price = DAY_COST * SUPPLY * elements.site.step_s / 3600 / LITRES / sizes_m3s
        # q + under ≥ least − Q (1 − on); the greatest trusted flow is the column's bound.
        axes = columns.axes(self._links)
        self._trusted = model.add_rows("trusted_flow", *axes)
        model.add_terms(self._trusted, self._flows)
        model.add_terms(self._trusted, self._on, -self._run_out)
        model.add_terms(self._trusted, model.add_columns("under_flow", *axes, cost=self._price))
        self._range_lps = np.zeros((2, *self._flows.shape))
        self._usual = np.zeros((2, len(ids)))
        """Each pump's usual speed and flow, which stand in for steps in which it is off."""
        self._speeds = self._flows_lps = self._lifts_m = np.zeros(self._flows.shape)
        self._most_lps = np.zeros(len(ids))

    def linearise(self, points: OperatingPoints, envelope: Envelope) -> None:
        speeds, flows = self._running_speeds(points), points.flows_lps[:, self._links]
        for n, link in enumerate(self._links):
            samples = envelope.samples_lps[envelope.samples_lps[:, link] > TRICKLE_LPS, link]
            if (pumping := flows[:, n] > TRICKLE_LPS).any():
                self._usual[:, n] = speeds[pumping, n].mean(), flows[pumping, n].mean()
            elif self._ranges[n, 1] > self._ranges[n, 0] or not len(samples):
                self._usual[:, n] = self._idle_point(n, points)
            else:
                self._usual[:, n] = self._ranges[n, 1], np.median(samples)
        self._most_lps = envelope.most_lps[self._links]
        self.planes.linearise(envelope, *self._usual[:, self._variable])
        power_kw, by_flow, _ = self._tangents(self._usual[:1], self._usual[1:])
        self.usual_tangent = np.vstack([by_flow, power_kw - by_flow * self._usual[1]])

    def update(self, search: Search, points: OperatingPoints) -> None:
        model, problem, variable = self._model, search.problem, self._variable
        running, flows = points.open[:, self._links], points.flows_lps[:, self._links]
        self._speeds = np.where(running, self._running_speeds(points), self._usual[0])
        self._flows_lps = np.where(running, flows, self._usual[1])
        lifts_m = -self._elements.drops_m(points.heads_m)[:, self._links]
        self._lifts_m = np.where(running, lifts_m, self._fitted_lifts_m())
        self.planes.update(points, self._speeds[:, variable], self._flows_lps[:, variable])

        power_kw, by_flow, by_lift = self._tangents(self._speeds, self._flows_lps)
        hours = problem.durations_s[:, None] / 3600
        simulated_kw = points.candidate.outcome.energy_kwh[:, self._in_network] / hours
        known = running & points.supplied[:, None] & (flows > TRICKLE_LPS)
        power_kw = np.where(known, simulated_kw, power_kw)
        planes_m = np.zeros(flows.shape)
        planes_m[:, variable] = self.planes.lifts_m
        prices = DAY_COST * hours * problem.prices_per_kwh[:, self._in_network] / search.cost_scale
        model.cost[self._flows] = prices * by_flow
        model.cost[self._on] = prices * (power_kw - by_flow * self._flows_lps - by_lift * planes_m)
        per_metre = (prices * by_lift)[:, variable, None]
        model.cost[self.planes.lift_columns] = per_metre * self.planes.planes
        self._keep_to_ranges(points)

    def _keep_to_ranges(self, points: OperatingPoints) -> None:
        """At each step's speed, and less how far the flow strays from its mean within the step.

        A flow that is already above its range is paid for, since no bound may shut it out.
        """
        outcome, flows, variable = points.candidate.outcome, self._flows_lps, self._variable
        seen_m3s = np.stack([outcome.least_flows_m3s, outcome.most_flows_m3s])
        signs, ends_lps = np.array([-1, 1])[:, None, None], self._ends_lps[:, None] * self._speeds
        strays_lps = signs * (LITRES * seen_m3s[..., self._in_network] * self._speeds - flows)
        inwards_lps = (strays_lps.clip(0) + self._back_off_lps) * (ends_lps > 0)
        self._range_lps = ends_lps - signs * inwards_lps
        over = (signs * strays_lps + flows)[1] > ends_lps[1]
        slopes = np.zeros(flows.shape)
        slopes[:, variable] = (self._price * over)[:, variable]
        over_lps = np.where(over, flows - self._range_lps[1], 0.0)
        self._model.cost[self._flows] += slopes
        self._model.cost[self._on] += self._price * over_lps - slopes * flows

    def restrict(self, free: Bools, reach: Floats | float) -> None:
        """Trust each variable-speed pump's tangent for `reach`, as a share of its greatest flow."""
        model, flows, (least_lps, most_lps) = self._model, self._flows_lps, self._range_lps
        reach_lps = np.full(flows.shape, np.inf)
        reach_lps[:, self._variable] = reach * self._run_out[self._variable]
        least_lps = np.maximum(flows - reach_lps, least_lps)
        model.row_lower[self._trusted] = np.minimum(least_lps - self._run_out, 0.0)
        most_lps = np.minimum(flows + reach_lps, np.maximum(most_lps, flows))
        model.upper[self._flows] = np.minimum(most_lps, self._most_lps)
        self.planes.restrict(free)

    def speeds(self, flows_lps: Floats, heads_m: Floats) -> Floats:
        """The speeds at which the real pumps give these flows against these heads."""
        speeds, lifts_m = self._speeds.copy(), -self._elements.drops_m(heads_m)[:, self._links]
        fit_errors_m = self._fitted_lifts_m() - self._lifts_m
        stalled = self._flows_lps <= TRICKLE_LPS
        lifts_m += np.where(stalled, 0.0, fit_errors_m)
        for n, fit in enumerate(self._fits):
            speeds[:, n] = fit.speed(flows_lps[:, self._links[n]], lifts_m[:, n])
        return np.asarray(speeds.clip(*self._ranges.T))

    def _running_speeds(self, points: OperatingPoints) -> Floats:
        settings = np.zeros(points.flows_lps.shape)
        settings[:, self._links] = self._ranges[:, 1]
        settings[:, self._elements.commanded] = points.commands
        return settings[:, self._links]

    def _idle_point(self, n: int, points: OperatingPoints) -> tuple[float, float]:
        """For a pump that never runs: its least energy for each litre against the usual lift."""
        fit, (low, high) = self._fits[n], self._ranges[n]
        lift_m = np.median(-self._elements.drops_m(points.heads_m)[:, self._links[n]])
        flows = np.linspace(0.15, 0.85, 29) * fit.run_out(high)
        needed = fit.speed(flows, np.full(len(flows), lift_m))
        speeds = needed.clip(low, high)
        best = np.lexsort([fit.power_kw(flows, speeds) / flows, np.abs(needed - speeds)])[0]
        return float(speeds[best]), float(flows[best])

    def _fitted_lifts_m(self) -> Floats:
        lifts_m = np.zeros(self._speeds.shape)
        for n, fit in enumerate(self._fits):
            lifts_m[:, n] = fit.head_m(self._flows_lps[:, n], self._speeds[:, n])
        return lifts_m

    def _tangents(self, speeds: Floats, flows_lps: Floats) -> tuple[Floats, Floats, Floats]:
        """Power, and its slopes by flow and by lift. At fixed speed the flow decides the lift."""
        power_kw, by_flow, by_lift = np.zeros((3, *speeds.shape))
        for n, fit in enumerate(self._fits):
            point = flows_lps[:, n], speeds[:, n]
            power_kw[:, n] = fit.power_kw(*point)
            by_flow[:, n], by_speed = fit.power_slopes(*point)
            if n >= self._variable.start:
                head_by_flow, head_by_speed = fit.head_slopes(*point)
                by_lift[:, n] = by_speed / head_by_speed
                by_flow[:, n] -= by_lift[:, n] * head_by_flow
        return power_kw, by_flow, by_lift
