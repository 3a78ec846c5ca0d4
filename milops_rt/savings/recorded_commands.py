"""What the record says that each pump and valve did, and where it leaves room for doubt."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from milops_rt.arrays import Floats
from milops_rt.estimation.calibration.observations import SETTING, Key, working_settings
from milops_rt.historian.history import INTERVAL_S, History
from milops_rt.network.model import CLOSED, OPEN, Link, Network, Pipe, Pump, Valve
from milops_rt.site.model import Site
from milops_rt.telemetry.tags import TagKey


class RecordedCommands:
    """`table` has a row for each interval and a column for each of `links`; NaN is unknown."""

    def __init__(self, site: Site, history: History) -> None:
        self._site, network = site, site.network
        others = [k.id for k in network.links.values() if _is_switched(site, history, k)]
        self.links = tuple(dict.fromkeys([*site.commanded, *others]))
        self.table = np.empty((history.count, len(self.links)))
        self._on = np.ones_like(self.table)
        self._strides = []
        for n, name in enumerate(self.links):
            link = network.links[name]
            key: TagKey = ("pump_status" if isinstance(link, Pump) else "link_status", name)
            status = history.columns(key[0], [name])[:, 0]
            if isinstance(link, Pump):
                self._on[:, n] = _speeds(site, history, link)
            elif isinstance(link, Valve) and name in site.valve_settings:
                status, self._on[:, n] = _regulated(site, history, link, status)
            self.table[:, n] = status * self._on[:, n]
            self._strides.append(1 if history.averaged else history.stride(key))
        self._interlocks = list(_interlocks(network, self.links))

    def interlocked(self, commands: Floats) -> Floats:
        """A link with no status follows the pump whose controls it shares, such as a bypass.

        Left to those controls it would act on the model's level, and part from its recorded pump.
        """
        commands = commands.copy()
        for link, pump, opens_with_it in self._interlocks:
            rows = np.isnan(commands[:, link]) & ~np.isnan(commands[:, pump])
            commands[rows, link] = (commands[rows, pump] > 0) == opens_with_it
        return commands

    def of_states(self, states: Iterable[float]) -> Floats:
        """From the state in EPANET of each of `links` to the command that keeps it so."""
        site, commands = self._site, []
        for link, state in zip(self.links, states, strict=True):
            if link in site.valve_settings:
                commands.append(site.valve_settings[link][1] if state == OPEN else state)
            else:
                is_pump = isinstance(site.network.links[link], Pump)
                commands.append(state if is_pump else float(state != CLOSED))
        return np.array(commands)

    def earlier_switches(self, first: int, last: int) -> Iterator[tuple[int, list[Floats]]]:
        """A status that is sampled now and then changed at some time before the sample that shows
        it. Each such change gives its column, and what that may have held over these rows.
        A mean leaves no such doubt, because it gives the running time.
        """
        for n, stride in enumerate(self._strides):
            column = self.table[first : last + 1, n]
            changes = np.flatnonzero(np.abs(np.diff(np.sign(column))) > 0) + 1
            for shown in changes.tolist() if stride > 1 else ():
                rows, earliest = np.arange(last - first), max(shown - stride + 1, 0)
                open_to_doubt = (rows >= earliest) & (rows < shown)
                ways = (
                    np.where(rows < since, column[shown - 1], column[shown])
                    for since in range(earliest, shown + 1)
                )
                yield n, [np.where(open_to_doubt, way, np.nan) for way in ways]

    def unrecorded_switches(
        self, first: int, last: int, states: Floats
    ) -> Iterator[tuple[int, list[Floats]]]:
        """A link with no status may have changed from its state at any time, or not at all."""
        rows = np.arange(last - first)
        for n in np.flatnonzero(np.isnan(self.table[first:last]).any(axis=0)).tolist():
            unknown = np.isnan(self.table[first:last, n])
            other = 0.0 if states[n] else self._on[first, n]
            ways = (np.where(rows < since, states[n], other) for since in range(len(rows) + 1))
            yield n, [np.where(unknown, way, np.nan) for way in ways]


def _is_switched(site: Site, history: History, link: Link) -> bool:
    """A valve that works to a setting is left to the file."""
    if isinstance(link, Pump):
        return True
    if isinstance(link, Pipe) and link.check_valve:
        return False
    states = {control.state for control in site.network.controls if control.link == link.id}
    recorded = ("link_status", link.id) in history.values
    plain = isinstance(link, Pipe) or link.initial_state in (OPEN, CLOSED)
    return (bool(states) or (recorded and plain)) and states <= {OPEN, CLOSED}


def _interlocks(network: Network, links: Sequence[str]) -> Iterator[tuple[int, int, bool]]:
    """The columns of a link and of its pump, and whether the link opens as the pump starts."""
    actions = [
        {(c.when, c.node, c.threshold): c.state for c in network.controls if c.link == name}
        if name not in network.ruled_links
        else {}
        for name in links
    ]
    pumps = [n for n, name in enumerate(links) if isinstance(network.links[name], Pump)]
    for n, own in enumerate(actions):
        if n not in pumps and set(own.values()) == {OPEN, CLOSED}:
            for pump in (k for k in pumps if actions[k].keys() == own.keys()):
                alike = {(own[cue] == CLOSED) == (actions[pump][cue] == CLOSED) for cue in own}
                if len(alike) == 1:
                    yield n, pump, alike.pop()


def _regulated(site: Site, history: History, valve: Valve, status: Floats) -> tuple[Floats, Floats]:
    """The status and setting of a valve under `valves`. With no trace of either, it is as in the
    file: left to its controls if it has any."""
    columns: dict[Key, Floats] = {(SETTING, name): c for name, c in history.settings.items()}
    columns |= {key: column for key, column in history.values.items() if key[0] != "level"}
    absent = np.full(history.count, np.nan)
    settings = working_settings(site.network, valve, lambda key: columns.get(key, absent))
    unknown, most = np.isnan(settings), site.valve_settings[valve.id][1]
    usual = most if valve.initial_state in (OPEN, CLOSED) else valve.initial_state
    if valve.id in site.network.automatic_links(()):
        status = np.where(unknown & (status > 0), np.nan, status)
    elif valve.id not in site.config.network.scheduled_links:
        status = np.nan_to_num(status, nan=valve.initial_state != CLOSED)
    return np.where(np.isnan(status) & ~unknown, 1.0, status), np.where(unknown, usual, settings)


def _speeds(site: Site, history: History, pump: Pump) -> Floats:
    """As recorded, else as the file has them."""
    speeds = np.full(history.count, pump.initial_state or 1.0)
    if pump.speed_pattern:
        times_s = (site.clock.model_time_s(history.time(k)) for k in range(history.count))
        in_file = np.array(
            [site.network.multiplier(pump.speed_pattern, t, INTERVAL_S) for t in times_s]
        )
        speeds = np.where(in_file > 0, in_file, speeds)
    recorded = history.columns("pump_speed", [pump.id])[:, 0]
    return np.where(recorded > 0.2, recorded, speeds)
