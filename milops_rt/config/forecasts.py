"""Prices and demand."""

from pydantic import Field

from milops_rt.config.section import RelativePath, Section


class TariffConfig(Section):
    hourly: tuple[float, ...] | None = Field(None, min_length=24, max_length=24)
    """24 prices per kWh by local clock hour; the file's `[ENERGY]` prices if no tariff is set."""
    file: RelativePath | None = None
    """Time series of prices."""


class ZoneConfig(Section):
    junctions: tuple[str, ...] = ()
    """Junctions behind the zone's meter."""
    patterns: tuple[str, ...] = ()
    """Also every junction whose demand follows one of these EPANET patterns."""
    tags: tuple[str, ...] = ()
    """Also every junction with one of these `[TAGS]`."""


class DemandConfig(Section):
    zones: dict[str, ZoneConfig] = Field(default_factory=dict)
    """Metered zones. The zone `total` is the whole network and needs no entry."""
