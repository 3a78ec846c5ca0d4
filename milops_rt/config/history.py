"""How a historian's export is read."""

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from milops_rt.config.section import Section, TimeZone
from milops_rt.config.tariffs import DateOrder, TimeFormat


class HistoryTagConfig(Section):
    tag: str = Field(min_length=1)
    """The tag's name in the export. A name alone may stand in place of this table."""
    unit: str | None = None
    """The tag's unit, such as `m`, `%`, `m3/h`, `bar` or `W`. If unset, it is the unit that the
    export states, or else the network file's.
    """
    scale: float = 1.0
    """A value is `recorded × scale + offset`."""
    offset: float = 0.0
    """Added after the scale."""


def _as_table(value: Any) -> Any:
    return {"tag": value} if isinstance(value, str) else value


class HistoryConfig(Section):
    tags: dict[str, Annotated[HistoryTagConfig, BeforeValidator(_as_table)]] = Field(
        default_factory=dict
    )
    """The export's own tags, each under the name of its topic, as in `"tank/T1/level"`."""
    idle_pumps: tuple[str, ...] = ()
    """Pumps that have no tag in the export because they never ran."""
    on_words: tuple[str, ...] = ()
    """Words for a running pump or an open valve, besides `RUNNING`, `ON`, `OPEN` and the like."""
    off_words: tuple[str, ...] = ()
    """Words for a stopped pump or a closed valve."""
    rows: Literal["samples", "means_from", "means_until"] | None = None
    """Whether a row holds samples at its time, or means over the interval from or until its time.
    If unset, this is worked out from the pumps' statuses.
    """
    timezone: TimeZone | None = None
    """Time zone for an export whose times have no offset. If unset, it is the zone in the export's
    header, or else `site.timezone`.
    """
    date_order: DateOrder | None = None
    """`dmy` or `mdy`, for an export whose dates could be read either way."""
    time_format: TimeFormat | None = None
    """How an export's times are written, if they are not recognised, as in `"%y/%m/%d %H"`."""
    decimal_mark: Literal[".", ","] | None = None
    """`.` or `,`, for an export whose numbers could be read either way."""
    time_column: str | None = None
    """The heading of the times, in an export that has several columns of them."""
    tag_column: str | None = None
    """The heading of the tags' names, in a long export whose columns are not recognised."""
    value_column: str | None = None
    """The heading of that export's values."""
    quality_column: str | None = None
    """The heading of that export's qualities."""
