"""The one interface between a transport and the rest.

Readings and orders go in, each under its standard name (`channels.py`). Setpoints, the plan and
the status come out. A transport knows nothing else of the controller.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any, Protocol

from milops_rt.guard.setpoints import Setpoint
from milops_rt.site.model import Site
from milops_rt.transports.channels import Channel, Tag
from milops_rt.transports.decoding.payloads import Rejected
from milops_rt.transports.handover import Handover


@dataclass(eq=False)
class Publication:
    """What the plant should have now."""

    plan_id: str
    setpoints: tuple[Setpoint, ...]
    plan: dict[str, Any] | None
    """The payload of `plan`, where there is one to send. It comes a moment after the setpoints,
    which do not wait for its reasons."""


@dataclass(frozen=True)
class Fault:
    """What a transport cannot do. It is shown as an alarm for as long as it lasts."""

    name: str
    subject: str
    message: str
    stops_control: bool = True


@dataclass(frozen=True)
class LinkState:
    connected: bool
    may_decide: bool
    """In charge, or was when SCADA was last reached."""
    failure: str | None = None
    """Why SCADA cannot be reached."""
    rival: str | None = None
    """The other controller that is in charge."""
    faults: tuple[Fault, ...] = ()
    reached: Mapping[str, bool] = field(default_factory=dict)
    """Whether each server in use is connected, under its section's name."""


class Intake(Protocol):
    """Where a transport hands in its messages. No call waits, and none raises for bad input."""

    def receive(self, channels: Sequence[Channel], payload: Any, *, retained: bool = False) -> None:
        """Take an order, prices, or the readings of the tags that share one message.

        The payload is bytes as sent, or decoded JSON. `retained` means that its age is unknown.
        """

    def observe(self, tag: Tag, value: Any, stamp: datetime | None = None) -> str | None:
        """Take a tag's present value, or say why not. `stamp` only tests its source's clock."""

    def lose(self, tag: Tag) -> None:
        """Its source has failed, so its last value is stale from now on."""

    def receive_unknown(self, topic: str, hint: Callable[[], str]) -> None:
        """Count and log a message that belongs to no channel."""

    def count(self, channel: Channel, rejected: Rejected, times: int = 1) -> None:
        """Count and log messages that the transport has dropped."""


class Exchange(Protocol):
    """What the controller offers a transport. No call waits."""

    instance: str
    """Tells this process from any other controller."""

    @property
    def inbox(self) -> Intake: ...

    def current(self) -> Publication | None:
        """What the plant should have now, whether or not it has been sent."""

    def due(self) -> Publication | None:
        """The same, until it is confirmed."""

    def confirm(self, publication: Publication, setpoints_sent: int) -> None:
        """SCADA has taken it."""

    def status(self) -> dict[str, Any]:
        """The payload of `status`."""

    def answers(self) -> Sequence[dict[str, Any]]:
        """The payloads of `what-if/answer`: the last few, with the newest last."""

    def handover(self) -> Handover | None:
        """What a standby should have now."""

    def receive_handover(self, text: str, *, overtaken: bool = False) -> None:
        """Take what a leader has left for its standby, be it this controller's own.

        `overtaken` means that it was published after this controller took charge.
        """

    def next_bd_seq(self) -> int:
        """Counts the connections of the site's edge node, across restarts and takeovers."""

    def note_connected(self, server: str) -> None: ...

    def note_in_charge(self) -> None:
        """The transport may command from now on."""


class Transport(Protocol):
    """What the daemon asks of a transport that runs on the wall clock."""

    @property
    def state(self) -> LinkState: ...

    async def run(self) -> None:
        """Stay connected and carry messages both ways, until cancelled."""

    def wake(self) -> None:
        """There may be something to publish."""

    def reconfigure(self, site: Site) -> None:
        """Go on with a site that `selection.check_transport` has passed."""
