"""What every site rule provides."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime
from typing import ClassVar, Literal, Self

import numpy as np

from milops_rt.arrays import Floats
from milops_rt.limits.breaches import BreachKind, Finding
from milops_rt.limits.rules.horizon import Horizon
from milops_rt.limits.terms.gauges import Gauge
from milops_rt.limits.terms.term import Term
from milops_rt.network.outcome import Outcome
from milops_rt.site.groups import Group
from milops_rt.site.meters import Meter
from milops_rt.site.model import Site

Quantity = Literal["flow", "volume", "power", "count", "level", "pressure", "age"]

# Prices are in days' costs, like those in `weights`: above a tank's band, and below running dry.
PER_LIMIT = 200.0
"""For breaking a limit by its own size, in one period."""

_TOLERANCE = 5e-4  # of a limit, and as much again in the user's unit


@dataclass(frozen=True)
class Wording:
    title: str
    """Names the limit in a table."""
    key: str
    """Its key in the configuration, with `{}` for the subject."""
    breach: str
    """A sentence with `{subject}`, `{value}`, `{limit}` and `{detail}`."""
    quantity: Quantity
    sign: int
    """1 if the limit is a greatest value, −1 if a least."""


class Rule(ABC):
    """One limit or price, on one group, meter, tank or set of nodes."""

    wordings: ClassVar[dict[BreachKind, Wording]] = {}
    """For each kind of breach that it can name."""

    def __init__(self, site: Site, subject: str) -> None:
        self.site, self.subject = site, subject

    @classmethod
    @abstractmethod
    def of(cls, site: Site) -> Iterator[Self]:
        """One for each place where the configuration sets it."""

    @abstractmethod
    def terms(self, horizon: Horizon) -> Iterator[Term]:
        """The rule as the searches and the MILP hold it."""

    def findings(self, horizon: Horizon, outcome: Outcome) -> Iterator[Finding]:
        """Its check on a simulation. A price has none."""
        return iter(())

    def read(self, gauge: Gauge, horizon: Horizon, outcome: Outcome) -> Floats:
        return gauge.read(self.site, outcome, horizon.starts_m(outcome))

    def nearest(
        self,
        kind: BreachKind,
        times: list[datetime],
        values: Floats,
        limits: Floats | float,
        tolerances: Floats | float,
    ) -> Iterator[Finding]:
        """The worst of `values`, among those that have a finite limit."""
        limits = np.broadcast_to(limits, values.shape)
        if np.isfinite(limits).any():
            sign = self.wordings[kind].sign
            excesses = np.where(np.isfinite(limits), sign * (values - limits), -np.inf)
            broken, worst = excesses > tolerances, int(excesses.argmax())
            time = times[int(broken.argmax()) if broken.any() else worst]
            value, limit = float(values[worst]), float(limits[worst])
            yield Finding(kind, self.subject, time, value, limit, bool(broken.any()))


class GroupRule(Rule):
    def __init__(self, site: Site, group: Group) -> None:
        super().__init__(site, group.name)
        self.group, self.config = group, group.config

    @classmethod
    def of(cls, site: Site) -> Iterator[Self]:
        return (cls(site, group) for group in site.groups if cls.applies(group))

    @staticmethod
    @abstractmethod
    def applies(group: Group) -> bool: ...

    def price_per_m3(self, limit_m3: float) -> float:
        """Such that the tanks give up their bands before a limit gives way, but never run dry."""
        areas_m2 = [max(tank.mean_area_m2, 1.0) for tank in self.site.network.tanks] or [np.inf]
        return max(300 / float(np.exp(np.log(areas_m2).mean())), PER_LIMIT / max(limit_m3, 100.0))


class MeterRule(Rule):
    def __init__(self, site: Site, meter: Meter) -> None:
        super().__init__(site, meter.name)
        self.meter = meter

    @classmethod
    def of(cls, site: Site) -> Iterator[Self]:
        return (cls(site, meter) for meter in site.meters if meter.pumps and cls.applies(meter))

    @staticmethod
    @abstractmethod
    def applies(meter: Meter) -> bool: ...


def tolerance(limit: float, unit: float = 1.0) -> float:
    """`unit` is the size in SI of the unit in which the user gave the limit."""
    return _TOLERANCE * (abs(limit) + unit)
