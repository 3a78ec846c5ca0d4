"""All that the controller carries from one moment to the next, and across a restart."""

from dataclasses import dataclass, field

from milops_rt.control.decision import Setpoint
from milops_rt.control.pump_faults import Following
from milops_rt.estimation.learning.state import Learned
from milops_rt.estimation.state import Estimate
from milops_rt.site.problem import Usage
from milops_rt.telemetry.orders import Override
from milops_rt.telemetry.readings import Sample, Signal


@dataclass
class ControllerState(Estimate):
    """Stored as JSON, field by field. A new field needs a default, so that old files open."""

    samples: dict[Signal, dict[str, Sample]] = field(default_factory=dict)
    following: dict[str, Following] = field(default_factory=dict)
    overrides: list[Override] = field(default_factory=list)
    setpoints: list[Setpoint] = field(default_factory=list)
    decisions: int = 0
    learned: Learned = field(default_factory=Learned)
    usage: Usage = field(default_factory=Usage)
