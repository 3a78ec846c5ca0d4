"""The network's map: pipes, sources, tanks, pumps, and the nodes of lowest pressure."""

from collections import defaultdict, deque
from collections.abc import Collection, Iterable
from dataclasses import dataclass

import numpy as np

from milops_rt.network.model import Network
from milops_rt.reporting.charts import Shape

WIDTH = 1000
_MOST_HEIGHT, _MARGIN = 540, 40
_LETTER, _LINE = 8.5, 15
_MOST_LETTERS = 24
_MARKS = {
    "low-mark": "m-4 0a4 4 0 1 0 8 0a4 4 0 1 0-8 0",
    "breach-mark": "m-5 0a5 5 0 1 0 10 0a5 5 0 1 0-10 0",
    "source-mark": "m0-8l8 8-8 8-8-8z",
    "tank-mark": "m-6-6h12v12h-12z",
    "pump-mark": "m-5-6l11 6-11 6z",
}

Point = tuple[float, float]


@dataclass(frozen=True)
class Label:
    x: float
    y: float
    text: str


@dataclass(frozen=True)
class NetworkMap:
    height: float
    shapes: tuple[Shape, ...]
    labels: tuple[Label, ...]
    schematic: bool
    """The file has no coordinates, so nodes are laid out by their distance from a source."""


def draw_map(network: Network, lowest: Collection[str], breached: Collection[str]) -> NetworkMap:
    schematic = len(set(network.coordinates.values())) < 2
    at, height = _fit(_place(network, {} if schematic else dict(network.coordinates)), schematic)
    middles = {
        pump.id: (
            (at[pump.start][0] + at[pump.end][0]) / 2,
            (at[pump.start][1] + at[pump.end][1]) / 2,
        )
        for pump in network.pumps
    }
    marked = {
        "tank-mark": {tank.id: at[tank.id] for tank in network.tanks},
        "pump-mark": middles,
        "source-mark": {source.id: at[source.id] for source in network.reservoirs},
        "low-mark": {node: at[node] for node in lowest},
        "breach-mark": {node: at[node] for node in breached},
    }
    pipes = "".join(
        "M{:.1f} {:.1f}L{:.1f} {:.1f}".format(*at[link.start], *at[link.end])
        for link in network.links.values()
    )
    shapes = [Shape("pipes", pipes)] + [
        Shape(style, "".join(f"M{x:.1f} {y:.1f}{mark}" for x, y in marked[style].values()))
        for style, mark in _MARKS.items()
    ]
    named = [
        item
        for style, points in marked.items()
        if style != "breach-mark"
        for item in points.items()
    ]
    return NetworkMap(height, tuple(shapes), _labels(named), schematic)


def _place(network: Network, known: dict[str, Point]) -> dict[str, Point]:
    """A node with no coordinates joins a neighbour; if none has any, they spread from a source."""
    neighbours = defaultdict(list)
    for link in network.links.values():
        neighbours[link.start].append(link.end)
        neighbours[link.end].append(link.start)
    spread, rows = not known, defaultdict[float, int](int)
    queue = deque(known)
    for root in (*(source.id for source in network.reservoirs), *network.nodes, None):
        while queue:
            x, y = known[node := queue.popleft()]
            for other in neighbours[node]:
                if other not in known:
                    known[other] = (x + 1, rows[x + 1]) if spread else (x, y)
                    rows[x + 1] += 1
                    queue.append(other)
        if root is not None and root not in known:
            known[root] = (0, rows[0]) if spread else next(iter(known.values()))
            rows[0] += 1
            queue.append(root)
    return known


def _fit(points: dict[str, Point], stretch: bool) -> tuple[dict[str, Point], float]:
    """Into the picture, north up, at one scale in both directions unless `stretch`."""
    xy = np.array(list(points.values()), dtype=float) * [1, -1]
    xy -= xy.min(axis=0)
    scale = np.array([WIDTH - 4 * _MARGIN, _MOST_HEIGHT]) / np.maximum(xy.max(axis=0), 1e-12)
    xy *= np.minimum(scale, 120) if stretch else scale.min()
    xy += [(WIDTH - xy[:, 0].max()) / 2, _MARGIN]
    fitted = {node: (x, y) for node, (x, y) in zip(points, xy.tolist(), strict=True)}
    return fitted, round(float(xy[:, 1].max()) + _MARGIN)


def _labels(named: Iterable[tuple[str, Point]]) -> tuple[Label, ...]:
    """Each goes in the first free place round its mark; one that finds none is left out."""
    named = list(named)
    taken = [(x - 6, x + 6, y + 5) for _, (x, y) in named]
    labels = []
    for name, (x, y) in named:
        text = name if len(name) <= _MOST_LETTERS else name[: _MOST_LETTERS - 1] + "…"
        width = _LETTER * len(text)
        lefts, rises = (x + 10, x - 10 - width), (5, -10, 20, -25, 35)
        for left, line in ((left, y + rise) for rise in rises for left in lefts):
            clear = all(
                left > right or left + width < start or abs(line - other) >= _LINE - 1
                for start, right, other in taken
            )
            if clear and 0 <= left <= WIDTH - width:
                taken.append((left, left + width, line))
                labels.append(Label(round(left, 1), round(line, 1), text))
                break
    return tuple(labels)
