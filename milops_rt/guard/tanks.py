"""Level interlocks: stop filling a tank that rises out of its band, and fill one that falls."""

from dataclasses import dataclass, field
from datetime import datetime, timedelta

import numpy as np

from milops_rt.arrays import Bools, Floats
from milops_rt.site.model import Site
from milops_rt.site.service import tank_service
from milops_rt.telemetry.checks import Telemetry
from milops_rt.telemetry.orders import Overrides

# Shares of a tank's height.
_SLACK = 0.005  # outside the band, since plans run along its edge; and below the top
_ABOVE_FLOOR = 0.02
_NEARLY_EMPTY = 0.1
_RELEASE = 0.03
_FURTHEST = 0.2  # that a trend is followed ahead, so that a jump in mid-band trips nothing

_LEAST_HOLD = timedelta(minutes=15)
_TREND, _TREND_SPACING = timedelta(minutes=5), timedelta(seconds=30)
_TIME_TO_ACT_S = 60
_SURPLUS = 0.5  # of the flow that is to be turned, since the table of effects is rough


@dataclass
class Trend:
    """A tank's last readings, each with the rise that the links' tabled effects account for."""

    points: list[tuple[datetime, float, float]] = field(default_factory=list)
    gap_s: float = 0.0
    """Between the last two readings."""


@dataclass
class Trip:
    low: bool
    since: datetime
    release_m: float
    """How far inside its limit the level must be before the links are let go."""
    critical: bool = False
    """The tank is about to empty or to spill, and site rules then give way."""
    holds: dict[str, float] = field(default_factory=dict)
    ordered: list[str] = field(default_factory=list)
    """Links that would be switched too, but for an operator's order."""


@dataclass
class TankState:
    trends: dict[str, Trend] = field(default_factory=dict)
    trips: dict[str, Trip] = field(default_factory=dict)
    watched_at: datetime | None = None
    tabled_m: dict[str, float] = field(default_factory=dict)
    """By tank: a running total of the rise that the links account for."""


class TankInterlocks:
    """A tank trips if, at its measured rate, it would be past its limit by the next reading.

    Links are then switched, the strongest first, until the table of their effects says that it
    turns; and more at each reading that shows that it has not. They are held until it is back.
    """

    def __init__(
        self, site: Site, state: TankState, telemetry: Telemetry, orders: Overrides
    ) -> None:
        self._site, self._state, self._telemetry, self._orders = site, state, telemetry, orders
        self._service, self._names = tank_service(site), [tank.id for tank in site.tanks]
        self._max_age = timedelta(seconds=site.config.control.max_age_s)
        areas_m2 = np.array([max(tank.mean_area_m2, 1e-9) for tank in site.network.tanks])
        self._rises_m_s = self._service.inflows_m3s / areas_m2
        bypassed = [pump for pumps in self._service.bypasses.values() for pump in pumps]
        self._bypassed = np.isin(np.arange(len(site.commanded)), bypassed)
        for name, trip in list(state.trips.items()):  # the site may have been reconfigured
            if name not in self._names or not set(trip.holds) <= set(site.commanded):
                del state.trips[name]

    @property
    def holds(self) -> dict[str, float]:
        trips = self._state.trips.values()
        return {link: command for trip in trips for link, command in trip.holds.items()}

    def watch(self, commands: Floats, now: datetime) -> None:
        """Take in the readings. The links have had these commands since the last call."""
        state, out = self._state, self._orders.tanks_out(now)
        elapsed_s = max((now - (state.watched_at or now)).total_seconds(), 0.0)
        rises_m = elapsed_s * self._tabled_m_s(commands)
        state.watched_at = now
        for n, name in enumerate(self._names):
            tabled_m = state.tabled_m[name] = state.tabled_m.get(name, 0.0) + float(rises_m[n])
            sample = self._telemetry.fresh("level", name, now)
            if sample is None or name in out:
                state.trends.pop(name, None)
                state.trips.pop(name, None)
                continue
            trend = state.trends.setdefault(name, Trend())
            if trend.points and sample.time - trend.points[-1][0] > self._max_age:
                trend.points.clear()
            _extend(trend, sample.time, sample.value, tabled_m)
            trip = state.trips.get(name)
            rested = trip and now - trip.since >= _LEAST_HOLD
            if trip and rested and self._room_m(n, sample.value, trip.low) > trip.release_m:
                del state.trips[name]

    def protect(
        self,
        commands: Floats,
        locked: Bools,
        failed: Bools,
        dry: Bools,
        now: datetime,
        until: datetime,
    ) -> None:
        """Trip the tanks that these commands would take out of their bands before `until`.

        `locked` links cannot be switched. A `failed` pump is called on only as a last resort, so
        that it starts as soon as it can; if it runs `dry`, only for a tank that is near empty; and
        not at all if that would shut a bypass which still brings water.
        """
        commands, taken = commands.copy(), locked.copy()
        usable, barred = ~failed & ~(locked & (commands == 0)), np.zeros_like(locked)
        for bypass, pumps in self._service.bypasses.items():
            barred[bypass] = usable[pumps].any()  # held open, it would keep its pump from lifting
        for n in sorted(self._measured(), key=self._urgency):
            name, fills = self._names[n], self._service.fills[:, n]
            trip = self._state.trips.get(name)
            last_resort = not (fills & ~failed & ~locked & ~barred & (commands == 0)).any()
            near_empty = bool(trip and trip.low and trip.critical)
            free = ~taken & (~failed | (last_resort & ~self._bypassed & (~dry | near_empty)))
            if trip:
                self._keep_holding(trip, commands, free, barred)
            rate_m_s = self._rate_m_s(n, commands)
            stride_m, low = self._stride_m(n, rate_m_s, until), rate_m_s < 0
            heading_m = self._state.trends[name].points[-1][1] + stride_m
            if rate_m_s and self._room_m(n, heading_m, low) < 0:
                if not trip or trip.low != low:
                    release_m = _RELEASE * self._site.network.tanks[n].height_m + abs(stride_m)
                    trip = Trip(low, now, release_m)
                trip.critical |= self._room_m(n, heading_m, low, critical=True) < 0
                self._turn(n, trip, commands, free, barred, now)
                if trip.holds or trip.ordered or trip.critical:
                    self._state.trips[name] = trip
            if trip:  # a pump that is stopped to spare a low tank may be needed for its own
                kept = [link for link, command in trip.holds.items() if command or not trip.low]
                taken[[self._column(link) for link in kept]] = True

    def _keep_holding(self, trip: Trip, commands: Floats, free: Bools, barred: Bools) -> None:
        """For a low tank, a bypass stays shut only while its pump can run, and else only open."""
        for link, command in list(trip.holds.items()):
            n = self._column(link)
            hinders = trip.low and n in self._service.bypasses and bool(command) == barred[n]
            if free[n] and not hinders:
                commands[n] = command
            else:
                del trip.holds[link]

    def _turn(
        self, n: int, trip: Trip, commands: Floats, free: Bools, barred: Bools, now: datetime
    ) -> None:
        service, sign = self._service, 1 if trip.low else -1
        wanted_m_s = _SURPLUS * abs(self._rate_m_s(n, commands))
        trip.ordered = []
        for link, command in self._moves(n, trip):
            if sign * self._rate_m_s(n, commands) >= wanted_m_s:
                return
            starts = command == service.calls[link]
            if commands[link] >= command if starts else commands[link] <= command:
                continue
            if command and barred[link]:
                continue
            name = self._site.commanded[link]
            if self._orders.ordered(name, now, now) is not None:
                trip.ordered.append(name)
            changes = {link: command} | {
                bypass: float(service.rests[bypass])
                for bypass, pumps in service.bypasses.items()
                if starts and link in pumps and (commands[bypass] or free[bypass])
            }
            after = commands.copy()
            after[list(changes)] = list(changes.values())
            allowed = trip.critical or self._keeps_rules(name, after, starts, now)
            if allowed and free[list(changes)].all():
                for column, each in changes.items():
                    for other in self._state.trips.values():
                        other.holds.pop(self._site.commanded[column], None)
                    commands[column] = trip.holds[self._site.commanded[column]] = each

    def _moves(self, n: int, trip: Trip) -> list[tuple[int, float]]:
        """Links and their commands, in the order in which they are tried."""
        service, rises_m_s = self._service, self._rises_m_s[:, n]
        strongest = np.argsort(-np.abs(rises_m_s), kind="stable").tolist()
        wanted = service.calls if trip.low else service.rests
        moves = [(k, float(wanted[k])) for k in strongest if service.fills[k, n]]
        if trip.low and trip.critical:  # then stop what lifts its water into other tanks
            draws = service.fills.any(axis=1) & (rises_m_s < -0.1 * np.abs(rises_m_s).max())
            moves += [(k, float(service.rests[k])) for k in strongest if draws[k]]
        return moves

    def _keeps_rules(self, link: str, after: Floats, starts: bool, now: datetime) -> bool:
        """Whether switching a link is sure to keep the site rules, which outrank a band."""
        site = self._site
        groups = [group for group in site.groups if link in group.config.links]
        if not starts:
            return not any(group.config.min_flow for group in groups)
        on = {name for name, command in zip(site.commanded, after, strict=True) if command}
        capped = {cap.group for cap in self._orders.power_caps(now) if cap.start <= now}
        pumps = {pump.id for pump in site.pumps}
        return all(g.name not in capped and g.surely_allows(on, pumps) for g in groups)

    def _rate_m_s(self, n: int, commands: Floats) -> float:
        """The measured rate, corrected for the links that these commands switch."""
        points = self._state.trends[self._names[n]].points
        (first, first_m, first_tabled_m), (last, last_m, last_tabled_m) = points[0], points[-1]
        tabled_m_s = float(self._tabled_m_s(commands)[n])
        if (
            last == first
        ):  # with one reading, it is taken to rise if it is being filled, else to fall
            return tabled_m_s if tabled_m_s > 0 else -1e-9
        unexplained_m = last_m - first_m - (last_tabled_m - first_tabled_m)
        return unexplained_m / (last - first).total_seconds() + tabled_m_s

    def _stride_m(self, n: int, rate_m_s: float, until: datetime) -> float:
        """How far the level will go before the guard can next act."""
        trend = self._state.trends[self._names[n]]
        next_s = trend.gap_s and trend.gap_s + _TIME_TO_ACT_S
        ahead_s = min(next_s, (until - trend.points[-1][0]).total_seconds())
        most_m = _FURTHEST * self._site.network.tanks[n].height_m
        return min(max(rate_m_s * ahead_s, -most_m), most_m)

    def _room_m(self, n: int, level_m: float, low: bool, *, critical: bool = False) -> float:
        tank, band = self._site.network.tanks[n], self._site.tanks[n]
        if band.may_empty if low else band.may_fill:
            return np.inf
        slack_m = _SLACK * tank.height_m
        if not low:
            top_m = tank.max_level_m - slack_m
            return (top_m if critical else min(top_m, band.max_level_m + slack_m)) - level_m
        bottom_m = max(band.min_level_m - slack_m, tank.min_level_m + _ABOVE_FLOOR * tank.height_m)
        nearly_empty_m = tank.min_level_m + _NEARLY_EMPTY * tank.height_m
        return level_m - (min(bottom_m, nearly_empty_m) if critical else bottom_m)

    def _urgency(self, n: int) -> tuple[int, float]:
        """Running empty comes first, then spilling, then the bottom of a band, then its top."""
        level_m = self._state.trends[self._names[n]].points[-1][1]
        near_m = _RELEASE * self._site.network.tanks[n].height_m
        limits = ((True, True), (False, True), (True, False), (False, False))
        rooms_m = [self._room_m(n, level_m, low, critical=c) for low, c in limits]
        return next((k for k, room_m in enumerate(rooms_m) if room_m < near_m), len(limits)), n

    def _measured(self) -> list[int]:
        return [n for n, name in enumerate(self._names) if name in self._state.trends]

    def _tabled_m_s(self, commands: Floats) -> Floats:
        return np.asarray(np.nan_to_num(commands) / self._service.calls @ self._rises_m_s)

    def _column(self, link: str) -> int:
        return self._site.commanded.index(link)


def _extend(trend: Trend, time: datetime, level_m: float, tabled_m: float) -> None:
    """Keep the readings of the last five minutes, thinned, and at least two."""
    points = trend.points
    if points and time <= points[-1][0]:
        points[-1] = (points[-1][0], level_m, points[-1][2])
        return
    trend.gap_s = (time - points[-1][0]).total_seconds() if points else 0.0
    if len(points) > 1 and points[-1][0] - points[-2][0] < _TREND_SPACING:
        points.pop()
    points.append((time, level_m, tabled_m))
    while len(points) > 2 and time - points[1][0] >= _TREND:
        del points[0]
