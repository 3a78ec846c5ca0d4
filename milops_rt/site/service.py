"""Which pumps and valves serve which tanks: a table that EPANET fills in once for a site."""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from milops_rt.arrays import Bools, Floats
from milops_rt.network.model import CLOSED
from milops_rt.network.outcome import Outcome, Period, State
from milops_rt.network.simulator import Simulator
from milops_rt.site.model import Site

PROBE_S = 60
_SERVES = 0.1  # of a link's greatest effect on any tank
_TRICKLE_M3S = 1e-4


@dataclass(frozen=True, eq=False)
class TankService:
    """Rows are the columns of a schedule. Effects are those on half-full tanks at time zero."""

    calls: Floats
    """A link's command when water is called for: a pump's nominal speed, or a valve wide open."""
    rests: Floats
    """And when it is not."""
    opened: Bools
    """The valves and pipes that the file starts with open."""
    bypasses: dict[int, list[int]]
    """Links that bring water while these pumps stand, and let it run back while they run."""
    inflows_m3s: Floats
    """By link and tank: what calling on the link adds. A pump's bypass is shut meanwhile."""
    fills: Bools
    """By link and tank: the link brings the tank a real share of its water."""
    duty_m3s: Floats
    """By pump: its flow when it is called on, and then its power."""
    duty_kw: Floats

    @cached_property
    def stations(self) -> dict[tuple[int, ...], list[int]]:
        """The links, other than bypasses, that fill each set of tanks."""
        stations: dict[tuple[int, ...], list[int]] = {}
        for n, fills in enumerate(self.fills):
            if n not in self.bypasses:
                stations.setdefault(tuple(np.flatnonzero(fills).tolist()), []).append(n)
        return stations

    def filling(self, tank: int) -> list[int]:
        """The links that fill a tank, with their bypasses."""
        own = [n for tanks, links in self.stations.items() if tank in tanks for n in links]
        return own + [link for link, pumps in self.bypasses.items() if set(pumps) & set(own)]

    def with_bypasses(self, on: Bools) -> Bools:
        return _with_bypasses(self.bypasses, on)


@lru_cache(maxsize=4)
def tank_service(site: Site) -> TankService:
    return _Survey(site).service()


class _Survey:
    def __init__(self, site: Site) -> None:
        self._site, self._pumps = site, len(site.pumps)
        self._simulator = Simulator(site.network, site.setup)
        self._levels_m = np.array([(t.min_level_m + t.max_level_m) / 2 for t in site.tanks])
        self._areas_m2 = np.array([tank.mean_area_m2 for tank in site.network.tanks])
        nominal = [min(max(1.0, pump.min_speed), pump.max_speed) for pump in site.pumps]
        links = [_link_commands(site, link) for link in site.links]
        self._calls = np.array(nominal + [on for on, _ in links])
        self._rests = np.array([0.0] * self._pumps + [off for _, off in links])
        opened = [site.network.links[link].initial_state != CLOSED for link in site.links]
        self._opened = np.array([False] * self._pumps + opened, dtype=bool)

    def service(self) -> TankService:
        bypasses, count = self._bypasses(), len(self._calls)
        inflows_m3s, duties = np.zeros((count, len(self._levels_m))), np.zeros((2, self._pumps))
        fills = np.zeros(inflows_m3s.shape, dtype=bool)
        for n in range(count):
            # A booster may lift nothing until the pumps before it run.
            for others in (self._opened, np.ones_like(self._opened)):
                inflows_m3s[n], outcome = self._effect(others, n, {} if n in bypasses else bypasses)
                least_m3s = max(_SERVES * inflows_m3s[n].max(initial=0.0), _TRICKLE_M3S)
                fills[n] = inflows_m3s[n] > least_m3s
                if fills[n].any() or n in bypasses:
                    break
            if n < self._pumps and not outcome.failed[0]:
                pump = self._site.pump_columns[n]
                duties[:, n] = outcome.pumped_m3[0, pump], outcome.energy_kwh[0, pump] * 3600
        for link, pumps in bypasses.items():
            inflows_m3s[pumps] += inflows_m3s[link]
        duty_m3s, duty_kw = duties / PROBE_S
        return TankService(
            self._calls, self._rests, self._opened, bypasses, inflows_m3s, fills, duty_m3s, duty_kw
        )

    def _bypasses(self) -> dict[int, list[int]]:
        found: dict[int, list[int]] = {}
        for link in range(self._pumps, len(self._calls)):
            if self._effect(self._opened, link, {})[0].sum() < -_TRICKLE_M3S:
                continue
            for pump in range(self._pumps):
                running = self._opened | (np.arange(len(self._calls)) == pump)
                if self._effect(running, link, {})[0].sum() < -_TRICKLE_M3S:
                    found.setdefault(link, []).append(pump)
        return found

    def _effect(
        self, others: Bools, link: int, bypasses: dict[int, list[int]]
    ) -> tuple[Floats, Outcome]:
        """What calling on one link adds to each tank's inflow, and the run in which it is on."""
        ends_m = []
        for state in (False, True):
            on = _with_bypasses(bypasses, np.where(np.arange(len(others)) == link, state, others))
            commands = np.where(on, self._calls, self._rests)[None]
            outcome = self._simulator.run([Period(0, PROBE_S)], commands, State(self._levels_m))
            ends_m.append(self._levels_m if outcome.failed[0] else outcome.levels_m[0])
        return (ends_m[1] - ends_m[0]) * self._areas_m2 / PROBE_S, outcome


def _with_bypasses(bypasses: dict[int, list[int]], on: Bools) -> Bools:
    on = on.copy()
    for link, pumps in bypasses.items():
        on[link] = not on[pumps].any()
    return on


def _link_commands(site: Site, link: str) -> tuple[float, float]:
    """When it is called for, and when not. A pressure valve keeps the file's setting."""
    if link not in site.valve_settings:
        return 1.0, 0.0
    valve, (least, most) = site.network.links[link], site.valve_settings[link]
    if getattr(valve, "kind", "") != "FCV":
        least = most = min(max(valve.initial_state or most, least), most)
    return most, least * (link not in site.config.network.scheduled_links)
