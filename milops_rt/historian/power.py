"""From an export to the power that a bill is worked out from. No level or status is needed."""

from pathlib import Path

import numpy as np

from milops_rt.arrays import Floats
from milops_rt.config.loading import dotted
from milops_rt.errors import InputError, suggest
from milops_rt.historian.export import Export, joined
from milops_rt.historian.history import INTERVAL_S
from milops_rt.historian.loading import Assigned, in_si, read_tagged
from milops_rt.historian.mapping import UNIT_IN_NAME, ExportTags, topic
from milops_rt.historian.means import stamped_at_starts
from milops_rt.historian.resampling import held_means, spacing_s
from milops_rt.site.model import Site
from milops_rt.site.timeline import DAY_S, HOUR_S
from milops_rt.tariffs.bill import RecordedPower
from milops_rt.telemetry.readings import POWERS
from milops_rt.telemetry.tags import TagKey

_ENERGIES_KWH = {"wh": 0.001, "kwh": 1.0, "mwh": 1000.0}
_MOST_DAYS = 3660


def load_power(site: Site, *paths: Path) -> RecordedPower:
    tags = ExportTags(site)
    export = joined([read_tagged(site, tags, path) for path in dict.fromkeys(paths)])
    if site.config.history.rows == "means_until":
        export = stamped_at_starts(export)
    assigned = {k: v for k, v in tags.assign(export.tags, export.source).items() if k[0] in POWERS}
    notes = list(export.notes)
    samples = list(in_si(site, export, tags, _as_power(export, assigned), notes))
    _require_power(site, export, {key for key, _, _ in samples})
    first_s = min(int(times_s[0]) for _, times_s, _ in samples) // INTERVAL_S * INTERVAL_S
    last_s = max(int(times_s[-1]) + spacing_s(times_s) for _, times_s, _ in samples)
    if not 0 < last_s - first_s <= _MOST_DAYS * DAY_S:
        raise InputError(f"{export.source}: give from two rows up to ten years of them.")
    edges_s = np.arange(first_s, last_s + INTERVAL_S, INTERVAL_S)
    powers_kw: dict[tuple[str, str], Floats] = {
        key: held_means(times_s, values, edges_s, is_state=False)
        for key, times_s, values in samples
    }
    idle, count = site.config.history.idle_pumps, len(edges_s) - 1
    pumps_kw = np.empty((count, len(site.network.pumps)))
    for n, pump in enumerate(site.network.pumps):
        pumps_kw[:, n] = powers_kw.pop(("pump_power", pump.id), 0.0 if pump.id in idle else np.nan)
    return RecordedPower(edges_s, pumps_kw.clip(0), powers_kw, tuple(notes))


def _as_power(export: Export, assigned: Assigned) -> Assigned:
    """Suppliers give each interval's energy."""
    found = dict(assigned)
    for key, (tag, config) in assigned.items():
        if trace := export.traces.get(tag):
            in_name = UNIT_IN_NAME.search(tag) or [None, tag.rpartition(" ")[2]]
            units = (config.unit or in_name[1] or "", trace.unit)
            size_kwh = next(filter(None, (_ENERGIES_KWH.get(u.casefold()) for u in units)), None)
            if size_kwh and (config.unit or config.scale == 1):
                if not (length_s := spacing_s(trace.times_s.astype(np.int64))):
                    raise InputError(
                        f"{export.source}: {tag!r} is an energy, but its rows are not evenly "
                        "spaced. Export one for every metering interval."
                    )
                per_kw = size_kwh * HOUR_S / length_s
                scaled = {"scale": config.scale * per_kw, "offset": config.offset * per_kw}
                found[key] = tag, config.model_copy(update={"unit": "kW", **scaled})
    return found


def _require_power(site: Site, export: Export, keys: set[TagKey]) -> None:
    idle = site.config.history.idle_pumps
    for meter in site.meters:
        pumps = [site.network.pumps[n].id for n in meter.pumps]
        lacking = [p for p in pumps if ("pump_power", p) not in keys and p not in idle]
        is_billed = meter.priced or not meter.is_plain
        if not keys or (lacking and is_billed and ("meter_power", meter.name) not in keys):
            names = [topic(("pump_power", pump)) for pump in lacking[:1]]
            names += [] if meter.is_submeter else [topic(("meter_power", meter.name))]
            raise InputError(
                f"{export.source}: has no tag for {' or '.join(names)}. A bill needs each meter's "
                f"power, or that of all its pumps. Under [history.tags], write "
                f'{dotted(names[-1:])} = "its tag". {suggest(names[0], export.tags)} List a pump '
                "that never ran in history.idle_pumps."
            )
