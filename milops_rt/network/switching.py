"""Who switches each link: a command, or the file's own controls."""

import math
from collections.abc import Collection, Sequence
from itertools import starmap

import epanet

from milops_rt.network.model import CLOSED, OPEN, Network, Pipe, Pump
from milops_rt.network.outcome import Held
from milops_rt.network.rule_actions import rule_actions
from milops_rt.network.toolkit import MISSING, SET_CLOSED, SET_OPEN, Count, LinkValue, Project

_INTERNALLY_CLOSED = 2  # as opposed to shut for the moment by a full tank or too high a head
_NO_STATUS = -1
_STALLED_M3S = 0.002
_SHUT_LOSS = 1e20  # EPANET cannot close a check valve, so it gets this minor loss instead


class Switchboard:
    """Applies commands, and keeps the file's controls, rules and speed patterns off those links.

    A command is a pump's speed, a regulated valve's setting, or 1 for an open link; 0 is off or
    closed, and NaN hands the link back to the file's controls.
    """

    def __init__(
        self,
        project: Project,
        network: Network,
        commanded: Sequence[str],
        regulated: Collection[str] = (),
    ) -> None:
        self._project, self._network = project, network
        self._commanded = tuple(commanded)
        self.automatic = network.automatic_links(commanded)
        links = (*self._commanded, *self.automatic)
        self._index = {link: project("getlinkindex", link) for link in links}
        self._pumps = {link for link in links if isinstance(network.links[link], Pump)}
        powered = {pump.id for pump in network.pumps if pump.constant_power_kw}
        self._constant_power = [n for n, link in enumerate(commanded) if link in powered]
        self._regulated, self._take_settings = regulated, self._pumps | set(regulated)
        self._controls = {i: project("getcontrol", i) for i in project.indices(Count.CONTROLS)}
        self._actions = rule_actions(project, network.text)
        self._taken: set[str] = set()
        self._held: dict[str, float] = {}
        self._applied: list[float | None] = [None] * len(commanded)
        values = int(LinkValue.INTERNAL_STATUS), int(LinkValue.SETTING)
        self._state_probes = [
            (project.handle, self._index[n], v) for n in commanded for v in values
        ]
        self._last_seen: object = None
        self._overridden: list[bool] = []

    def forget(self) -> None:
        """Call after EPANET has reset every link to its initial state."""
        self._applied = [None] * len(self._commanded)

    def hold(self, held: Held, model_time_s: int) -> None:
        """These replace the links held so far. Call before `command`."""
        if not (held or self._held):
            return
        before, self._held = self._held, dict(held)
        for link in before.keys() - self._held.keys() - set(self._commanded):
            self._end_hold(link, model_time_s)
        for link, command in held:
            if link not in self._commanded:
                self._hold(link, command)

    def command(self, commands: list[float], model_time_s: int) -> None:
        if self._held:
            commands = self._with_holds(commands)
        if commands == self._applied:
            return
        for link, command, applied in zip(self._commanded, commands, self._applied, strict=True):
            if command == applied:
                continue
            if not math.isnan(command):
                if link not in self._taken:
                    self._let_file_switch(link, False)
                self._set(link, self._state_for(link, command))
            elif applied is None or not math.isnan(applied):
                self._let_file_switch(link, True)
                self._catch_up(link, model_time_s)
        self._applied = list(commands)

    def repeat(self, *, every_link: bool) -> None:
        """Give the commands to run again, as a controller does at each step. Call after `command`.

        EPANET never restarts a constant-power pump that it has once shut for want of flow. Other
        links reopen by themselves, and `every_link` only spares them the iterations.
        """
        for n in range(len(self._applied)) if every_link else self._constant_power:
            if (command := self._applied[n]) and not math.isnan(command):
                link = self._commanded[n]
                self._set(link, self._state_for(link, command))

    def stop_stalled(self) -> None:
        """Stop each constant-power pump that delivers next to nothing, to start it afresh.

        EPANET barely moves such a pump's flow, whatever has changed around it.
        """
        for n in self._constant_power:
            link, command = self._commanded[n], self._applied[n]
            if command and not math.isnan(command):
                flow = self._project("getlinkvalue", self._index[link], LinkValue.FLOW)
                if flow * self._network.units.flow_m3s < _STALLED_M3S:
                    self._set(link, CLOSED)

    def overridden(self) -> list[bool]:
        """For each commanded link: EPANET has it in some other state than its command.

        A link that is shut for the moment, by too high a head or a full tank, is still open.
        It is asked at every hydraulic step, so the answer is kept until something has changed.
        """
        seen = [*starmap(epanet.EN_getlinkvalue, self._state_probes)], self._applied
        if seen != self._last_seen:
            self._last_seen = seen
            self._overridden = [
                command is not None
                and not math.isnan(command)
                and not math.isclose(self.state(link), self._state_for(link, command))
                for link, command in zip(self._commanded, self._applied, strict=True)
            ]
        return self._overridden

    def states(self) -> list[float]:
        """The state of each automatic link."""
        return [self.state(link) for link in self.automatic]

    def state(self, link: str) -> float:
        index = self._index[link]
        closed = self._project("getlinkvalue", index, LinkValue.INTERNAL_STATUS)
        if isinstance(self._network.links[link], Pipe):
            return CLOSED if closed == _INTERNALLY_CLOSED else OPEN
        setting = float(self._project("getlinkvalue", index, LinkValue.SETTING))
        if link in self._pumps:
            return CLOSED if closed == _INTERNALLY_CLOSED else setting
        if setting and getattr(self._network.links[link], "kind", "") != "GPV":
            return setting
        return CLOSED if closed == _INTERNALLY_CLOSED else OPEN

    def restore(self, states: Sequence[float], model_time_s: int) -> None:
        """Set each automatic link; NaN takes what the timed controls would have left."""
        for link, state in zip(self.automatic, states, strict=True):
            if math.isnan(state):
                self._catch_up(link, model_time_s)
            elif state != self.state(link):
                self._set(link, state)

    def _with_holds(self, commands: list[float]) -> list[float]:
        for link, command, applied in zip(self._commanded, commands, self._applied, strict=True):
            released = math.isnan(self._held.get(link, 0.0))
            if released and applied is None and not math.isnan(command):
                self._set(link, self._state_for(link, command))
        return [self._held_at(link, c) for link, c in zip(self._commanded, commands, strict=True)]

    def _held_at(self, link: str, command: float) -> float:
        """A regulated valve that is held open keeps its setting."""
        if link in self._regulated and self._held.get(link) == 1:
            return command if command > 0 else OPEN
        return self._held.get(link, command)

    def _hold(self, link: str, command: float) -> None:
        index = self._index.setdefault(link, self._project("getlinkindex", link))
        pipe = self._network.links[link]
        if isinstance(pipe, Pipe) and pipe.check_valve:
            loss = pipe.minor_loss if command else _SHUT_LOSS
            self._project("setlinkvalue", index, LinkValue.MINOR_LOSS, max(loss, 1e-12))
            return
        if link not in self._taken:
            self._let_file_switch(link, False)
        self._set(link, OPEN if command else CLOSED)

    def _end_hold(self, link: str, model_time_s: int) -> None:
        if getattr(self._network.links[link], "check_valve", False):
            return self._hold(link, 1.0)
        self._let_file_switch(link, True)
        self._set(link, self._network.links[link].initial_state)
        self._catch_up(link, model_time_s)

    def _state_for(self, link: str, command: float) -> float:
        return command if link in self._take_settings or not command else OPEN

    def _set(self, link: str, state: float) -> None:
        if state in (CLOSED, OPEN):
            self._project("setlinkvalue", self._index[link], LinkValue.STATUS, state == OPEN)
        else:
            self._project("setlinkvalue", self._index[link], LinkValue.SETTING, state)

    def _catch_up(self, link: str, model_time_s: int) -> None:
        if (state := self._network.timed_state(link, model_time_s)) is not None:
            self._set(link, state)

    def _let_file_switch(self, link: str, allowed: bool) -> None:
        project, index = self._project, self._index[link]
        self._taken = self._taken - {link} if allowed else self._taken | {link}
        # A control on a junction's pressure acts even when disabled, so it loses its link too.
        for number, (kind, target, _, *condition) in self._controls.items():
            if target == index:
                state = self._network.controls[number - 1].state
                setting = {CLOSED: SET_CLOSED, OPEN: SET_OPEN}.get(state, state)
                project("setcontrol", number, kind, index if allowed else 0, setting, *condition)
                project("setcontrolenabled", number, int(allowed))
        # A rule may switch other links as well, so only this link's actions are emptied.
        for branch, rule, number, target, status, setting in self._actions:
            if target == index:
                action = (status, setting) if allowed else (_NO_STATUS, MISSING)
                project(f"set{branch}action", rule, number, index, *action)
        if pattern := getattr(self._network.links[link], "speed_pattern", None):
            number = project("getpatternindex", pattern) if allowed else 0
            project("setlinkvalue", index, LinkValue.SPEED_PATTERN, number)
