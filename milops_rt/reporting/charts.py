"""The charts of the report and the operator page, as shapes. `charts.html` draws them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from itertools import groupby

import numpy as np

from milops_rt.arrays import Floats
from milops_rt.limits.rules.horizon import Horizon
from milops_rt.limits.rules.reserve import Cover, Reserve
from milops_rt.planning.plan import Plan
from milops_rt.reporting.axes import HEIGHT, WIDTH, TimeAxis, ValueAxis
from milops_rt.site.calendar import in_windows
from milops_rt.site.model import Site

_MOST_POINTS = 2000
_SHADES = 4
_WINDOW_GRAIN_S = 300

Series = tuple[Sequence[datetime], Floats]


@dataclass(frozen=True)
class Shape:
    style: str
    """A class in `style.css`."""
    path: str


@dataclass(frozen=True)
class Chart:
    time: TimeAxis
    values: ValueAxis | None
    shapes: tuple[Shape, ...]


def level_chart(site: Site, tank: int, time: TimeAxis, levels_m: Mapping[str, Series]) -> Chart:
    """A tank's levels, by style, over its band and between its floor and roof."""
    metre, limits, shell = site.network.units.length_m, site.tanks[tank], site.network.tanks[tank]
    walls = np.array([shell.min_level_m, shell.max_level_m]) / metre
    axis = ValueAxis.around(walls, *(values / metre for _, values in levels_m.values()))
    top, bottom = axis.y([limits.max_level_m / metre, limits.min_level_m / metre])
    shapes = [
        Shape("band", _box(0, WIDTH, top, bottom)),
        Shape("wall", "".join(f"M0 {y:.1f}H{WIDTH:g}" for y in axis.y(walls))),
    ]
    for style, (times, values) in levels_m.items():
        shapes.append(Shape(style, _line(time.x(times), axis.y(values / metre))))
    return Chart(time, axis, tuple(shapes))


def price_chart(time: TimeAxis, edges: Sequence[datetime], prices_per_kwh: Floats) -> Chart:
    """Each distinct tariff among the pumps. `edges` has one more entry than there are steps."""
    tariffs = np.unique(prices_per_kwh.round(8), axis=1).T
    axis, xs = ValueAxis.around(tariffs, 0.0), np.repeat(time.x(edges), 2)[1:-1]
    lines = [_line(xs, axis.y(np.repeat(tariff, 2))) for tariff in tariffs]
    shapes = [Shape("price", line) for line in lines]
    if len(lines) == 1:
        shapes.insert(0, Shape("price-area", f"{lines[0]}V{axis.y(0.0):.1f}H{xs[0]:.1f}Z"))
    return Chart(time, axis, tuple(shapes))


def schedule_strip(
    time: TimeAxis, edges: Sequence[datetime], duty: Floats, prices_per_kwh: Floats | None
) -> Chart:
    """Bars whose height is `duty`, from 0 to 1, on a ground that darkens with the price."""
    xs, shapes = time.x(edges), []
    if prices_per_kwh is not None and np.ptp(prices_per_kwh) > 1e-9:
        scaled = (prices_per_kwh - prices_per_kwh.min()) / np.ptp(prices_per_kwh)
        shades = _runs(xs, np.ceil(scaled.round(6) * _SHADES - 0.1))
        for n in range(1, _SHADES + 1):
            boxes = (_box(left, right, 0, HEIGHT) for left, right, shade in shades if shade == n)
            shapes.append(Shape(f"dear-{n}", "".join(boxes)))
    bars = (
        _box(left, right, 88 - 76 * height, 88)
        for left, right, height in _runs(xs, duty.round(2))
        if height > 0
    )
    return Chart(time, None, (*shapes, Shape("running", "".join(bars))))


def bar_chart(time: TimeAxis, edges: Sequence[datetime], values: Mapping[str, Floats]) -> Chart:
    """A bar of each style, side by side, between each pair of edges."""
    axis, xs = ValueAxis.around(*values.values(), 0.0), time.x(edges)
    widths, shapes = np.diff(xs) * 0.8 / len(values), []
    for n, (style, heights) in enumerate(values.items()):
        lefts = xs[:-1] + np.diff(xs) * 0.1 + n * widths
        bars = zip(lefts, lefts + widths, axis.y(heights), strict=True)
        ground = float(axis.y(0.0))
        shapes.append(Shape(style, "".join(_box(a, b, top, ground) for a, b, top in bars)))
    return Chart(time, axis, tuple(shapes))


def line_chart(time: TimeAxis, times: Sequence[datetime], values: Mapping[str, Floats]) -> Chart:
    axis, xs = ValueAxis.around(*values.values()), time.x(times)
    lines = (Shape(style, _line(xs, axis.y(heights))) for style, heights in values.items())
    return Chart(time, axis, tuple(lines))


def dot_chart(
    time: TimeAxis, times: Sequence[datetime], values: Mapping[str, Floats], least_range: float
) -> Chart:
    middle = float(np.mean(list(values.values())))
    axis = ValueAxis.around(*values.values(), middle - least_range / 2, middle + least_range / 2)
    shapes = []
    for style, heights in values.items():
        points = zip(time.x(times), axis.y(heights), strict=True)
        shapes.append(Shape(style, "".join(f"M{x:.1f} {y:.1f}h0" for x, y in points)))
    return Chart(time, axis, tuple(shapes))


def spike_chart(time: TimeAxis, series: Series) -> Chart:
    times, values = series
    axis = ValueAxis.around(values, 0.0)
    tops = zip(time.x(times), axis.y(values), strict=True)
    path = "".join(f"M{x:.1f} {axis.y(0.0):.1f}V{y:.1f}" for x, y in tops)
    return Chart(time, axis, (Shape("spike", path),))


def planned_edges(plan: Plan) -> list[datetime]:
    return [*(step.start for step in plan.steps), plan.steps[-1].end]


def planned_levels(plan: Plan, tank: int) -> Series:
    return planned_edges(plan), plan.path_m(plan.problem.state.levels_m, plan.outcome)[:, tank]


def with_floors(chart: Chart, site: Site, plan: Plan, tank: int) -> Chart:
    """A level chart, with the reserves, ordered levels and level for cover that the plan holds."""
    assert chart.values
    horizon, steps, metre = (
        Horizon(site, plan.problem),
        plan.problem.steps,
        site.network.units.length_m,
    )
    xs = chart.time.x([*(step.start for step in steps), steps[-1].end])
    during_m, at_ends_m = Reserve(site, tank).floors_m(horizon)
    cover_m, y = Cover(site, tank).floors_m(horizon)[1], chart.values.y
    lines = (
        f"M{a:.1f} {y(m / metre):.1f}H{b:.1f}" for a, b, m in _runs(xs, during_m) if m > -np.inf
    )
    alone = at_ends_m > np.maximum(during_m, np.append(during_m[1:], -np.inf))
    marks = (
        f"M{x:.1f} {y(m / metre):.1f}h0"
        for x, m in zip(xs[1:][alone], at_ends_m[alone], strict=True)
    )
    covered = np.isfinite(cover_m)
    shapes = (
        Shape("floor", "".join(lines)),
        Shape("floor-mark", "".join(marks)),
        Shape("cover", _line(xs[1:][covered], y(cover_m[covered] / metre))),
    )
    return Chart(chart.time, chart.values, (*chart.shapes, *shapes))


def with_charges(chart: Chart, site: Site) -> Chart:
    """With a bar along the bottom for the windows of demand charges, if it reaches any."""
    windows = [w for meter in site.meters for c in meter.charges for w in c.demand.windows]
    if not windows:
        return chart
    start_s, end_s = (int(moment.timestamp()) for moment in (chart.time.start, chart.time.end))
    times_s = np.arange(start_s, end_s + 1, _WINDOW_GRAIN_S)
    xs, inside = (
        (times_s - start_s) / (end_s - start_s) * WIDTH,
        in_windows(site, windows, times_s[:-1]),
    )
    bars = (
        _box(left, right, 88, HEIGHT)
        for left, right, is_in in _runs(xs, inside.astype(float))
        if is_in
    )
    return Chart(chart.time, chart.values, (*chart.shapes, Shape("charged", "".join(bars))))


def with_now(chart: Chart, now: datetime) -> Chart:
    marker = Shape("now", f"M{chart.time.x([now])[0]:.1f} 0V{HEIGHT:g}")
    return Chart(chart.time, chart.values, (*chart.shapes, marker))


def _box(left: float, right: float, top: float, bottom: float) -> str:
    return f"M{left:.2f} {top:.1f}H{right:.2f}V{bottom:.1f}H{left:.2f}Z"


def _runs(xs: Floats, values: Floats) -> list[tuple[float, float, float]]:
    """(left, right, value) of each stretch of equal values."""
    runs, first = [], 0
    for value, group in groupby(values.tolist()):
        last = first + len(list(group))
        runs.append((float(xs[first]), float(xs[last]), value))
        first = last
    return runs


def _line(xs: Floats, ys: Floats) -> str:
    """A long line keeps only each stretch's lowest and highest point, so no extreme is lost."""
    if len(xs) > _MOST_POINTS:
        parts = np.array_split(np.arange(len(xs)), _MOST_POINTS // 2)
        extremes = [part[pick(ys[part])] for part in parts for pick in (np.argmin, np.argmax)]
        kept = np.unique([0, *extremes, len(xs) - 1])
        xs, ys = xs[kept], ys[kept]
    points = " ".join(f"{x:.1f} {y:.1f}" for x, y in zip(xs, ys, strict=True))
    return f"M{points}" if points else ""
