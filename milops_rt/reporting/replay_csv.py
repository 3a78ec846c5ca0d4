"""A replay as CSV: one row for each step."""

import csv
import io
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from milops_rt.arrays import Floats
from milops_rt.limits.wording import local_time
from milops_rt.reporting.record import Record
from milops_rt.reporting.replay_result import ReplayResult
from milops_rt.reporting.writing import write_text
from milops_rt.site.model import Site


def write_replay_csv(site: Site, result: ReplayResult, path: Path) -> None:
    """An ID appears only inside a heading, after a word, so no spreadsheet takes it for a
    formula, a number or a date. The byte-order mark makes Excel read accents correctly."""
    headings, columns = zip(*_columns(site, result), strict=True)
    text = io.StringIO()
    writer = csv.writer(text, quoting=csv.QUOTE_MINIMAL)
    writer.writerow(["start", *headings])
    for k, start in enumerate(result.record.starts):
        writer.writerow([local_time(site, start), *(f"{column[k]:.8g}" for column in columns)])
    write_text(path, text.getvalue(), "utf-8-sig")


def _columns(site: Site, result: ReplayResult) -> Iterator[tuple[str, Floats]]:
    record, baseline, units = result.record, result.baseline, site.network.units
    yield "cost", record.costs.sum(axis=1)
    yield "baseline cost", baseline.costs.sum(axis=1)
    yield "energy (kWh)", record.energy_kwh.sum(axis=1)
    yield "baseline energy (kWh)", baseline.energy_kwh.sum(axis=1)
    yield f"demand ({units.flow})", record.demand_m3 / record.durations_s / units.flow_m3s
    for n, pump in enumerate(site.network.pumps):
        yield f"pump {pump.id} speed", record.speeds[:, n]
        yield f"pump {pump.id} running (min)", record.running_s[:, n] / 60
        yield f"pump {pump.id} energy (kWh)", record.energy_kwh[:, n]
        yield f"pump {pump.id} price (per kWh)", record.prices_per_kwh[:, n]
    for n, link in enumerate(site.links, len(site.pumps)):
        yield f"link {link} open", np.sign(record.commands[:, n])
        if site.switch_s < site.step_s:
            yield f"link {link} open (min)", _open_s(record, n) / 60
        if link in site.valve_settings:
            yield f"link {link} setting", record.commands[:, n]
    for n, tank in enumerate(site.tanks):
        heading = f"tank {tank.id} level ({units.length})"
        yield heading, record.levels_m[:, n] / units.length_m
        yield f"baseline {heading}", baseline.levels_m[:, n] / units.length_m


def _open_s(record: Record, column: int) -> Floats:
    is_open = np.sign(record.commands[:, column])
    open_s: Floats = is_open * record.durations_s
    for row, into_s, link, command in record.switches:
        if link == column:
            open_s[row] += (np.sign(command) - is_open[row]) * (record.durations_s[row] - into_s)
            is_open[row] = np.sign(command)
    return open_s
