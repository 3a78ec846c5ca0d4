"""What every shape of limit or price provides."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from milops_rt.arrays import Floats, Ints
from milops_rt.limits.breaches import Rank
from milops_rt.limits.terms.gauges import Gauge
from milops_rt.solvers.model import Model

DOOMED = 0.04
"""The share of its price that a breach costs while it is only foreseen."""


@dataclass(frozen=True, eq=False)
class Places:
    """Where a term stands in a model."""

    rows: Ints
    slacks: Ints
    coefficients: Ints
    gauges: Ints
    """The columns of its gauges, by period and gauge."""


@dataclass(frozen=True, eq=False)
class Prospect:
    """What the relaxation expects of one term's gauges. Arrays are by period and gauge."""

    readings: Floats
    lowest: Floats
    """With every station doing all it can, as is the highest."""
    highest: Floats
    strides: Floats
    """By gauge: about how far one station's choice moves it."""
    duals: Floats
    """By row: what one more unit on its left side would cost."""
    stride_cost: float


@dataclass(eq=False, kw_only=True)
class Term(ABC):
    """A penalty on readings, which come by period and by the term's own gauges.

    For one site, a rule gives the same terms in every problem; only their numbers change.
    """

    name: str
    gauges: tuple[Gauge, ...]
    rank: Rank
    steers: bool = True
    """If not, it counts in a simulated schedule alone, and no model holds it."""
    billed: bool = True
    """If not, its money is only a search's weight, and no part of a plan's cost."""

    @abstractmethod
    def penalty(self, readings: Floats) -> float: ...

    @abstractmethod
    def lay(self, model: Model, gauges: Ints) -> Places:
        """Add rows on the columns of its gauges."""

    @abstractmethod
    def write(
        self, model: Model, places: Places, reference: Floats, back_off: Floats, worth: float
    ) -> None:
        """Write this problem's numbers, with prices times `worth`.

        `back_off` says, by period, how much further in to keep, as a share of the limit's size.
        """

    def begin(self) -> Floats:
        """What a partial schedule must carry from period to period."""
        return np.zeros(0)

    @abstractmethod
    def step(self, k: int, carried: Floats, low: Floats, high: Floats) -> tuple[Floats, Floats]:
        """For many partial schedules: what they carry after period `k`, and its least penalty.

        The period's readings lie between `low` and `high`.
        """

    def outlook(
        self, k: int, carried: Floats, prospect: Prospect, pull: float
    ) -> tuple[Floats | float, Floats]:
        """What `carried` will cost after period `k`, and its position in strides."""
        return 0.0, carried[:, :0]

    def clearance(self, k: int, carried: Floats, readings: Floats, strides: Floats) -> Floats:
        """How many strides are left to each limit that period `k` settles."""
        return readings[:, :0]
