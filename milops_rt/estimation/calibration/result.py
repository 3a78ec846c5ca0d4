"""What a calibration found. Values are SI, and times are Unix time."""

from dataclasses import dataclass
from datetime import date

from milops_rt.estimation.calibration.parameters import Kind, Parameters
from milops_rt.estimation.diagnosis.suspects import Suspect


@dataclass(frozen=True)
class ParameterEstimate:
    kind: Kind
    subject: str
    factor: float
    uncertainty: float
    """One standard deviation of the factor."""
    determined: bool
    """The readings say more of it than was known without them."""


@dataclass(frozen=True)
class MeterError:
    """Root mean squares over the held-back spells; a pump's, over those in which it ran.

    A level's are in metres an hour. The model is given the metered demand, where there is any.
    """

    signal: str
    subject: str
    typical: float
    before: float
    after: float
    count: int


@dataclass(frozen=True)
class Defect:
    """A tank of another size than the file's, or a throttled main."""

    kind: Kind
    """`tank_area` or `bore`."""
    subject: str
    factor: float
    message: str
    rivals: tuple[str, ...] = ()
    """Other pipes that would explain the readings about as well."""


@dataclass(frozen=True)
class Calibration:
    parameters: Parameters
    improved: bool
    """They predict the held-back readings better than those that the fit started from,
    and no meter's materially worse."""
    estimates: tuple[ParameterEstimate, ...]
    errors: tuple[MeterError, ...]
    suspects: tuple[Suspect, ...]
    held_back_days: tuple[date, ...]
    """Local dates; none if hours were held back."""
    notes: tuple[str, ...]
    defects: tuple[Defect, ...] = ()
    """Of the model to use: `parameters` if they are an improvement, and else the fit's start."""
    unexplained: tuple[str, ...] = ()
    """A sentence for each meter that this model still predicts badly."""
