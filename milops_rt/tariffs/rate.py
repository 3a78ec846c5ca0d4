"""One meter's price of energy, from all the places where it can come from."""

from datetime import datetime, time, timedelta
from typing import Any

import numpy as np

from milops_rt.arrays import Bools, Floats, Ints
from milops_rt.config.tariffs import minute_of_day
from milops_rt.errors import InputError
from milops_rt.site.meters import Meter
from milops_rt.site.model import Site
from milops_rt.site.timeline import DAY_S, Minutes, Series
from milops_rt.tariffs import price_fill, time_of_use
from milops_rt.tariffs.price_table import HIGH_PER_KWH, PriceFile, PublishedPrices, held_by

_KEPT_DAYS = price_fill.LOOK_BACK_DAYS + 1
_ABSURD_RATIO = 100.0
_ABSURD_PER_KWH = 1e4  # in any currency


class Rate:
    def __init__(self, site: Site, meter: Meter) -> None:
        config, key = meter.config, meter.key
        if gap := time_of_use.first_gap(config, site.config.holidays):
            raise InputError(
                f"{site.source}: {key}.bands: no band covers {gap}. "
                f"Add one, or set {key}.price for all other times."
            )
        self.held = held_by(key)
        if config.unit is not None and self.held.scale(config.unit) is None:
            raise InputError(f"{site.source}: {key}.unit: write {self.held.units}.")
        self._site, self.meter, self.config = site, meter, config
        self.file = PriceFile(site, meter, config.file) if config.file else None
        self._pushed = Series()
        self._absurd = Series()
        self._doubts: dict[str, tuple[str, ...]] = {}
        self.look_for_absurd()

    @property
    def follows_series(self) -> bool:
        return self.config.follows_series or bool(len(self._pushed))

    def push(self, source: str, prices: PublishedPrices, now: datetime) -> None:
        kept = self._pushed.since(now.timestamp() - _KEPT_DAYS * DAY_S)
        self._pushed = kept.updated(prices.series)
        self._doubts[source] = prices.doubt(source, self.meter.key)
        self.look_for_absurd()

    def note_failure(self, source: str, error: InputError) -> None:
        """It stands until that source next pushes."""
        kept = f"The {self.held.many} known before stay in use."
        self._doubts[source] = (f"{source} failed: {error} {kept}",)

    def doubts(self, now: datetime) -> list[str]:
        """What is wrong with its sources, in sentences."""
        found = [doubt for doubts in list(self._doubts.values()) for doubt in doubts]
        if len(self._absurd) and len(absurd := self._absurd.since(now.timestamp())):
            found.append(self.absurdity(absurd.starts_s[0], absurd.values[0]))
        return found

    def look_for_absurd(self) -> None:
        """In the series as it now stands."""
        series = self.series()
        values = np.where(self.is_absurd(series.values), series.values, np.nan)
        self._absurd = Series.without_gaps(series.starts_s, series.ends_s, values)

    def is_absurd(self, prices: Floats) -> Bools:
        """Far beyond most of them or the fixed tariff, so that the test suits any currency."""
        config = self.config
        fixed = [config.price or 0.0, *(config.hourly or ()), *(b.price for b in config.bands)]
        sizes = (np.abs(values)[np.nonzero(values)] for values in (prices, np.array(fixed)))
        usual = min((float(np.median(size)) for size in sizes if size.size), default=0.0)
        limit = config.plausible_price or min(
            max(_ABSURD_RATIO * usual, HIGH_PER_KWH), _ABSURD_PER_KWH
        )
        return np.asarray(np.abs(prices) > limit)

    def absurdity(self, time_s: int, price: float) -> str:
        moment = datetime.fromtimestamp(time_s, self._site.clock.zone)
        return (
            f"The price of {price:.6g} per kWh for {moment.isoformat(timespec='minutes')} looks "
            f"absurd, and plans use it. Correct it, or set {self.meter.key}.plausible_price."
        )

    def series(self, published_by: datetime | None = None) -> Series:
        """Pushed prices, over those of the file that were out by `published_by`."""
        filed = self.file.series if self.file else Series()
        if self.file and published_by:
            filed = filed.until(self._published_until_s(self.file, published_by))
        return filed.updated(self._pushed) if len(self._pushed) else filed

    def prices(self, minutes: Minutes, published_by: datetime | None) -> tuple[Floats, Bools]:
        """For each minute: the price, NaN where the rate has none, and whether it was filled."""
        fixed = time_of_use.prices_per_kwh(self.config, minutes.wall_s, self._site.config.holidays)
        if not self.follows_series:
            return fixed, np.zeros(len(fixed), dtype=bool)
        series = self.series(published_by)
        prices = series.at(minutes.times_s) + self.config.surcharge_per_kwh
        filled = np.isnan(prices)
        if filled.any():
            prices[filled] = self._fill(series, minutes.times_s[filled], fixed[filled])
        return prices, filled

    def export_state(self, now_s: float) -> dict[str, Any]:
        """A file may hold tomorrow's prices alone, so today's are stored too."""
        filed = self.file.series if self.file else Series()
        filed = filed.since(now_s - _KEPT_DAYS * DAY_S).until(now_s + _KEPT_DAYS * DAY_S)
        return {"pushed": self._pushed.rows(), "filed": filed.rows(), "file": self._file_settings()}

    def restore_state(self, state: dict[str, Any]) -> None:
        self._pushed = Series.from_rows(state["pushed"]).updated(self._pushed)
        if self.file and state["file"] == self._file_settings():
            self.file.series = Series.from_rows(state["filed"]).updated(self.file.series)

    def _file_settings(self) -> list[str]:
        return [str(self.config.file), str(self.config.column), str(self.config.unit)]

    def _fill(self, series: Series, times_s: Ints, fixed: Floats) -> Floats:
        zone, surcharge = self._site.clock.zone, self.config.surcharge_per_kwh
        prices = price_fill.from_recent_days(series.at, times_s, self._site) + surcharge
        prices = np.where(np.isnan(prices), fixed, prices)
        if len(series) and (left := np.isnan(prices)).any():
            prices[left] = price_fill.from_last_week(series, times_s[left], zone) + surcharge
        return prices

    def _published_until_s(self, file: PriceFile, now: datetime) -> float:
        local = now.astimezone(file.market_zone)
        is_out = local.hour * 60 + local.minute >= minute_of_day(
            self._site.config.tariff.published_at
        )
        first_hidden = local.date() + timedelta(days=2 if is_out else 1)
        return datetime.combine(first_hidden, time(), file.market_zone).timestamp()
