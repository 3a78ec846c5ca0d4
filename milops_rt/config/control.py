"""How the controller treats readings and failures, and what it keeps."""

from typing import Literal

from milops_rt.config.section import RelativePath, Section


class ControlConfig(Section):
    mode: Literal["control", "advisory"] = "control"
    """`advisory` publishes plans and no setpoints."""


class StateConfig(Section):
    dir: RelativePath | None = None
    """Where the daemon keeps its state; `$STATE_DIRECTORY`, else the user's state folder."""
