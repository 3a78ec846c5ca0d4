"""What a solver has not yet been told, and whether what it returns can be believed."""

from dataclasses import dataclass

import numpy as np

from milops_rt.arrays import Floats, Ints
from milops_rt.errors import SolverError
from milops_rt.solvers.model import Model

_NUMBERS = ("cost", "lower", "upper", "row_lower", "row_upper", "coefficients")
_TOLERANCE = 1e-4


@dataclass(frozen=True, eq=False)
class Changes:
    """Indices of the entries that differ."""

    costs: Ints
    columns: Ints
    rows: Ints
    terms: Ints


class Mirror:
    """A copy of the numbers that a solver holds."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self._sent: dict[str, Floats] = {}

    def forget(self) -> None:
        self._sent = {}

    def catch_up(self) -> Changes | None:
        """What changed since the last call; None if the whole model has to be sent."""
        now: dict[str, Floats] = {name: getattr(self._model, name) for name in _NUMBERS}
        for name, values in now.items():
            # HiGHS takes NaN without complaint, and then returns nonsense.
            bad = np.isnan(values) if name.endswith(("lower", "upper")) else ~np.isfinite(values)
            if bad.any():
                raise SolverError(f"The model's {name} hold a value that is not a number.")
        sent, self._sent = self._sent, {name: values.copy() for name, values in now.items()}
        if not sent or any(len(sent[name]) != len(now[name]) for name in _NUMBERS):
            return None
        differs = {name: sent[name] != now[name] for name in _NUMBERS}
        return Changes(
            np.flatnonzero(differs["cost"]),
            np.flatnonzero(differs["lower"] | differs["upper"]),
            np.flatnonzero(differs["row_lower"] | differs["row_upper"]),
            np.flatnonzero(differs["coefficients"]),
        )


def checked(model: Model, values: Floats, *, integral: bool) -> Floats | None:
    """The values, if they are a solution of the model."""
    if len(values) != model.column_count or not np.isfinite(values).all():
        return None
    fractions = np.abs(values - values.round())[model.integer]
    if integral and fractions.max(initial=0.0) > _TOLERANCE:
        return None
    return values if model.violation(values) <= _TOLERANCE else None


def by_rows(model: Model) -> tuple[Ints, Ints, Floats]:
    """The non-zero coefficients in compressed rows: starts, columns and values."""
    terms = np.flatnonzero(model.coefficients)
    terms = terms[np.argsort(model.term_rows[terms], kind="stable")]
    starts = np.searchsorted(model.term_rows[terms], np.arange(model.row_count + 1))
    return starts, model.term_columns[terms], model.coefficients[terms]
