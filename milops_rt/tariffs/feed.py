"""Fetching prices from a market, a supplier or any other address that is configured."""

import asyncio
import json
import re
from collections.abc import Awaitable, Callable
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, date, datetime, time, timedelta
from functools import reduce
from pathlib import Path
from typing import Any
from urllib.parse import quote, urlencode, urljoin, urlsplit
from xml.etree import ElementTree
from zoneinfo import ZoneInfo

import numpy as np

from milops_rt.config.secrets import FEED_TOKEN
from milops_rt.errors import InputError
from milops_rt.files.units import price_scale
from milops_rt.site.meters import Meter
from milops_rt.site.model import Site
from milops_rt.site.timeline import DAY_S, HOUR_S, Series
from milops_rt.tariffs.price_message import series_of
from milops_rt.tariffs.price_table import PublishedPrices, held_by, read_prices

_ADDRESSES = {
    "entsoe": "https://web-api.tp.entsoe.eu/api",
    "nordpool": "https://dataportal-api.nordpoolgroup.com/api/DayAheadPrices",
}
_MARKET_ZONE = ZoneInfo("Europe/Brussels")
_SEQUENCE = "{*}classificationSequence_AttributeInstanceComponent.position"
_LIMIT_BYTES = 5_000_000
_MOST_PAGES = 20
_TIMEOUT_S = 30.0
_REACH_S = 8 * DAY_S

Get = Callable[..., Awaitable[bytes]]


class _NotFound(InputError):
    pass


class Feed:
    def __init__(self, site: Site, meter: Meter) -> None:
        assert meter.config.feed
        self._site, self.meter, self.config = site, meter, meter.config.feed
        self._url = self.config.url or _ADDRESSES[self.config.kind]
        self._has_unit = self.config.kind != "json" or bool(meter.config.unit)
        self.host = urlsplit(self._url).hostname or ""
        """All of the address that messages show, since the rest may hold a token."""

    async def fetch(self, now: datetime) -> PublishedPrices | InputError:
        """For today and as much of tomorrow as is out; or why there are none."""
        try:
            return PublishedPrices(await self._fetch(now), self._has_unit)
        except InputError as error:
            return InputError(str(error).removeprefix("Prices were refused: "))

    async def _fetch(self, now: datetime) -> Series:
        import aiohttp

        token, header = self._token(), self.config.token_header
        bearer = "Bearer " * (str(header).lower() == "authorization" and " " not in token)
        headers = {header: bearer + token} if header else {}

        async def get(url: str, **query: str) -> bytes:
            url = url.replace("{token}", quote(token, safe=""))
            url += ("&" if "?" in url else "?") * bool(query) + urlencode(query)
            # A redirection could take the token to another host.
            async with session.get(url, headers=headers, allow_redirects=not token) as answer:
                if answer.status >= 300:
                    kind = _NotFound if answer.status == 404 else InputError
                    raise kind(f"it answered with HTTP status {answer.status}.")
                body = bytearray()
                async for piece in answer.content.iter_any():
                    if len(body) + len(piece) > _LIMIT_BYTES:
                        raise InputError(f"its answer is larger than {_LIMIT_BYTES:,} bytes.")
                    body += piece
                return bytes(body)

        try:
            timeout = aiohttp.ClientTimeout(_TIMEOUT_S)
            async with aiohttp.ClientSession(timeout=timeout, trust_env=True) as session:
                series = await self._ask(get, token, now)
        except (aiohttp.ClientError, OSError) as error:
            reason = getattr(error, "strerror", None) or type(error).__name__
            raise InputError(f"it could not be reached ({reason}).") from None
        except (ValueError, LookupError, TypeError, ArithmeticError, SyntaxError, RecursionError):
            raise InputError(f"its answer is not that of a {self.config.kind!r} feed.") from None
        series = series.since(now.timestamp() - _REACH_S).until(now.timestamp() + _REACH_S)
        if not len(series.since(now.timestamp())):
            raise InputError(f"it has no {held_by(self.meter.key).one} for now or later.")
        return series

    def _token(self) -> str:
        config = self.config
        if not (config.kind == "entsoe" or config.token_header or "{token}" in self._url):
            return ""
        if token := FEED_TOKEN.read(config.token_file):
            return token.strip()
        raise InputError(
            f"it needs a token. Set {self.meter.key}.feed.token_file or ${FEED_TOKEN.variable}."
        )

    async def _ask(self, get: Get, token: str, now: datetime) -> Series:
        kind, area = self.config.kind, self.config.area or ""
        zone = _MARKET_ZONE if kind in _ADDRESSES else self._site.clock.zone
        today = now.astimezone(zone).date()
        start, end = (
            datetime.combine(today + timedelta(days), time(), zone).astimezone(UTC)
            for days in (0, 2)
        )
        if kind == "entsoe":
            query = {"documentType": "A44", "in_Domain": area, "out_Domain": area}
            query |= {"periodStart": f"{start:%Y%m%d%H%M}", "periodEnd": f"{end:%Y%m%d%H%M}"}
            query |= {"contract_MarketAgreement.type": "A01", "securityToken": token}
            return _entsoe(await get(self._url, **query))
        if kind == "octopus":
            return await self._octopus(get, start)
        series = await self._day(get, today)
        if kind == "nordpool" or "{date}" in self._url:
            try:
                return series.updated(await self._day(get, today + timedelta(days=1)))
            except _NotFound:  # not out yet
                pass
        return series

    async def _day(self, get: Get, day: date) -> Series:
        config, url = self.config, self._url.replace("{date}", day.isoformat())
        query = {"market": "DayAhead", "deliveryArea": config.area, "currency": config.currency}
        is_nordpool = config.kind == "nordpool"
        body = await (get(url, date=day.isoformat(), **query) if is_nordpool else get(url))
        if not body.strip():
            return Series()
        if config.kind == "csv":
            prices = read_prices(self._site, self.meter, Path("its answer"), body)
            self._has_unit = prices.has_unit
            return prices.series
        if is_nordpool:
            entries = [
                (entry["deliveryStart"], entry["deliveryEnd"], entry["entryPerArea"][config.area])
                for entry in json.loads(body)["multiAreaEntries"]
            ]
            return _scaled(_series(entries), "MWh")
        entries = [
            (
                self._with_zone(self._field(entry, "start_field")),
                config.end_field and self._with_zone(self._field(entry, "end_field")),
                self._field(entry, "price_field"),
            )
            for entry in self._field(json.loads(body), "records")
        ]
        at_ends = self.meter.config.stamps == "end" and not config.end_field
        unit, scale = self.meter.config.unit or "", held_by(self.meter.key).scale
        return _scaled(_series(entries, at_ends=at_ends), unit, scale)

    async def _octopus(self, get: Get, start: datetime) -> Series:
        """Newest first, in pages. A price with no end stands until further notice."""
        page = json.loads(await get(self._url, period_from=f"{start:%Y-%m-%dT%H:%MZ}"))
        results = list(page["results"])
        for _ in range(_MOST_PAGES):
            if not page.get("next"):
                break
            following = urljoin(self._url, page["next"])
            if urlsplit(following)[:2] != urlsplit(self._url)[:2]:
                raise InputError("its next page is at another host.")
            results += (page := json.loads(await get(following)))["results"]
        field = "value_exc_vat" if self.meter.config.tax_percent else "value_inc_vat"
        by_start = {
            result["valid_from"]: (
                result["valid_to"] or start.timestamp() + _REACH_S,
                result[field],
            )
            for result in results
            if result.get("payment_method") != "NON_DIRECT_DEBIT"
        }
        return _scaled(_series([(start, *rest) for start, rest in by_start.items()]), "p/kWh")

    def _field(self, document: Any, key: str) -> Any:
        for part in filter(None, (path := getattr(self.config, key)).split(".")):
            try:
                document = document[int(part) if isinstance(document, list) else part]
            except (LookupError, TypeError, ValueError):
                raise InputError(
                    f"its answer has no {path!r}. Correct {self.meter.key}.feed.{key}."
                ) from None
        return document

    def _with_zone(self, value: Any) -> Any:
        """A time with no offset is refused, unless the tariff says which zone it is in."""
        if isinstance(value, str) and (zone := self.meter.config.timezone):
            moment = datetime.fromisoformat(value)
            return moment.replace(tzinfo=moment.tzinfo or ZoneInfo(zone)).isoformat()
        return value


def fetch_now(feed: Feed, now: datetime) -> PublishedPrices | InputError:
    """For a command that runs once. Its caller may have an event loop of its own."""
    with ThreadPoolExecutor(1) as thread:
        return thread.submit(asyncio.run, feed.fetch(now)).result()


def _series(entries: list[tuple[Any, Any, Any]], *, at_ends: bool = False) -> Series:
    if not entries:
        return Series()
    named = [dict(zip(("start", "end", "price"), entry, strict=True)) for entry in entries]
    series = series_of(named)
    if at_ends:
        lengths_s = series.ends_s - series.starts_s
        before_s = np.minimum(np.append(lengths_s[0], np.diff(series.starts_s)), HOUR_S)
        return Series(series.starts_s - before_s, series.starts_s, series.values)
    return series


def _scaled(
    series: Series, unit: str, scale: Callable[[str], float | None] = price_scale
) -> Series:
    values = series.values * (scale(unit) or 1.0)
    return Series.without_gaps(series.starts_s, series.ends_s, values)


def _entsoe(body: bytes) -> Series:
    """A point that is left out takes the last price. Of several series for one time, the lowest
    sequence is the day-ahead auction, and within it the finest resolution."""
    root, found = ElementTree.fromstring(body), []
    if reason := root.findtext("{*}Reason/{*}text"):
        raise InputError(f"it says: {reason[:100]!r}.")
    for element in root.iterfind("{*}TimeSeries"):
        for period in element.iterfind("{*}Period"):
            first_s, last_s = (
                int(datetime.fromisoformat(period.findtext(f"*/{{*}}{end}", "")).timestamp())
                for end in ("start", "end")
            )
            minutes = re.sub(r"^PT(\d+)M$", r"\1", period.findtext("{*}resolution", ""))
            length_s = 60 * int(minutes.replace("PT1H", "60"))
            points = sorted(
                (int(point.findtext("{*}position", "")), point.findtext("{*}price.amount"))
                for point in period.iterfind("{*}Point")
            )
            starts_s = [first_s + (position - 1) * length_s for position, _ in points]
            prices = [price for _, price in points]
            series = _series(list(zip(starts_s, [*starts_s[1:], last_s], prices, strict=True)))
            found.append((int(element.findtext(_SEQUENCE, "0")), length_s, _scaled(series, "MWh")))
    found.sort(key=lambda each: each[:2], reverse=True)
    return reduce(Series.updated, (series for *_, series in found), Series())
