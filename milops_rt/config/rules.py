"""Site rules. Levels, pressures and flows are in the network file's units."""

import re
from datetime import date
from typing import Annotated, Self

from pydantic import Field, field_validator, model_validator

from milops_rt.config.section import RelativePath, Section
from milops_rt.config.tariffs import ClockTime, require_together

_RANGES = (
    ("min_flow", "max_flow"),
    ("min_daily_volume_m3", "max_daily_volume_m3"),
)


class GroupConfig(Section):
    links: tuple[str, ...] = Field(min_length=1)
    """The pumps, pipes and valves whose flows and powers add up to the group's."""
    min_flow: float | None = None
    """Least flow at any moment. Above zero, it keeps the group running."""
    max_flow: float | None = None
    """Greatest flow at any moment."""
    max_flow_change: float | None = Field(None, ge=0)
    """Most change in mean flow from one step to the next."""
    min_daily_volume_m3: float | None = Field(None, ge=0)
    """Least volume in a local calendar day. `plan` counts its 24 hours as one day."""
    max_daily_volume_m3: float | None = Field(None, ge=0)
    """Greatest volume in a local calendar day."""
    max_annual_volume_m3: float | None = Field(None, ge=0)
    """Greatest volume in a licence year. What is left is shared among the days that are left."""
    licence_year_starts: str = "01-01"
    """Month and day on which a licence year starts."""
    uncounted_m3: dict[int, Annotated[float, Field(ge=0)]] = Field(default_factory=dict)
    """What was taken while the controller was not counting, by the year in which the licence
    year starts, as `{ 2027 = 810000 }`. If unset, such time takes its even share of the licence.
    """
    water_price_per_m3: float = 0.0
    """Price of the group's water; part of `cost`."""
    max_running: int | None = Field(None, ge=0)
    """Most pumps on at once."""
    allowed: tuple[tuple[str, ...], ...] | None = None
    """The sets of pumps that may run together, as `[["A"], ["A", "B"]]`. All may be off."""
    never_together: tuple[tuple[str, ...], ...] = ()
    """Sets of links that may never all be on or open at once, as `[["P1", "bypass"]]`."""
    max_power_kw: float | None = Field(None, ge=0)
    """Greatest power of the group's pumps at any moment."""
    peak_price_per_kw: float = Field(0.0, ge=0)
    """Charge on the billing period's highest import at the group's own meter, as a step's mean."""
    generation: RelativePath | None = None
    """Time series of on-site power in kW (CSV or xlsx); read again when it changes."""
    generation_column: str | None = None
    """Header of the power column, where the file has several."""
    export_price: float = 0.0
    """What each kWh of `generation` earns that the group's pumps do not use."""

    @field_validator("licence_year_starts")
    @classmethod
    def _is_a_day_of_every_year(cls, text: str) -> str:
        found = re.fullmatch(r"(\d\d?)-(\d\d?)", text.strip())
        try:
            return f"{date(2001, *map(int, found.groups() if found else (0, 0))):%m-%d}"
        except ValueError:
            raise ValueError(
                f'{text!r} is not a day of every year. Write month and day, as "04-01"'
            ) from None

    @model_validator(mode="after")
    def _keys_agree(self) -> Self:
        if any(len(set(links)) < 2 for links in self.never_together):
            raise ValueError("each set in never_together needs two links or more")
        for least, most in _RANGES:
            low, high = getattr(self, least), getattr(self, most)
            if low is not None and high is not None and low > high:
                raise ValueError(f"{least} is above {most}. Lower the one or raise the other")
        require_together(self, "generation", "export_price", "generation_column")
        if self.uncounted_m3 and self.max_annual_volume_m3 is None:
            raise ValueError(
                "uncounted_m3 does nothing without max_annual_volume_m3. Add that, or remove it"
            )
        return self


class ReserveConfig(Section):
    start: ClockTime
    """Local time from which the floor holds."""
    end: ClockTime
    """Local time up to which it holds. If that is not after `start`, it ends on the next day."""
    min_level: float
    """The floor."""


class ValveConfig(Section):
    setting: tuple[float, float]
    """Least and greatest setting, a flow or a pressure. The plan also closes the valve only if it
    is in `network.scheduled_links`.
    """

    @field_validator("setting")
    @classmethod
    def _is_a_range(cls, setting: tuple[float, float]) -> tuple[float, float]:
        if not 0 <= setting[0] <= setting[1] or not setting[1]:
            raise ValueError("give [min, max] with 0 ≤ min ≤ max, and max above 0")
        return setting
