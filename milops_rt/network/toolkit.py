"""The EPANET toolkit: its codes, and a project that is opened from text and freed when dropped."""

import os
import re
import tempfile
import weakref
from enum import IntEnum
from itertools import pairwise
from pathlib import Path
from typing import Any

import epanet

from milops_rt.errors import InputError, MilopsError

FIRST_ERROR = 100  # lower codes are warnings
UNBALANCED_WARNING = 1
MISSING = -1e10
SET_CLOSED, SET_OPEN = -1e10, 1e10  # in place of a control's setting
AGE = 2  # the kind of quality analysis
ACTIVE = 2  # the status of a valve that follows its setting


class Count(IntEnum):
    NODES = 0
    LINKS = 2
    PATTERNS = 3
    CURVES = 4
    CONTROLS = 5
    RULES = 6


class LinkType(IntEnum):
    CHECK_VALVE = 0
    PIPE = 1
    PUMP = 2
    PRV = 3
    PSV = 4
    PBV = 5
    FCV = 6
    TCV = 7
    GPV = 8
    PCV = 9


class NodeValue(IntEnum):
    ELEVATION = 0
    PATTERN = 2
    EMITTER = 3
    INITIAL_QUALITY = 4
    TANK_LEVEL = 8
    DEMAND = 9
    HEAD = 10
    PRESSURE = 11
    QUALITY = 12
    TANK_DIAMETER = 17
    VOLUME_CURVE = 19
    MIN_LEVEL = 20
    MAX_LEVEL = 21
    CAN_OVERFLOW = 26


class LinkValue(IntEnum):
    DIAMETER = 0
    LENGTH = 1
    ROUGHNESS = 2
    MINOR_LOSS = 3
    INITIAL_STATUS = 4
    INITIAL_SETTING = 5
    FLOW = 8
    STATUS = 11
    SETTING = 12
    POWER_KW = 13
    QUALITY = 14
    SPEED_PATTERN = 15
    INTERNAL_STATUS = 16
    RATED_POWER = 18
    HEAD_CURVE = 19
    EFFICIENCY_CURVE = 20
    PRICE = 21
    PRICE_PATTERN = 22
    LEAK_AREA = 26


class Time(IntEnum):
    DURATION = 0
    HYDRAULIC_STEP = 1
    QUALITY_STEP = 2
    PATTERN_STEP = 3
    PATTERN_START = 4
    REPORT_STEP = 5
    REPORT_START = 6
    RULE_STEP = 7
    START_CLOCK = 10
    NOW = 11
    QUALITY_NOW = 12


class Option(IntEnum):
    TRIALS = 0
    QUALITY_TOLERANCE = 2
    DEMAND_MULTIPLIER = 4
    HEAD_LOSS_FORMULA = 7
    EFFICIENCY = 8
    PRICE = 9
    PRICE_PATTERN = 10
    SPECIFIC_GRAVITY = 12
    VISCOSITY = 13
    EXTRA_TRIALS = 14
    DEMAND_PATTERN = 23
    PRESSURE_UNITS = 25


class Project:
    """One open EPANET project. `project("getcount", 0)` calls `EN_getcount` and checks it."""

    def __init__(self, text: str, source: str) -> None:
        self.handle: int = _open(text, source)
        weakref.finalize(self, _free, self.handle)
        self("setstatusreport", 0)
        self("setreport", "MESSAGES NO")

    def __call__(self, function: str, *arguments: Any) -> Any:
        code, *results = getattr(epanet, f"EN_{function}")(self.handle, *arguments)
        if code > FIRST_ERROR:
            raise MilopsError(f"EPANET refused {function}{arguments}: {describe(code)}.")
        return results[0] if len(results) == 1 else results

    def indices(self, kind: Count) -> range:
        return range(1, self("getcount", kind) + 1)


def describe(code: int) -> str:
    return str(epanet.EN_geterror(code)[1])


def _free(handle: int) -> None:
    epanet.EN_closeQ(handle)
    epanet.EN_closeH(handle)
    epanet.EN_deleteproject(handle)


def _discard(handle: int) -> None:
    """A project that failed to open keeps its files open, and its report unwritten, till closed."""
    epanet.EN_close(handle)
    epanet.EN_deleteproject(handle)


def _open(text: str, source: str) -> int:
    with tempfile.TemporaryDirectory(prefix="milops-") as folder:
        inp, report = Path(folder, "network.inp"), Path(folder, "network.rpt")
        inp.write_text(text, encoding="utf-8")
        handle, code = _try_open(inp, os.devnull)
        if code <= FIRST_ERROR:
            return handle
        _discard(handle)
        # EPANET says what is wrong only in its report.
        _discard(_try_open(inp, str(report))[0])
        complaints = report.read_text(encoding="utf-8", errors="replace") if report.exists() else ""
    raise InputError(_explain(complaints, code, text, source))


def _try_open(inp: Path, report: str) -> tuple[int, int]:
    _, handle = epanet.EN_createproject()
    code = epanet.EN_open(handle, str(inp), report, "")[0]
    if code <= FIRST_ERROR:  # some faults, such as unconnected nodes, show only now
        code = epanet.EN_openH(handle)[0]
        epanet.EN_closeH(handle)
    return handle, code


def _explain(report: str, code: int, text: str, source: str, most: int = 5) -> str:
    numbers: dict[str, int] = {}
    for number, line in enumerate(text.split("\n"), 1):
        numbers.setdefault(" ".join(line.split()), number)
    lines = [" ".join(line.split()) for line in report.splitlines()] + [""]
    faults = []
    for line, following in pairwise(lines):
        if not (found := re.match(r"(?:Input )?Error (\d+): *(.*)", line)) or found[1] == "200":
            continue
        fault = re.sub(r"^Error \d+: ", "", found[2]).rstrip(":")
        if following and following in numbers:
            faults.append(f"{source}, line {numbers[following]}: {fault}: {following[:100]!r}")
        else:
            faults.append(f"{source}: {fault}")
    faults = list(dict.fromkeys(faults)) or [f"{source}: {describe(code)}"]
    if len(faults) > most:
        faults[most:] = [f"… and {len(faults) - most} more."]
    return "\n".join([*faults, "Correct the file until EPANET itself opens and runs it."])
