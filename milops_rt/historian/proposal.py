"""The mapping that is proposed for an export's unknown tags."""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass

import numpy as np

from milops_rt.errors import InputError
from milops_rt.historian.export import Export, Trace
from milops_rt.historian.mapping import UNIT_IN_NAME, topic
from milops_rt.site.model import Site
from milops_rt.telemetry.tag_guessing import guess_tags, quoted
from milops_rt.telemetry.tags import TagKey, tag_keys

_IN_FILE_NAMES = ("level", "flow", "pressure", "status", "power", "speed", "demand")


class UnconfirmedTags(InputError):
    """The export has tags that look like those the site needs. `toml` maps them."""

    def __init__(self, message: str, toml: str) -> None:
        super().__init__(message)
        self.toml = toml


@dataclass(frozen=True)
class TagProposal:
    sure: dict[TagKey, str]
    doubtful: list[tuple[TagKey, str]]
    """Where a tag fits several topics, or a topic several tags."""

    def toml(self, missing: Iterable[TagKey] = ()) -> str:
        lines = ["[history.tags]", *(_line(key, tag) for key, tag in self.sure.items())]
        if self.doubtful:
            lines.append("# These could be read in more than one way. Keep those that are right.")
            lines += (f"# {_line(key, tag)}" for key, tag in self.doubtful)
        if missing := list(missing):
            lines.append("# No tag looks like these, and they are needed.")
            lines += (f"# {_line(key, '')}" for key in missing)
        return "\n".join(lines) + "\n"


def propose(
    site: Site, tags: Iterable[str], taken: Collection[TagKey], export: Export | None = None
) -> TagProposal:
    keys, tags = {topic(key): key for key in tag_keys(site)}, list(tags)

    named = by_bare_id(site)

    def spelt(tag: str) -> str:
        """With words for its signal, if it is just an ID."""
        file = export.files[tag] if export else ""
        bare = tag.removeprefix(f"{file}/")
        if not (own := named(bare)):
            return tag
        signals = _likely_signals(own, file, export.traces.get(tag) if export else None)
        return " ".join([own[0][1], *signals])

    def fits(n: int, name: str) -> bool:
        """An export may list the demand of every node."""
        return name != "demand/total" or not any(map(str.isdigit, tags[n]))

    sure, doubtful = guess_tags(keys, [spelt(tag) for tag in tags], fits)
    wanted = {name for name, key in keys.items() if key not in taken and key[0] != "pump_available"}
    return TagProposal(
        {keys[name]: tags[n] for name, n in sure.items() if name in wanted},
        [(keys[name], tags[n]) for name in doubtful if name in wanted for n in doubtful[name]],
    )


def by_bare_id(site: Site) -> Callable[[str], list[TagKey]]:
    """Gives the topics of the elements whose ID is a tag's whole name, but for any unit."""
    keys: dict[str, list[TagKey]] = defaultdict(list)
    for key in tag_keys(site):
        if key[0] not in ("demand", "pump_available"):
            keys[key[1].casefold()].append(key)
    return lambda tag: keys.get(UNIT_IN_NAME.sub("", tag).casefold(), [])


def _likely_signals(keys: list[TagKey], file: str, trace: Trace | None) -> set[str]:
    """What the file is named after; else a status if it is all 0 and 1, or the usual meter."""
    possible = {signal.rpartition("_")[2] for signal, _ in keys}
    if len(said := {word for word in _IN_FILE_NAMES if word in file.casefold()}) == 1:
        return possible & said
    is_switch = trace is not None and np.isin(np.nan_to_num(trace.values), (0, 1)).all()
    return (
        possible & {"status"}
        if is_switch and "status" in possible
        else possible - {"status", "power", "speed"}
    )


def _line(key: TagKey, tag: str) -> str:
    return f"{quoted(topic(key))} = {quoted(tag)}"
