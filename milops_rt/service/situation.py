"""The daemon at one moment: what `status`, the metrics and the pages all show."""

from dataclasses import dataclass, replace

from milops_rt.control.messages import Alarm, Overview
from milops_rt.site.model import Site

STANDBY = "standby"


@dataclass(frozen=True)
class Answer:
    """What became of an operator's order."""

    topic: str
    time: str
    accepted: bool
    detail: str


@dataclass(frozen=True, eq=False)
class Situation:
    site: Site
    overview: Overview
    connected: bool
    delivered: bool
    """The broker has the decision in force."""
    rival: str | None = None
    """The other controller that commands this prefix."""
    broker_failure: str | None = None
    reload_failure: str | None = None
    last_order: Answer | None = None

    @property
    def state(self) -> str:
        return STANDBY if self.rival else self.overview.state

    @property
    def reason(self) -> str:
        if self.rival:
            return f"another controller ({self.rival}) commands {self.site.config.mqtt.prefix!r}"
        if self.broker_failure and self.overview.state == "starting":
            return f"waiting for the {self.broker_failure}"
        return self.overview.reason

    @property
    def ready(self) -> bool:
        return self.overview.ready and not self.rival and (self.connected or self.delivered)

    @property
    def alarms(self) -> tuple[Alarm, ...]:
        own = {
            "second_controller": self.rival and self.reason,
            "broker_down": self.broker_failure,
            "reload_refused": self.reload_failure,
        }
        raised = (Alarm(name, "", message) for name, message in own.items() if message)
        return (*raised, *self.overview.alarms)

    @property
    def shown(self) -> Overview:
        """The controller's overview with the daemon's part. A standby has nothing in force."""
        overview = replace(self.overview, reason=self.reason, alarms=self.alarms)
        if self.rival:
            return replace(overview, state="starting", decision=None, setpoints=())
        return overview
