"""The table of a server's tags that is proposed by `milops-rt tags`."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from milops_rt.site.model import Site
from milops_rt.telemetry.tag_guessing import guess_tags, quoted
from milops_rt.telemetry.tags import USUAL_SIGNALS
from milops_rt.transports.channels import Channel, Channels
from milops_rt.transports.data_types import WrongType, is_numeric
from milops_rt.transports.tag_map import HANDOVER, HEARTBEAT, LEASE, Output, check_type, outputs_of

_NEEDED_FIELDS = ("on", "open", "speed", "setting", "valid_until")
_MOST_RIVALS = 3


@dataclass(frozen=True)
class Offered:
    """A variable of a server, or a metric of an edge node."""

    path: str
    address: str
    """As a TOML value."""
    datatype: str
    may_write: bool
    value: object


def propose(site: Site, section: str, offered: Sequence[Offered], list_all: bool) -> Iterator[str]:
    """The lines of a TOML table. A tag is proposed only where it fits one topic best, and alone."""
    items, paths = _items(site, section), [tag.path for tag in offered]
    sure, doubtful = guess_tags(
        items, paths, lambda n, name: _fits(items[name], offered[n]), briefest=True
    )
    yield "# Guessed from the tags' names. Review each line, above all setpoints and units."
    yield f"[{section}.tags]"
    for name, item in items.items():
        if name in sure:
            yield _line(name, offered[sure[name]])
        elif name in doubtful:
            yield f"# {name} is uncertain; choose:"
            yield from (f"# {_line(name, offered[n])}" for n in doubtful[name][:_MOST_RIVALS])
        elif _is_needed(name, item):
            yield f"# {quoted(name)} = ?  # nothing found"
    used = set(sure.values())
    others = [tag for n, tag in enumerate(offered) if n not in used]
    yield f"\n# {len(others)} other tags" + (":" if list_all else "; --all lists them.")
    yield from (f"# {tag.address}  {_remark(tag)}" for tag in others if list_all)


def _items(site: Site, section: str) -> dict[str, Channel | Output]:
    channels, outputs = Channels(site), outputs_of(site)
    items: dict[str, Channel | Output] = {n: channels.channel(n) for n in channels.names}
    items |= outputs
    if section != "opcua" or site.config.uses_broker:
        del items[LEASE], items[HANDOVER]
    return items


def _is_needed(name: str, item: Channel | Output) -> bool:
    if isinstance(item, Output):
        return name == HEARTBEAT or (item.is_setpoint and item.field in _NEEDED_FIELDS)
    return item.kind in USUAL_SIGNALS


def _fits(item: Channel | Output, tag: Offered) -> bool:
    if isinstance(item, Output) and not tag.may_write:
        return False
    try:
        check_type(item, tag.datatype)
    except WrongType:  # an integer takes a speed once it has a scale
        is_number = isinstance(item, Output) and isinstance(item.example, float)
        return is_number and is_numeric(tag.datatype) and tag.datatype != "Boolean"
    return True


def _line(name: str, tag: Offered) -> str:
    return f"{quoted(name)} = {tag.address}  {_remark(tag)}"


def _remark(tag: Offered) -> str:
    value = f"{tag.value:.6g}" if isinstance(tag.value, float) else str(tag.value)
    remark = f"# {tag.path}, {tag.datatype}, now {value[:30]}"
    return "".join(letter if letter.isprintable() else " " for letter in remark)
