"""Who switches each link: a command, or the file's own controls."""

import math
from collections.abc import Sequence

from milops_rt.network.model import CLOSED, DAY_S, OPEN, Network, Pipe, Pump
from milops_rt.network.reading import rule_actions
from milops_rt.network.toolkit import MISSING, LinkValue, Project

_INTERNALLY_CLOSED = 2  # as opposed to shut for the moment by a full tank or too high a head
_NO_STATUS = -1


class Switchboard:
    """Applies commands, and keeps the file's controls, rules and speed patterns off those links.

    A command is a pump's speed, or 1 for an open link; 0 is off or closed, and NaN hands the
    link back to the file's controls.
    """

    def __init__(self, project: Project, network: Network, commanded: Sequence[str]) -> None:
        self._project, self._network = project, network
        self._commanded = tuple(commanded)
        self.automatic = network.automatic_links(commanded)
        links = (*self._commanded, *self.automatic)
        self._index = {link: project("getlinkindex", link) for link in links}
        self._pumps = {link for link in links if isinstance(network.links[link], Pump)}
        self._actions = rule_actions(project)
        self._taken: set[str] = set()
        self._applied: list[float | None] = [None] * len(commanded)

    def forget(self) -> None:
        """Call after EPANET has reset every link to its initial state."""
        self._applied = [None] * len(self._commanded)

    def command(self, commands: list[float], model_time_s: int) -> None:
        if commands == self._applied:
            return
        for link, command, applied in zip(self._commanded, commands, self._applied, strict=True):
            if command == applied:
                continue
            if not math.isnan(command):
                if link not in self._taken:
                    self._let_file_switch(link, False)
                self._set(link, command if link in self._pumps or not command else OPEN)
            elif applied is None or not math.isnan(applied):
                self._let_file_switch(link, True)
                self._catch_up(link, model_time_s)
        self._applied = list(commands)

    def states(self) -> list[float]:
        """The state of each automatic link."""
        return [self.state(link) for link in self.automatic]

    def state(self, link: str) -> float:
        index = self._index[link]
        closed = self._project("getlinkvalue", index, LinkValue.INTERNAL_STATUS)
        if isinstance(self._network.links[link], Pipe):
            return CLOSED if closed == _INTERNALLY_CLOSED else OPEN
        setting = max(float(self._project("getlinkvalue", index, LinkValue.SETTING)), 0.0)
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

    def _set(self, link: str, state: float) -> None:
        if state in (CLOSED, OPEN):
            self._project("setlinkvalue", self._index[link], LinkValue.STATUS, state == OPEN)
        else:
            self._project("setlinkvalue", self._index[link], LinkValue.SETTING, state)

    def _catch_up(self, link: str, model_time_s: int) -> None:
        """Apply the latest timed control that a run from time zero would have passed."""
        network, passed = self._network, []
        for control in network.controls:
            if control.link != link or control.node is not None:
                continue
            age_s = model_time_s - control.threshold
            if control.when == "clock":
                age_s = (age_s + network.start_clock_s) % DAY_S
            if 0 <= age_s <= model_time_s:
                passed.append((age_s, control.state))
        if passed:
            self._set(link, min(passed)[1])

    def _let_file_switch(self, link: str, allowed: bool) -> None:
        project, index = self._project, self._index[link]
        self._taken = self._taken - {link} if allowed else self._taken | {link}
        for number, control in enumerate(self._network.controls, 1):
            if control.link == link:
                project("setcontrolenabled", number, int(allowed))
        # A rule may switch other links as well, so only this link's actions are emptied.
        for branch, rule, number, target, status, setting in self._actions:
            if target == index:
                action = (status, setting) if allowed else (_NO_STATUS, MISSING)
                project(f"set{branch}action", rule, number, index, *action)
        if pattern := getattr(self._network.links[link], "speed_pattern", None):
            number = project("getpatternindex", pattern) if allowed else 0
            project("setlinkvalue", index, LinkValue.SPEED_PATTERN, number)
