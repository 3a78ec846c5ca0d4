"""What `calibrate` shows in a terminal."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

from rich import box
from rich.table import Column, Table

from milops_rt.cli.output import console
from milops_rt.estimation.calibration.parameters import PARAMETER_NAMES

_KINDS = {kind: name.capitalize() for kind, name in PARAMETER_NAMES.items()} | {
    "reservoir_head": "Head of reservoir"
}


def print_calibration(found: dict[str, Any]) -> None:
    out = console()
    out.print("\n".join(_headline(found)), soft_wrap=True)
    errors = Table("Tag", *_right("Typical", "Error before", "After"), "", box=box.SIMPLE_HEAD)
    for row in found["errors"]:
        sizes = (
            f"{row[name]:,.{3 if row['typical'] < 10 else 1}f}"
            for name in ("typical", "before", "after")
        )
        errors.add_row(row["tag"], *sizes, row["unit"])
    if found["errors"]:
        out.print(errors)
    changes = Table("Changed", *_right("By", "Give or take"), box=box.SIMPLE_HEAD)
    for row in found["changes"]:
        size = f"{row['rise']:+g}" if "rise" in row else f"{row['factor'] - 1:+.1%}"
        doubt = f"{row['uncertainty']:.1%}" if "uncertainty" in row else ""
        changes.add_row(f"{_KINDS[row['kind']]} {row['subject']}", size, doubt)
    if found["changes"]:
        out.print(changes)
    out.print("\n".join([*_undetermined(found), *found["notes"]]), soft_wrap=True)
    for defect in found["defects"]:
        out.print(f"Found: {defect['message']}.", style="yellow", soft_wrap=True)
    if found["unexplained"]:
        lead = (
            "No parameter explains these errors. Look for leaks, demand that the file's patterns "
            "do not follow, a shut valve or a faulty meter:"
        )
        out.print("\n  ".join([lead, *found["unexplained"]]), style="yellow", soft_wrap=True)
    for line in found["suspects"]:
        out.print(f"Suspect: {line}.", style="yellow", soft_wrap=True)
    if found["objections"]:
        lead = "Even so, the model reproduces the recorded operation badly."
        out.print("\n  ".join([lead, *found["objections"]]), style="red", soft_wrap=True)
    if not found["changes"]:
        advice = "It is a copy of your network file, so keep network.inp as it is."
    elif found["objections"]:
        advice = "Settle the points above before you use it."
    else:
        advice = "To use it, set network.inp to it."
    out.print(f"Wrote {found['output']}. {advice}", soft_wrap=True)


def _right(*headings: str) -> list[Column]:
    return [Column(heading, justify="right") for heading in headings]


def _headline(found: dict[str, Any]) -> Iterator[str]:
    days = found["held_back_days"]
    listed = ", ".join(days) if len(days) <= 4 else f"{len(days)} days"
    yield (
        f"Fitted to {found['start']} to {found['end']}. Errors are from what was kept out of the "
        f"fit: {listed or 'every fifth hour'}."
    )
    for name in ("flow", "power"):
        if error := found[f"pump_{name}_error_percent"]:
            before, after = error["before"], error["after"]
            yield f"Error in running pumps' {name}: {before}% before, {after}% after."
    if not found["improved"]:
        yield "No fit predicts those better than the file and harms no meter, so none is adopted."


def _undetermined(found: dict[str, Any]) -> Iterator[str]:
    subjects = defaultdict(list)
    for row in found["undetermined"]:
        subjects[row["kind"]].append(row["subject"])
    if subjects:
        yield "The readings could not determine these, so they are left as in the file:"
    yield from (f"  {_KINDS[kind]} {'; '.join(names)}" for kind, names in subjects.items())
