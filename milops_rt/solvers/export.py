"""Writing a model to a file that any solver reads."""

import shutil
import tempfile
from collections.abc import Sequence
from pathlib import Path

import highspy
import numpy as np

from milops_rt.errors import InputError, SolverError
from milops_rt.solvers.model import Block, Model

SUFFIXES = (".mps", ".lp")


def write_model(model: Model, path: Path) -> None:
    """Write free MPS or CPLEX LP, by the suffix. Names are `block_label_label`."""
    suffix = path.suffix.lower()
    if suffix not in SUFFIXES:
        raise InputError(f"{path}: the suffix chooses the format. End the name in .mps or .lp.")
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    # HiGHS gives no reason when it cannot open a file, so it writes elsewhere first.
    with tempfile.TemporaryDirectory() as folder:
        draft = Path(folder) / f"model{suffix}"
        statuses = (highs.passModel(_named(model)), highs.writeModel(str(draft)))
        if highspy.HighsStatus.kError in statuses:
            raise SolverError(f"{path}: HiGHS could not write the model.")
        try:
            shutil.copyfile(draft, path)
        except OSError as error:
            raise InputError(
                f"{path}: {error.strerror}. Name a file in a folder that you can write to."
            ) from None


def _named(model: Model) -> highspy.HighsLp:
    """The model without its zero terms, and without the rows that have no bound."""
    bounded = np.isfinite(model.row_lower) | np.isfinite(model.row_upper)
    terms = np.flatnonzero(bounded[model.term_rows] & (model.coefficients != 0))
    terms = terms[np.argsort(model.term_columns[terms], kind="stable")]
    kinds = (highspy.HighsVarType.kContinuous, highspy.HighsVarType.kInteger)
    lp = highspy.HighsLp()
    lp.model_name_ = "milops"
    lp.num_col_, lp.num_row_ = model.column_count, int(bounded.sum())
    lp.col_cost_, lp.col_lower_, lp.col_upper_ = model.cost, model.lower, model.upper
    lp.row_lower_, lp.row_upper_ = model.row_lower[bounded], model.row_upper[bounded]
    lp.integrality_ = [kinds[integer] for integer in model.integer.tolist()]
    lp.col_names_ = _unique_names(model.column_blocks)
    lp.row_names_ = np.array(_unique_names(model.row_blocks))[bounded].tolist()
    matrix = lp.a_matrix_
    matrix.start_ = np.searchsorted(model.term_columns[terms], np.arange(model.column_count + 1))
    matrix.index_ = (np.cumsum(bounded) - 1)[model.term_rows[terms]]
    matrix.value_ = model.coefficients[terms]
    return lp


def _unique_names(blocks: Sequence[Block]) -> list[str]:
    """IDs that differ only in characters that the formats forbid get `~2`, `~3` and so on."""
    uses: dict[str, int] = {}
    names = []
    for name in (name for block in blocks for name in block.names()):
        uses[name] = uses.get(name, 0) + 1
        names.append(name if uses[name] == 1 else f"{name}~{uses[name]}")
    return names
