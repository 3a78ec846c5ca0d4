"""The daemon at one moment: what `status`, the metrics and the pages all show."""

from dataclasses import asdict, dataclass, replace
from typing import Any, cast

from milops_rt.control.alarms import Alarm
from milops_rt.control.overview import Overview
from milops_rt.limits.wording import local_time
from milops_rt.site.model import Site
from milops_rt.telemetry.orders import Override
from milops_rt.transports.interface import LinkState

STANDBY = "standby"
EXAMPLE_STATUS: dict[str, Any] = {
    **dict.fromkeys(("online", "ready"), True),
    **dict.fromkeys(("state", "reason", "mode", "plan_id"), "text"),
    "valid_until": "2030-01-01T00:00:00+00:00",
    **{"alarms": [], "overrides": [], "released": [], "last_order": {}},
    **{"water_age_hours": {}, "water_age_settled": True},
}
"""The fields of `status_json`, each with a value of its type."""


@dataclass(frozen=True)
class Answer:
    """What became of an operator's order."""

    topic: str
    time: str
    accepted: bool
    detail: str
    replaced: tuple[dict[str, Any], ...] = ()


@dataclass(frozen=True, eq=False)
class DaemonStatus:
    site: Site
    overview: Overview
    link: LinkState
    delivered: bool
    """SCADA has the decision in force."""
    reload_failure: str | None = None
    last_order: Answer | None = None

    @property
    def state(self) -> str:
        return STANDBY if self.link.rival else self.overview.state

    @property
    def mode(self) -> str:
        return self.overview.authority.mode_in_force(self.site)

    @property
    def reason(self) -> str:
        if self.link.rival:
            config = self.site.config
            plant = repr(config.mqtt.prefix) if config.uses_broker else "the OPC UA server"
            return f"another controller ({self.link.rival}) commands {plant}"
        if self._stoppage:
            return self._stoppage
        if self.link.failure and self.overview.state == "starting":
            return f"waiting for the {self.link.failure}"
        return self.overview.reason

    @property
    def ready(self) -> bool:
        can_command = (self.link.connected or self.delivered) and not self._stoppage
        return self.overview.ready and not self.link.rival and can_command

    @property
    def faults(self) -> tuple[Alarm, ...]:
        return tuple(Alarm(fault.name, fault.subject, fault.message) for fault in self.link.faults)

    @property
    def _stoppage(self) -> str | None:
        return next((fault.message for fault in self.link.faults if fault.stops_control), None)

    @property
    def alarms(self) -> tuple[Alarm, ...]:
        own = {
            "second_controller": self.link.rival and self.reason,
            "broker_down": self.link.failure,
            "reload_refused": self.reload_failure,
        }
        raised = (Alarm(name, "", message) for name, message in own.items() if message)
        return (*raised, *self.faults, *self.overview.alarms)

    @property
    def shown(self) -> Overview:
        """The controller's overview with the daemon's part. A standby has nothing in force."""
        overview = replace(self.overview, reason=self.reason, alarms=self.alarms)
        if self.link.rival:
            return replace(overview, state=cast(Any, STANDBY), decision=None, setpoints=())
        return overview


def status_json(status: DaemonStatus) -> dict[str, Any]:
    site, overview = status.site, status.overview
    decision, last_order = overview.decision, status.last_order
    ends = [setpoint.valid_until for setpoint in overview.setpoints]
    return {
        "online": True,
        "state": status.state,
        "reason": status.reason,
        "mode": status.mode,
        "released": sorted(overview.authority.released(site)),
        "ready": status.ready,
        "plan_id": decision.plan_id if decision else None,
        "valid_until": local_time(site, min(ends)) if ends else None,
        "alarms": [
            {"name": alarm.name, "id": alarm.subject, "message": alarm.message}
            for alarm in status.alarms
        ],
        "overrides": [order_json(site, order) for order in overview.overrides],
        "last_order": asdict(last_order) if last_order else None,
        "water_age_hours": {tank: round(age_h) for tank, age_h in overview.water_ages_h.items()},
        "water_age_settled": bool(overview.water_ages_h) and not overview.water_age_doubts,
    }


def order_json(site: Site, order: Override) -> dict[str, Any]:
    units, level_m, flow_m3s = site.network.units, order.min_level_m, order.flow_m3s
    optional = {
        "max_power_kw": order.max_power_kw,
        "min_level": level_m and round(level_m / units.length_m, 6),
        "flow": flow_m3s and round(flow_m3s / units.flow_m3s, 6),
        **{"id": order.id, "user": order.user, "note": order.note},
    }
    return {
        "action": order.action,
        "pump": order.pump,
        **dict([order.target] if order.target else []),
        "from": local_time(site, order.start),
        "until": local_time(site, order.until),
        **{key: value for key, value in optional.items() if value is not None},
    }
