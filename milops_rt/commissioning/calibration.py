"""What `calibrate` writes: the fitted network, and its findings in the network file's units."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from milops_rt.config.loading import dotted
from milops_rt.estimation.calibration.result import MeterError
from milops_rt.files.text import decode, read_bytes
from milops_rt.historian.mapping import topic
from milops_rt.limits.wording import local_time
from milops_rt.network.inp_text import word
from milops_rt.network.model import Network
from milops_rt.network.reading import LIMIT_MB
from milops_rt.reporting.backtest_result import agreement_json
from milops_rt.reporting.writing import write_text
from milops_rt.savings.agreement import agreement
from milops_rt.savings.fitted import Fitted
from milops_rt.site.model import Site


def write_calibrated(original: Path, before: Network, after: Network, path: Path) -> None:
    """With the original's line ends and code page, and the lines that reading it had dropped."""
    data = read_bytes(original, limit_mb=LIMIT_MB)
    lines = after.text.split("\n")
    for n, pair in enumerate(
        zip(decode(data, original).split("\n"), before.text.split("\n"), strict=False)
    ):
        as_written, as_read = pair
        if word(as_written, 0).upper().startswith("[END"):  # lines have been added from here on
            break
        if lines[n] == as_read and "\xa0" not in as_written:
            lines[n] = as_written
    text = ("\r\n" if b"\r\n" in data else "\n").join(lines)
    write_text(path, text, "cp1252" if _is_cp1252(data, text) else "utf-8")


def _is_cp1252(data: bytes, text: str) -> bool:
    beyond_ascii = bytes(byte for byte in data if byte > 127)
    written = text.encode("cp1252", errors="replace")
    return beyond_ascii == bytes(byte for byte in written if byte > 127) != b""


def calibration_json(site: Site, fitted: Fitted) -> dict[str, Any]:
    """Errors after are those of the file that is written: as before, unless the fit is adopted."""
    calibration, history = fitted.calibration, fitted.history
    found, adopted = agreement(fitted.retraced), calibration.improved
    errors = [e if adopted else replace(e, after=e.before) for e in calibration.errors]
    return {
        "improved": adopted,
        "start": local_time(site, history.start),
        "end": local_time(site, history.end),
        "held_back_days": [day.isoformat() for day in calibration.held_back_days],
        "pump_flow_error_percent": _pumps_error(errors, "pump_flow"),
        "pump_power_error_percent": _pumps_error(errors, "pump_power"),
        "errors": [_error(site, error) for error in errors],
        "changes": list(_changes(site, fitted)),
        "undetermined": [
            {"kind": e.kind, "subject": e.subject}
            for e in calibration.estimates
            if not e.determined
        ],
        "defects": [
            {"kind": d.kind, "subject": d.subject, "factor": d.factor, "message": d.message}
            for d in calibration.defects
        ],
        "unexplained": list(calibration.unexplained),
        "suspects": [suspect.message for suspect in calibration.suspects],
        "agreement_percent": agreement_json(found),
        "objections": found.objections,
        "notes": [*history.notes, *calibration.notes, *_settings(site, fitted.site)],
    }


def _pumps_error(errors: Sequence[MeterError], signal: str) -> dict[str, float] | None:
    """The root mean square of each pump's relative error, weighted by its running time."""
    rows = [
        (e.before / e.typical, e.after / e.typical, e.count)
        for e in errors
        if e.signal == signal and e.typical
    ]
    if not rows:
        return None
    table = np.array(rows)
    before, after = 100 * np.sqrt(np.average(table[:, :2] ** 2, axis=0, weights=table[:, 2]))
    return {"before": round(float(before), 2), "after": round(float(after), 2)}


def _error(site: Site, error: MeterError) -> dict[str, Any]:
    units = site.network.units
    unit, size = {
        "level": (f"{units.length}/h", units.length_m),
        "pressure": (units.pressure, units.pressure_m),
        "pump_power": ("kW", 1.0),
    }.get(error.signal, (units.flow, units.flow_m3s))
    sizes = {"typical": error.typical, "before": error.before, "after": error.after}
    return {"tag": topic((error.signal, error.subject)), "unit": unit} | {
        name: round(value / size, 4) for name, value in sizes.items()
    }


def _changes(site: Site, fitted: Fitted) -> Iterator[dict[str, Any]]:
    for estimate in fitted.calibration.estimates:
        factor = fitted.parameters.factor(estimate.kind, estimate.subject)
        follows_head = (  # which keeps the power of a pump without a meter as it was
            estimate.kind == "pump_efficiency"
            and not estimate.determined
            and factor == fitted.parameters.factor("pump_head", estimate.subject)
        )
        if factor != 1 and not follows_head:
            yield {
                "kind": estimate.kind,
                "subject": estimate.subject,
                "factor": factor,
                "uncertainty": estimate.uncertainty,
                "determined": estimate.determined,
            }
    for reservoir, rise_m in fitted.parameters.reservoir_head_m.items():
        rise = round(rise_m / site.network.units.length_m, 3)
        yield {"kind": "reservoir_head", "subject": reservoir, "rise": rise, "determined": True}


def _settings(site: Site, learned: Site) -> Iterator[str]:
    for pump, polynomial in learned.setup.power_kw.items():
        if polynomial != site.setup.power_kw[pump]:
            numbers = ", ".join(f"{a:.6g}" for a in learned.config.pump(pump).power_kw or ())
            yield (
                f"The power of pump {pump} is in the configuration, not the network file. With the "
                f"new file, set {dotted(('pumps', pump, 'power_kw'))} = [{numbers}]."
            )
