"""From a record of OpenEI's Utility Rate Database to `[tariff]` settings."""

import json
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import groupby, pairwise
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from milops_rt.config.tariffs import TariffConfig
from milops_rt.errors import InputError
from milops_rt.files.text import read_text

_DAYS_A_MONTH = 365 / 12
_MONTHLY = {"$/month": 1.0, "$/day": _DAYS_A_MONTH, "$/year": 1 / 12}
_NOT_CARRIED = {
    "mincharge": "The minimum charge",
    "minmonthlycharge": "The minimum monthly charge",
    "annualmincharge": "The minimum annual charge",
    "fixedchargeeaaddl": "The standing charge for each further meter",
    "coincidentratestructure": "The charge on demand at the grid's own peak",
    "demandreactivepowercharge": "The charge on reactive power",
    "dgrules": "The rule for on-site generation",
}
_IN_WORDS = (
    "description",
    "basicinformationcomments",
    "energycomments",
    "demandcomments",
    "energyattrs",
    "demandattrs",
    "fixedattrs",
)

Table = dict[str, Any]


@dataclass
class ImportedTariff:
    title: str
    settings: Table = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    """What could not be carried over, in sentences."""

    def toml(self) -> str:
        lines = [f"# {' '.join(text.split())}" for text in (self.title, *self.notes)]
        lines = ["".join(filter(str.isprintable, line)) for line in lines] + ["[tariff]"]
        for key, value in self.settings.items():
            rows = "".join(f"    {_toml(row)},\n" for row in value) if type(value) is list else ""
            lines.append(f"{key} = [\n{rows}]" if rows else f"{key} = {_toml(value)}")
        return "\n".join(lines) + "\n"


def import_urdb(path: Path) -> ImportedTariff:
    record = _record(path)
    named = ", ".join(str(record[key]) for key in ("utility", "name", "label") if record.get(key))
    tariff = ImportedTariff(f"From OpenEI's Utility Rate Database: {named or path.name}.")
    try:
        _energy(record, tariff)
        _demand(record, tariff)
        _fixed(record, tariff)
        TariffConfig.model_validate(tariff.settings)
    except (LookupError, TypeError, ValueError, AttributeError) as error:
        problem = error.errors()[0]["msg"] if isinstance(error, ValidationError) else repr(error)
        raise InputError(
            f"{path}: its rates and schedules do not fit together ({problem[:120]}). "
            "Download the record again, with detail=full."
        ) from None
    for key, what in _NOT_CARRIED.items():
        if value := record.get(key):
            shown = "" if isinstance(value, list) else f" ({value})"
            tariff.notes.append(f"{what}{shown} is not carried over.")
    for key in filter(record.get, _IN_WORDS):
        tariff.notes.append(f"What the record's {key} says is not carried over: {record[key]}")
    if record.get("enddate"):
        tariff.notes.append("The record has an end date, so a newer one may have replaced it.")
    tariff.notes.append("A record has no billing day, holidays, tax or time zone. Set those.")
    return tariff


def _record(path: Path) -> Table:
    document: Any = read_text(path, limit_mb=10)
    try:
        while isinstance(document, str):  # some tools encode it twice
            document = json.loads(document)
    except (ValueError, RecursionError):
        document = None
    items = document.get("items", [document]) if isinstance(document, dict) else document
    if isinstance(items, list) and len(items) > 1:
        raise InputError(f"{path}: holds {len(items)} records. Download one, with getpage=LABEL.")
    if isinstance(items, list) and items and isinstance(items[0], dict):
        record = {key.lower(): value for key, value in items[0].items()}
        if any(key.endswith("structure") for key in record):
            return record
    raise InputError(
        f"{path}: not a rate from OpenEI's Utility Rate Database. Download its record as JSON, "
        "with detail=full."
    )


def _energy(record: Table, tariff: ImportedTariff) -> None:
    if not (structure := record.get("energyratestructure")):
        tariff.notes.append("The record has no price for energy. Add one.")
        return
    bands, tiers = list[Table](), list[Table]()
    for period, windows in _windows(record, "energy").items():
        bands += [{"price": _rate(structure[period][0]), **window} for window in windows]
        for lower, upper in pairwise(structure[period]):
            unit = str(lower.get("unit", "kWh")).lower()
            if unit.removesuffix(" daily") not in ("kwh", "kwh/kw"):
                tariff.notes.append(f"A tier of energy by {lower['unit']} is not carried over.")
                continue
            above = lower["max"] * (_DAYS_A_MONTH if unit.endswith("daily") else 1)
            tier = {"above_kwh_per_kw" if "/kw" in unit else "above_kwh": round(above, 4)}
            tier["extra_per_kwh"] = round(_rate(upper) - _rate(lower), 10)
            tiers += [tier | window for window in windows]
            if unit.endswith("daily"):
                tariff.notes.append("A daily tier is taken over a month of average length.")
    tariff.settings |= bands[0] if len(bands) == 1 else {"bands": bands}
    tariff.settings |= {"energy_tiers": tiers} if tiers else {}
    if any(tier.get("sell") for period in structure for tier in period):
        tariff.notes.append("The prices for export are not carried over. Set export_price.")
    if any(record.get("fueladjustmentsmonthly") or ()):
        monthly = enumerate(record["fueladjustmentsmonthly"], 1)
        tariff.settings["fees"] = [{"price": fee, "months": [n]} for n, fee in monthly if fee]
    tariff.notes[:] = dict.fromkeys(tariff.notes)


def _demand(record: Table, tariff: ImportedTariff) -> None:
    flat, seasons = list[Table](), defaultdict[int, list[int]](list)
    for month, period in enumerate(record.get("flatdemandmonths") or [0] * 12, 1):
        seasons[period].append(month)
    for period, months in seasons.items() if record.get("flatdemandstructure") else ():
        name, window = f"maximum-{period + 1}", {"months": months}
        named = ("maximum", [{}]) if len(seasons) == 1 else (name, [window])
        flat += _charge(*named, record["flatdemandstructure"][period])
    if percent := 100 * record.get("lookbackpercent", 0):
        ratchet = {"ratchet_percent": round(percent, 6)}
        ratchet["ratchet_months"] = record.get("lookbackrange") or 11
        season = [n for n, counts in enumerate(record.get("lookbackmonths") or (), 1) if counts]
        ratchet |= {"ratchet_season": season} if 0 < len(season) < 12 else {}
        flat = [charge | ratchet for charge in flat]
        tariff.notes.append("The ratchet is put on the all-hours demand charges alone. Check that.")
    if any(record.get("demandratchetpercentage") or ()):
        tariff.notes.append("demandratchetpercentage is not carried over. Set ratchet_percent.")
    timed = [
        charge
        for period, windows in (
            _windows(record, "demand").items() if record.get("demandratestructure") else ()
        )
        for charge in _charge(
            f"period-{period + 1}", windows, record["demandratestructure"][period]
        )
    ]
    units = {record.get(key, "kW") for key in ("flatdemandunit", "demandrateunit", "demandunits")}
    if charges := flat + timed:
        tariff.settings["demand_charges"] = charges
        for unit in sorted(unit for unit in units if unit.lower() != "kw"):
            tariff.notes.append(f"Demand is priced per {unit}, and taken as per kW. Convert it.")
    if (minutes := record.get("demandwindow")) in (5, 10, 15, 30, 60):
        tariff.settings["metering_minutes"] = int(minutes)
    elif minutes:
        tariff.notes.append(f"A metering interval of {minutes} minutes is not carried over.")


def _charge(name: str, windows: list[Table], tiers: list[Table]) -> Iterator[Table]:
    if any(map(_rate, tiers)):
        upper = [{"above_kw": a["max"], "price_per_kw": _rate(b)} for a, b in pairwise(tiers)]
        optional = {"tiers": upper, "windows": windows if all(windows) else []}
        charge = {"name": name, "price_per_kw": _rate(tiers[0])}
        yield charge | {key: value for key, value in optional.items() if value}


def _fixed(record: Table, tariff: ImportedTariff) -> None:
    unit = record.get("fixedchargeunits", "$/month")
    if amount := record.get("fixedchargefirstmeter") or record.get("fixedmonthlycharge"):
        tariff.settings["fixed_per_month"] = round(amount * _MONTHLY[unit], 4)
        if unit == "$/day":
            tariff.notes.append(
                "The daily standing charge is taken over a month of average length."
            )


def _rate(tier: Table) -> float:
    return round(float(tier.get("rate", 0) + tier.get("adj", 0)), 10)


def _windows(record: Table, kind: str) -> dict[int, list[Table]]:
    """For each period that the schedules use, by month and hour: when it holds."""
    months: dict[tuple[int, int, int], dict[str, list[int]]] = defaultdict(
        lambda: defaultdict(list)
    )
    for days in ("weekday", "weekend"):
        schedule = record[f"{kind}{days}schedule"]
        if [len(hours) for hours in schedule] != [24] * 12:
            raise ValueError(f"{kind}{days}schedule is not 12 by 24")
        for month, hours in enumerate(schedule, 1):
            for period, run in groupby(range(24), hours.__getitem__):
                first, *others = run
                months[period, first, first + len(others) + 1][f"{days}s"].append(month)
    windows: dict[int, list[Table]] = defaultdict(list)
    for (period, first, last), by_days in sorted(months.items()):
        every_day = by_days.get("weekdays") == by_days.get("weekends")
        for days, season in list(by_days.items())[: 1 if every_day else 2]:
            window: Table = {"start": f"{first:02}:00", "end": f"{last:02}:00"}
            window = {} if last - first == 24 else window
            window |= {} if every_day else {"days": [days]}
            windows[period].append(window | ({} if len(season) == 12 else {"months": season}))
    return windows


def _toml(value: Any) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {_toml(each)}" for key, each in value.items()) + " }"
    return f"[{', '.join(map(_toml, value))}]" if isinstance(value, list) else json.dumps(value)
