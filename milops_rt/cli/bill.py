"""`milops-rt bill`, and `milops-rt import-urdb`."""

import sys
from itertools import groupby
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from milops_rt.cli.history_options import HistoryPaths
from milops_rt.cli.options import AsJson, ConfigPath, Overrides

if TYPE_CHECKING:
    from milops_rt.site.model import Site
    from milops_rt.tariffs.bill import MeterBill


def bill(
    config: ConfigPath, history: HistoryPaths, as_json: AsJson = False, overrides: Overrides = None
) -> None:
    """Itemise the electricity bill for recorded power. No controller runs."""
    from milops_rt.cli.output import console, print_json
    from milops_rt.historian.power import load_power
    from milops_rt.site.binding import load_site
    from milops_rt.tariffs.bill import itemise

    site = load_site(config, overrides or ())
    bills, notes = itemise(site, load_power(site, *history))
    by_period = groupby(bills, lambda each: (each.start, each.end))
    periods = [_period_json(site, list(own)) for _, own in by_period]
    if as_json:
        return print_json({"periods": periods, "notes": notes})
    for period in periods:
        _print_period(period)
    for note in notes:
        console().print(note, soft_wrap=True)


def import_urdb(
    record: Annotated[
        Path, typer.Argument(metavar="RECORD.json", help="A rate from the Utility Rate Database.")
    ],
) -> None:
    """Print an OpenEI URDB record as tariff settings, and say what is not carried over."""
    from milops_rt.cli.output import console
    from milops_rt.tariffs.urdb import import_urdb as imported

    tariff = imported(record)
    sys.stdout.write(tariff.toml())
    for note in () if sys.stdout.isatty() else tariff.notes:
        console(stderr=True).print(note, soft_wrap=True)


def _period_json(site: "Site", bills: "list[MeterBill]") -> dict[str, Any]:
    from milops_rt.limits.wording import local_time

    def itemised(own: "MeterBill") -> dict[str, Any]:
        demand = {
            line.name: {
                "kw": round(line.peak.kw, 3),
                "time": line.peak.time and local_time(site, line.peak.time),
                "billed_kw": round(line.billed_kw, 3),
                "cost": round(line.cost, 4),
            }
            for line in own.demand
        }
        names = ("energy_kwh", "energy", "fixed", "tax", "export_kwh", "export", "total")
        return {name: round(getattr(own, name), 4) for name in names} | {
            "demand": demand,
            "recorded_percent": round(100 * own.recorded_share, 2),
            "carbon_tonnes": own.carbon_kg and round(own.carbon_kg / 1000, 4),
        }

    return {
        "start": local_time(site, bills[0].start),
        "end": local_time(site, bills[0].end),
        "total": round(sum(own.total for own in bills), 4),
        "meters": {own.meter: itemised(own) for own in bills},
    }


def _print_period(period: dict[str, Any]) -> None:
    from rich import box
    from rich.table import Table

    from milops_rt.cli.output import console

    out, table = console(), Table("Meter", "Line", "Quantity", "When", box=box.SIMPLE_HEAD)
    table.add_column("Cost", justify="right")
    for name, own in period["meters"].items():
        rows = [("Energy", f"{own['energy_kwh']:,.0f} kWh", "", own["energy"])]
        for charge, line in own["demand"].items():
            billed = f", billed as {line['billed_kw']:,.1f}" * (line["billed_kw"] > line["kw"])
            when = (line["time"] or "")[5:16].replace("T", " ")
            rows.append((f"Demand: {charge}", f"{line['kw']:,.1f} kW{billed}", when, line["cost"]))
        rows += [("Standing charge", "", "", own["fixed"])] * bool(own["fixed"])
        rows += [("Tax", "", "", own["tax"])] * bool(own["tax"])
        if own["export_kwh"]:
            rows.append(("Export", f"{own['export_kwh']:,.0f} kWh", "", own["export"]))
        for n, (*cells, cost) in enumerate(rows):
            table.add_row("" if n else name, *cells, f"{cost:,.2f}")
    table.add_row("Total", "", "", "", f"{period['total']:,.2f}", style="bold")
    out.print(f"From {period['start'][:10]} until {period['end'][:10]}")
    out.print(table)
    for name, own in period["meters"].items():
        if (percent := own["recorded_percent"]) < 100:
            out.print(
                f"Only {percent:g}% of this period is recorded for {name}. Demand and standing "
                "charges are given in full.\n",
                style="yellow",
                soft_wrap=True,
            )
