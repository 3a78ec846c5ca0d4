"""A limit that is broken, and how breaches rank."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from enum import IntEnum
from typing import Literal, get_args

BreachKind = Literal[
    "hydraulics",
    "supply",
    "pressure",
    "empty",
    "pump_flow",
    "max_running",
    "allowed",
    "never_together",
    "max_power",
    "demand_response",
    "max_pressure",
    "min_flow",
    "max_flow",
    "max_flow_change",
    "max_annual_volume",
    "max_daily_volume",
    "min_daily_volume",
    "starts",
    "run",
    "rest",
    "low",
    "high",
    "full",
    "cover",
    "water_age",
    "reserve",
    "swing",
    "final",
    "annual_pace",
]
"""The most harmful first."""
_KINDS: tuple[BreachKind, ...] = get_args(BreachKind)


class Rank(IntEnum):
    """What gives way to what. No gain in a later rank makes up for a loss in an earlier one."""

    SUPPLY = 0
    """Water and pressure for every customer, as far as EPANET can show it."""
    LIMIT = 1
    """The site rules, and what the pumps can bear."""
    BAND = 2
    TARGET = 3
    """A day away, so that later plans can still reach it."""
    MARGIN = 4
    """Steers the choice of plan, and is neither a breach nor a cost."""
    MONEY = 5


_LAST_KINDS: dict[Rank, BreachKind] = {
    Rank.SUPPLY: "empty",
    Rank.LIMIT: "rest",
    Rank.BAND: "reserve",
    Rank.TARGET: _KINDS[-1],
}
_RUNS_DRY = ("hydraulics", "supply", "empty")


def rank_of(kind: BreachKind) -> Rank:
    return next(r for r, last in _LAST_KINDS.items() if _KINDS.index(kind) <= _KINDS.index(last))


@dataclass(frozen=True)
class Area:
    """Nodes that lose pressure or supply for one cause."""

    nodes: tuple[str, ...]
    place: str
    """As in "behind pump P1"."""
    cause: str
    """What was amiss when it began, as in "tank T1 is empty"; empty if nothing was."""
    until: datetime
    """The end of the last step in which it is broken."""
    broken_s: int
    """The length of all the steps in which it is broken, at the node that has most."""


@dataclass(frozen=True)
class Breach:
    """One limit that is broken, once or more."""

    kind: BreachKind
    subject: str
    """The tank's, node's or pump's ID, or the group's name."""
    time: datetime
    """The start of the first step in which it is broken."""
    value: float
    """The worst, in SI units or as a count, as is the limit."""
    limit: float
    area: Area | None = None
    """Of a breach at nodes, of which `subject` is the worst."""
    detail: str = ""
    """Words that a site rule's sentence needs."""


@dataclass(frozen=True)
class Finding:
    """How near a run comes to the limit of a site rule. Values are SI."""

    kind: BreachKind
    subject: str
    time: datetime
    """When it is first broken, or else when it is nearest."""
    value: float
    limit: float
    broken: bool
    detail: str = ""

    def breach(self) -> Breach:
        return Breach(
            self.kind, self.subject, self.time, self.value, self.limit, detail=self.detail
        )


def unsafe(breaches: Iterable[Breach]) -> list[Breach]:
    """All but missed targets. A run with none of these is safe to follow."""
    return [breach for breach in breaches if rank_of(breach.kind) < Rank.TARGET]


def severity(breaches: Sequence[Breach]) -> tuple[float, ...]:
    """Of two runs, the one with the lesser severity is the safer.

    Running dry comes first, and the sooner the worse. Then come low pressure, the number of limits
    that are broken, and the bands.
    """
    ranks = Counter(rank_of(breach.kind) for breach in breaches)
    dry = [-breach.time.timestamp() for breach in breaches if breach.kind in _RUNS_DRY]
    return (
        max(dry, default=-math.inf),
        bool(ranks[Rank.SUPPLY]),
        ranks[Rank.LIMIT],
        bool(ranks[Rank.BAND]),
    )


def ranked(breaches: Sequence[Breach]) -> tuple[Breach, ...]:
    """The most harmful first, with one breach for all the nodes of a place."""
    places: dict[tuple[str, str], list[Breach]] = defaultdict(list)
    for breach in breaches:
        if breach.area:
            places[breach.kind, breach.area.place].append(breach)
    found = [*(breach for breach in breaches if not breach.area), *map(_joined, places.values())]
    return tuple(sorted(found, key=lambda breach: (_KINDS.index(breach.kind), breach.time)))


def _joined(breaches: list[Breach]) -> Breach:
    breaches = sorted(breaches, key=lambda breach: breach.value - breach.limit)
    areas, first = [b.area for b in breaches if b.area], min(breaches, key=lambda b: b.time)
    assert first.area is not None
    area = replace(
        first.area,
        nodes=tuple(node for area in areas for node in area.nodes),
        until=max(area.until for area in areas),
        broken_s=max(area.broken_s for area in areas),
    )
    return replace(breaches[0], time=first.time, area=area)
