"""Each pump's price of electricity, with fees and tax; and that electricity's carbon."""

import threading
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any

import numpy as np

from milops_rt.arrays import Bools, Floats
from milops_rt.errors import InputError
from milops_rt.site.file_patterns import FilePatterns
from milops_rt.site.meters import CARBON, SITE, Meter
from milops_rt.site.model import Site
from milops_rt.site.timeline import Minutes, Span
from milops_rt.tariffs import time_of_use
from milops_rt.tariffs.carbon import CarbonRate
from milops_rt.tariffs.feed import Feed, fetch_now
from milops_rt.tariffs.price_message import parse_prices
from milops_rt.tariffs.price_table import PublishedPrices
from milops_rt.tariffs.rate import Rate


@dataclass(frozen=True, eq=False)
class KnownPrices:
    per_kwh: Floats
    """The mean over each span, for each of the network's pumps."""
    filled: Bools
    """By span: some price was not known, and came from the fill rule."""
    notes: tuple[str, ...]


class Prices:
    """With `replay`, a file is read once, and shows each day only from its publication."""

    def __init__(self, site: Site, replay: bool = False) -> None:
        self._site, self.replay, self._patterns = site, replay, FilePatterns(site)
        self._lock = threading.Lock()
        self._asked_s = 0.0
        self._rates = {m.key: Rate(site, m) for m in site.meters if m.priced or not m.is_submeter}
        self.carbon = CarbonRate(site) if site.config.carbon.is_set else None
        self.feeds = [Feed(site, rate.meter) for rate in self._sources.values() if rate.config.feed]
        """Nothing here fetches them unasked."""

    @property
    def _sources(self) -> dict[str, Rate]:
        return self._rates | ({CARBON: self.carbon} if self.carbon else {})

    @property
    def is_free(self) -> bool:
        """Neither the configuration nor the network file puts any price on energy."""
        rates, pumps = self._rates.values(), self._site.network.pumps
        configured = any(r.follows_series or r.config.is_fixed or r.config.fees for r in rates)
        return not configured and not any(pump.price_per_kwh for pump in pumps)

    @property
    def coverage(self) -> tuple[datetime, datetime] | None:
        """From the first price of any series to the last; None without a series."""
        with self._lock:
            known = [series for rate in self._rates.values() if len(series := rate.series())]
        if not known:
            return None
        first_s, last_s = min(s.starts_s[0] for s in known), max(s.ends_s[-1] for s in known)
        return datetime.fromtimestamp(first_s, UTC), datetime.fromtimestamp(last_s, UTC)

    def actual(self, spans: Sequence[Span]) -> Floats:
        """What is paid, by span and pump."""
        return self.paid(spans).per_kwh

    def gaps(self, spans: Sequence[Span]) -> Bools:
        """The spans in which even the actual price comes from the fill rule."""
        return self.paid(spans).filled

    def paid(self, spans: Sequence[Span]) -> KnownPrices:
        return self._look_up(spans, None)

    def without_pumps(self, meter: Meter, spans: Sequence[Span]) -> Floats:
        """By span: the price at a meter that has no pump to go by."""
        minutes, rate = Minutes(spans, self._site.clock.zone), self._rates[meter.key]
        return minutes.means(self._all_in(rate, minutes, rate.prices(minutes, None)[0]))

    def known(self, now: datetime, spans: Sequence[Span]) -> KnownPrices:
        """What can be planned with at `now`."""
        self._asked_s = now.timestamp()
        for rate in () if self.replay else self._sources.values():
            # Outside the lock, which `receive` must not wait for.
            if rate.file and rate.file.refresh():
                with self._lock:
                    rate.look_for_absurd()
        return self._look_up(spans, now if self.replay else None)

    def known_carbon(
        self, now: datetime, spans: Sequence[Span]
    ) -> tuple[tuple[float, ...], tuple[str, ...]]:
        """By span, or empty if it is not known; and notes. Call `known` first, to read the file."""
        if not (rate := self.carbon):
            return (), ()
        with self._lock:
            intensities, filled = rate.means(spans, now if self.replay else None)
        notes = [*(rate.file.notes if rate.file else ()), *rate.doubts(now)]
        if np.isnan(intensities).any():
            return (), (*notes, "No carbon intensity is known, so none is counted or priced.")
        if filled[: None if self._site.config.carbon.price_per_tonne else 1].any():
            first = spans[int(filled.argmax())][0].astimezone(self._site.clock.zone)
            notes.append(
                f"No carbon intensity is known for {first.isoformat(timespec='minutes')}; it is "
                "filled as a price is."
            )
        return tuple(intensities.round(3).tolist()), tuple(notes)

    def doubts(self, now: datetime) -> list[str]:
        """Feeds that have failed and absurd prices to come, in sentences. It is quick."""
        return [doubt for rate in self._sources.values() for doubt in rate.doubts(now)]

    def receive(self, payload: bytes | str, now: datetime) -> int:
        """Take a message of prices, and return how many it held.

        It is for the site's meter and for any other that is set to take it.
        """
        rates = [r for r in self._rates.values() if r.meter.name == SITE or r.config.from_mqtt]
        parsed = [parse_prices(payload, now, rate.config.unit) for rate in rates]
        with self._lock:
            for rate, prices in zip(rates, parsed, strict=True):
                rate.push("The prices topic", prices, now)
        return len(parsed[0].series)

    def take(self, feed: Feed, fetched: PublishedPrices | InputError, now: datetime) -> None:
        rate = self._sources[feed.meter.key]
        source = f"The {rate.held.one} feed at {feed.host}"
        with self._lock:
            if isinstance(fetched, InputError):
                rate.note_failure(source, fetched)
            else:
                rate.push(source, fetched, now)

    def fetch(self, now: datetime) -> None:
        """Ask each feed once, and wait for it."""
        for feed in self.feeds:
            self.take(feed, fetch_now(feed, now), now)

    def take_over(self, other: "Prices") -> None:
        """What that has read and fetched, for the same tariff."""
        self._rates, self.carbon = other._rates, other.carbon

    def export_state(self) -> dict[str, Any]:
        with self._lock:
            return {key: rate.export_state(self._asked_s) for key, rate in self._sources.items()}

    def restore_state(self, state: dict[str, Any]) -> None:
        with self._lock:
            for key in self._sources.keys() & state.keys():
                self._sources[key].restore_state(state[key])
                self._sources[key].look_for_absurd()

    def _all_in(self, rate: Rate, minutes: Minutes, prices: Floats) -> Floats:
        fees = time_of_use.fees_per_kwh(rate.config, minutes.wall_s, self._site.config.holidays)
        return (np.nan_to_num(prices) + fees) * rate.meter.with_tax

    def _look_up(self, spans: Sequence[Span], published_by: datetime | None) -> KnownPrices:
        minutes, pumps = Minutes(spans, self._site.clock.zone), self._site.network.pumps
        per_kwh, filled = np.empty((len(spans), len(pumps))), np.zeros(len(minutes.times_s), bool)
        notes = []
        for rate in (rate for rate in self._rates.values() if rate.meter.priced):
            with self._lock:
                prices, gaps = rate.prices(minutes, published_by)
            for n in rate.meter.priced:
                pattern = self._patterns.multipliers(pumps[n].price_pattern, minutes.wall_s)
                own = np.where(np.isnan(prices), pumps[n].price_per_kwh * pattern, prices)
                per_kwh[:, n] = minutes.means(self._all_in(rate, minutes, own))
            filled |= gaps
            notes += [*(rate.file.notes if rate.file else ()), *rate.doubts(spans[0][0])]
            own = per_kwh[:, list(rate.meter.priced)]
            if not rate.follows_series and (absurd := rate.is_absurd(own)).any():
                start = spans[int(absurd.any(axis=1).argmax())][0]
                notes.append(rate.absurdity(int(start.timestamp()), own[absurd][0]))
        if filled.any():
            first = datetime.fromtimestamp(minutes.times_s[filled][0], self._site.clock.zone)
            notes.append(
                f"No price is known for {first.isoformat(timespec='minutes')}; unknown prices are "
                "filled from earlier days, or failing those from the fixed tariff."
            )
        return KnownPrices(per_kwh, minutes.means(filled.astype(float)) > 0, tuple(notes))
