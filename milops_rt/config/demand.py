"""Demand zones, and recorded demand."""

from typing import Literal

from pydantic import Field

from milops_rt.config.section import RelativePath, Section, TimeZone
from milops_rt.config.tariffs import DateOrder, TimeFormat


class ZoneConfig(Section):
    junctions: tuple[str, ...] = ()
    """Junctions behind the zone's meter."""
    patterns: tuple[str, ...] = ()
    """Also every junction whose demand follows one of these EPANET patterns."""
    tags: tuple[str, ...] = ()
    """Also every junction with one of these `[TAGS]`."""
    column: str | None = None
    """Header of the zone's column in a file of recorded demand; the zone's name if unset."""


class DemandConfig(Section):
    zones: dict[str, ZoneConfig] = Field(default_factory=dict)
    """Metered zones. The zone `total` is the whole network and needs no entry."""
    history: RelativePath | None = None
    """Recorded demand (CSV or xlsx) that every command's forecast learns from."""
    history_column: str | None = None
    """Header of the column that holds the whole network's demand; `total` if unset."""
    history_unit: str | None = None
    """Flow unit of recorded demand, such as `m3/h`. If unset, it is the unit in the column's
    header, or else the network file's.
    """
    date_order: DateOrder | None = None
    """`dmy` or `mdy`, for a demand file whose dates could be read either way."""
    time_format: TimeFormat | None = None
    """How a demand file's times are written, if they are not recognised, as in `"%y/%m/%d %H"`."""
    decimal_mark: Literal[".", ","] | None = None
    """`.` or `,`, for a demand file whose numbers could be read either way."""
    timezone: TimeZone | None = None
    """Time zone for a demand file whose times have no offset. If unset, it is the zone in the
    file's header, or else `site.timezone`.
    """
    margin_sigmas: float = Field(3.0, ge=0, le=10)
    """Tank margins, in standard deviations of the measured level error; 0 turns them off.

    `plan` starts from known levels and keeps none.
    """
