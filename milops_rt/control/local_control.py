"""What the PLCs do with no setpoint: the file's own controls, or level rules if it has none."""

import numpy as np

from milops_rt.arrays import Bools, Floats
from milops_rt.control.level_rules import LevelRules
from milops_rt.network.outcome import Period
from milops_rt.site.model import Site


def has_own_controls(site: Site) -> bool:
    """A speed pattern of zeros is an empty place for a schedule, and no way to run a network."""
    network = site.network
    patterned = [
        pump.id
        for pump in network.pumps
        if pump.speed_pattern and any(network.patterns[pump.speed_pattern])
    ]
    return not {*network.automatic_links(()), *patterned}.isdisjoint(site.commanded)


def initial_commands(site: Site) -> Floats:
    states = [site.network.links[link].initial_state for link in site.commanded]
    return np.array(states[: len(site.pumps)] + site.commands_of(states[len(site.pumps) :]))


class LocalControl:
    def __init__(self, site: Site) -> None:
        network = site.network
        switched = {*network.automatic_links(()), *(p.id for p in network.pumps if p.speed_pattern)}
        by_file = [link in switched for link in site.commanded]
        self._rules = None if has_own_controls(site) else LevelRules(site)
        self._as_in_file = np.where(by_file, np.nan, initial_commands(site))

    def commands(
        self, levels_m: Floats, previous: Floats, period: Period, tripped: Bools
    ) -> Floats:
        """One for each commanded link; NaN leaves it to EPANET's controls."""
        if self._rules is None:
            return self._as_in_file.copy()
        forced = np.where(tripped, 0.0, np.nan)
        return self._rules.commands(levels_m, previous, period=period, forced=forced)
