"""Starting a tank exactly full or empty.

EPANET shuts a tank only if its head is at the limit to the last bit, and refuses a level beyond it.
A tank that starts a hair short of full takes in water for a whole hydraulic step, and loses it.
"""

from collections.abc import Sequence

import epanet
import numpy as np

from milops_rt.arrays import Bools, Floats
from milops_rt.network.toolkit import NodeValue, Project

_HAIR = 1e-6  # in the file's unit of length


class LevelBounds:
    """Finding them disturbs the project's levels, so set those afterwards."""

    def __init__(self, project: Project, tanks: Sequence[int]) -> None:
        self._lowest, self._highest = (
            np.array([_last_accepted(project, tank, limit, beyond) for tank in tanks])
            for limit, beyond in ((NodeValue.MIN_LEVEL, -_HAIR), (NodeValue.MAX_LEVEL, _HAIR))
        )

    def inside(self, levels: Floats) -> Bools:
        """Neither full nor empty."""
        return np.asarray((levels > self._lowest + _HAIR) & (levels < self._highest - _HAIR))

    def clip(self, levels: Floats) -> Floats:
        """In the project's units."""
        levels = np.where(levels < self._lowest + _HAIR, self._lowest, levels)
        return np.where(levels > self._highest - _HAIR, self._highest, levels)


def _last_accepted(project: Project, tank: int, limit: NodeValue, beyond: float) -> float:
    level: float = project("getnodevalue", tank, limit)
    accepted, refused = level - beyond, level + beyond
    for _ in range(40):
        level = (accepted + refused) / 2
        if epanet.EN_setnodevalue(project.handle, tank, int(NodeValue.TANK_LEVEL), level)[0]:
            refused = level
        else:
            accepted = level
    return accepted
