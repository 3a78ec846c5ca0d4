"""From an export to a site's history, or to a message that says what it lacks."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np

from milops_rt.arrays import Floats, Ints
from milops_rt.config.conventions import conventions
from milops_rt.config.history import HistoryTagConfig
from milops_rt.config.loading import dotted
from milops_rt.errors import InputError, suggest
from milops_rt.historian.export import Export, Trace, joined, read_export
from milops_rt.historian.history import INTERVAL_S, History, from_samples
from milops_rt.historian.mapping import ExportTags, topic
from milops_rt.historian.means import look_like_means, stamped_at_starts
from milops_rt.historian.proposal import UnconfirmedTags, by_bare_id, propose
from milops_rt.historian.resampling import COMPRESSED_GAP_S, first_known_s, spacing_s
from milops_rt.historian.shape import LongColumns
from milops_rt.limits.wording import local_time
from milops_rt.site.model import Site
from milops_rt.telemetry.readings import SWITCHES
from milops_rt.telemetry.tags import TagKey, site_tags

_SHOWS_RUNNING = ("pump_status", "pump_flow", "pump_power")
_MOST_DAYS = 3660
_MOST_SPACING_S = 3 * 3600

Assigned = Mapping[TagKey, tuple[str, HistoryTagConfig]]


def load_history(site: Site, *paths: Path) -> History:
    """Raises `UnconfirmedTags` if tags that are needed have names that only look right."""
    config, tags = site.config.history, ExportTags(site)
    export = joined([read_tagged(site, tags, path) for path in dict.fromkeys(paths)])
    assigned = tags.assign(export.tags, export.source)
    notes = [*export.notes, *_check_tags(site, export, assigned)]
    averaged = config.rows in ("means_from", "means_until")
    if config.rows == "means_until":
        export = stamped_at_starts(export)
    elif config.rows is None and (averaged := look_like_means(_statuses(export, assigned))):
        notes.append(
            "Some statuses lie between 0 and 1, so each row is taken as a mean from its time until "
            'the next. If its time is the end of its interval, set history.rows = "means_until".'
        )
    start, end = _period(site, export, assigned)
    levels = (export.traces[tag] for key, (tag, _) in assigned.items() if key[0] == "level")
    if any(start.timestamp() - int(trace.times_s[0]) >= INTERVAL_S for trace in levels):
        local = start.astimezone(site.clock.zone)
        notes.append(
            f"Rows before {local:%Y-%m-%d %H:%M} are left out. That is when the first whole step "
            "with every level begins."
        )
    samples = in_si(site, export, tags, assigned, notes)
    history = from_samples(site, export.source, start, end, samples, averaged=averaged)
    idle: dict[TagKey, Floats] = {
        ("pump_status", pump): np.zeros(history.count) for pump in config.idle_pumps
    }
    return replace(history, values={**idle, **history.values}, notes=tuple(notes))


def read_tagged(site: Site, tags: ExportTags, path: Path) -> Export:
    """A tag that is just an ID is read too, since only its values can say what it is."""
    config, named = site.config.history, by_bare_id(site)
    return read_export(
        path,
        site.clock.zone,
        replace(conventions("history", config), time_column=config.time_column),
        wanted=lambda tag: bool(
            tags.matches(tag) or tags.matches(f"{path.stem}/{tag}") or named(tag)
        ),
        on_words=config.on_words,
        off_words=config.off_words,
        columns=LongColumns(config.tag_column, config.value_column, config.quality_column),
    )


def _check_tags(site: Site, export: Export, assigned: Assigned) -> Iterator[str]:
    used = {tag for tag, _ in assigned.values()}
    unused = [tag for tag in export.tags if tag not in used]
    proposal = propose(site, unused, assigned, export)
    if missing := _missing(site, set(assigned)):
        if proposal.sure or proposal.doubtful:
            raise UnconfirmedTags(
                f"{export.source}: its tags are not named after topics, so a mapping is proposed "
                f"from the network's IDs. Check each line, add them to {site.source}, and run "
                "this again.",
                proposal.toml(
                    _missing(site, {*assigned, *proposal.sure, *dict(proposal.doubtful)})
                ),
            )
        name = topic(missing[0])
        idle = " List a pump that never ran in history.idle_pumps." * (missing[0][0] != "level")
        long = " If one column holds the tags' names, set history.tag_column." * (not assigned)
        raise InputError(
            f"{export.source}: has no tag for {_some([topic(key) for key in missing])}. Every "
            f"tank needs its level and every pump its status. Under [history.tags], write "
            f'{dotted([name])} = "its tag". {suggest(name, unused)}{idle}{long}'
        )
    valued = {key for key, (tag, _) in assigned.items() if _has_values(export, tag)}
    for signal, subject in _missing(site, valued):
        tag = next(t for k, (t, _) in assigned.items() if k[1] == subject and k[0][0] == signal[0])
        raise InputError(
            f"{export.source}: {tag!r} has no good value. If it is a status in other words than "
            f"RUNNING and STOPPED, set history.on_words and history.off_words. "
            + " ".join(export.notes)
        )
    if unused:
        yield f"Tags that were not used: {_some([repr(tag) for tag in unused])}."
    if proposal.sure or proposal.doubtful:
        yield f"To use more of them, check and add these lines:\n{proposal.toml().rstrip()}"


def _missing(site: Site, keys: set[TagKey]) -> list[TagKey]:
    pumps, idle = [pump.id for pump in site.network.pumps], site.config.history.idle_pumps
    for pump in idle:
        if pump not in pumps:
            hint = suggest(pump, pumps)
            raise InputError(f"{site.source}: history.idle_pumps: no pump is {pump!r}. {hint}")
    missing: list[TagKey] = [("level", t.id) for t in site.tanks if ("level", t.id) not in keys]
    for pump in pumps:
        if pump not in idle and keys.isdisjoint((signal, pump) for signal in _SHOWS_RUNNING):
            missing.append(("pump_status", pump))
    return missing


def _statuses(export: Export, assigned: Assigned) -> Iterator[Trace]:
    for (signal, _), (tag, _) in assigned.items():
        if signal in SWITCHES and tag in export.traces:
            yield export.traces[tag]


def _has_values(export: Export, tag: str) -> bool:
    return tag in export.traces and not np.isnan(export.traces[tag].values).all()


def _period(site: Site, export: Export, assigned: Assigned) -> tuple[datetime, datetime]:
    """From the first whole step with every level, to the end of the last level's interval."""
    firsts_s, lasts_s = [], []
    for (signal, _), (tag, _) in assigned.items():
        if signal == "level" or (not site.tanks and _has_values(export, tag)):
            trace = export.traces[tag]
            times_s = trace.times_s[~np.isnan(trace.values)].astype(np.int64)
            if len(times_s) > 1 and _is_too_sparse(np.diff(times_s)):
                raise InputError(
                    f"{export.source}: the values of {tag!r} are hours apart. Export a row for "
                    "every hour at least; every five minutes is best."
                )
            firsts_s.append(
                first_known_s(trace.times_s.astype(np.int64), trace.values.astype(float))
            )
            lasts_s.append(int(times_s[-1]) + spacing_s(times_s))
    first = datetime.fromtimestamp(max(firsts_s) - 60 + site.step_s, UTC)
    start = site.step_start(first - timedelta(seconds=1))
    length_s = (max(lasts_s) + 60 - int(start.timestamp())) // INTERVAL_S * INTERVAL_S
    if not 3600 <= length_s <= _MOST_DAYS * 86400:
        first, last = (
            datetime.fromtimestamp(s, site.clock.zone) for s in (max(firsts_s), max(lasts_s))
        )
        raise InputError(
            f"{export.source}: has every tank's level from {first:%Y-%m-%d %H:%M} to "
            f"{last:%Y-%m-%d %H:%M}. Export at least an hour, and at most ten years."
        )
    return start, start + timedelta(seconds=length_s)


def _is_too_sparse(steps_s: Ints) -> bool:
    """Compressed data may be hours apart, but not on a timer."""
    usual_s = np.percentile(steps_s, 25)
    on_a_timer = np.percentile(steps_s, 75) < 1.01 * usual_s < 0.98 * COMPRESSED_GAP_S
    return bool(usual_s > COMPRESSED_GAP_S or (usual_s > _MOST_SPACING_S and on_a_timer))


def in_si(
    site: Site, export: Export, tags: ExportTags, assigned: Assigned, notes: list[str]
) -> Iterator[tuple[TagKey, Ints, Floats]]:
    """One tag at a time, without the values that it cannot physically have."""
    limits = site_tags(site)
    for key, (tag, config) in assigned.items():
        if not _has_values(export, tag):
            notes.append(f"{tag!r} has no good value.")
            continue
        trace = export.traces[tag]
        size = tags.unit_si(key, config, tag, trace.unit)
        values = (trace.values.astype(float) * config.scale + config.offset) * size
        low, high = limits[key].low, limits[key].high
        impossible = (values < low) | (values > high)
        if impossible.sum() > (np.abs(values) > 0).sum() / 2:
            raise InputError(
                f"{export.source}: {tag!r} has values such as {trace.values[impossible][0]:g}, but "
                f"{topic(key)} lies between {low / size:.4g} and {high / size:.4g}. Give its unit, "
                f"scale or offset in {dotted(('history', 'tags', topic(key)))}."
            )
        if impossible.any():
            notes.append(f"Impossible values of {tag!r} left out: {impossible.sum():,}.")
        yield key, trace.times_s.astype(np.int64), np.where(impossible, np.nan, values)


def _some(names: list[str], most: int = 6) -> str:
    return ", ".join(names[:most]) + f" and {len(names) - most} more" * (len(names) > most)


def chosen_days(
    site: Site, history: History, start: datetime | None, days: float | None
) -> History:
    """Days are the local clock's. Without either bound, the history's own holds."""
    first, last = site.step_start(start) if start else history.start, history.end
    if days is not None and 0 < days < 1e4:
        local = first.astimezone(site.clock.zone) + timedelta(minutes=round(days * 1440))
        last = local.astimezone(UTC)
    elif days is not None:
        last = first
    if not history.start <= first <= last - timedelta(hours=1) or last > history.end:
        raise InputError(
            f"{history.source}: runs from {local_time(site, history.start)} to "
            f"{local_time(site, history.end)}. Choose --start and --days within it, and at least "
            "an hour."
        )
    return history.between(first, last)
