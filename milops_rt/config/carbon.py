"""The carbon that electricity stands for."""

from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from milops_rt.config.section import RelativePath, Section, TimeZone
from milops_rt.config.tariffs import DateOrder, FeedConfig, TimeFormat, folded

LOW_G_PER_KWH, MOST_G_PER_KWH = 2.0, 2000


class CarbonConfig(Section):
    intensity: float | None = Field(None, ge=0, le=MOST_G_PER_KWH)
    """Grams of CO₂e for each kWh that is bought, wherever `file` and `feed` give none."""
    file: RelativePath | None = None
    """Time series of intensities (CSV or xlsx). It is read again when it changes."""
    feed: FeedConfig | None = None
    """Where to fetch intensities from. It takes the keys of `[tariff.feed]`, with the kind `json`
    or `csv`.
    """
    price_per_tonne: float = Field(0.0, ge=0)
    """What plans will pay to avoid a tonne. It is never part of a cost or a saving."""
    column: str | None = None
    """Header of the intensity's column, where the file has several."""
    unit: str | None = None
    """Unit of a series that does not state it, such as `kg/kWh` or `lb/MWh`. If unset, `g/kWh`."""
    stamps: Annotated[Literal["start", "end"], BeforeValidator(folded)] | None = None
    """Which end of its interval a time marks. If unset, the header decides."""
    date_order: DateOrder | None = None
    """`dmy` or `mdy`, for a file whose dates could be read either way."""
    time_format: TimeFormat | None = None
    """How the file's times are written, if they are not recognised."""
    decimal_mark: Literal[".", ","] | None = None
    """`.` or `,`, for a file whose numbers could be read either way."""
    timezone: TimeZone | None = None
    """Time zone for times that have no offset, as `tariff.timezone`."""

    @property
    def is_set(self) -> bool:
        return self.intensity is not None or bool(self.file or self.feed)

    @model_validator(mode="after")
    def _has_a_source(self) -> Self:
        if self.price_per_tonne and not self.is_set:
            raise ValueError(
                "price_per_tonne does nothing without intensity, file or feed. Add one"
            )
        if self.feed and self.feed.kind not in ("json", "csv"):
            raise ValueError(f"a feed of kind {self.feed.kind!r} gives prices. Use json or csv")
        return self
