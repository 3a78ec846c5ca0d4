"""Writing result files, so that a failure never leaves half of one."""

import os
import tempfile
from pathlib import Path

from milops_rt.errors import InputError


def require_writable(path: Path) -> None:
    """For use before long work, whose result would otherwise be lost."""
    if path.is_dir():
        raise InputError(f"{path}: this is a folder. Give the name of a file.")
    if not path.parent.is_dir():
        raise InputError(f"{path}: there is no folder {path.parent}. Create it, or name another.")
    if not os.access(path if path.exists() else path.parent, os.W_OK):
        raise InputError(f"{path}: no permission to write here. Name another place.")


def as_text(cell: str) -> str:
    """An apostrophe keeps a spreadsheet from taking users' words for a formula or a number."""
    return f"'{cell}" if cell and not cell[0].isalpha() else cell


def write_text(path: Path, text: str, encoding: str = "utf-8") -> None:
    require_writable(path)
    content = text.encode(encoding)
    try:
        if path.exists() and not path.is_file():  # a pipe or a device
            path.write_bytes(content)
            return
        target = path.resolve()
        with tempfile.TemporaryDirectory(prefix=".milops-", dir=target.parent) as folder:
            draft = Path(folder, "draft")
            draft.write_bytes(content)
            draft.replace(target)
    except OSError as error:
        raise InputError(f"{path}: cannot write: {error.strerror}. Name another place.") from None
