"""Pump interlocks: a pump that trips, does not follow its setpoint, or delivers nothing."""

from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Literal

from milops_rt.guard.setpoints import SetpointLog
from milops_rt.site.model import Site
from milops_rt.site.service import tank_service
from milops_rt.telemetry.checks import Telemetry
from milops_rt.telemetry.readings import Sample

_SENT_AHEAD = timedelta(seconds=10)  # a PLC may act on a setpoint as soon as it arrives

_NO_FLOW = 0.05  # of a pump's duty
_WORKING = (
    0.8  # of its power at duty: a pump that draws this much lifts water, whatever a meter says
)

Fault = Literal["tripped", "did_not_start", "did_not_stop", "no_flow"]


@dataclass
class Following:
    """How a pump answers its setpoint."""

    confirmed_running: bool = False
    differs_since: datetime | None = None
    fault: Fault | None = None
    retry_at: datetime | None = None
    dry_since: datetime | None = None
    needs_speed_until: datetime | None = None
    """It delivered nothing at less than its nominal speed."""


class PumpInterlocks:
    """A pump that is off against its setpoint, or runs dry, is left out for a time and then tried
    again. One that is on against its setpoint is expected to run on, and is still told to stop.
    """

    def __init__(
        self,
        site: Site,
        following: dict[str, Following],
        telemetry: Telemetry,
        setpoints: SetpointLog,
    ) -> None:
        self._telemetry, self._setpoints, self._service = telemetry, setpoints, tank_service(site)
        self._timeout = timedelta(seconds=site.config.control.follow_timeout_s)
        self._retry = timedelta(minutes=site.config.control.retry_minutes)
        kept = {pump.id: following.get(pump.id, Following()) for pump in site.pumps}
        following.clear()
        following.update(kept)
        self._following = following

    def update(self, now: datetime) -> None:
        in_force = self._setpoints.in_force(now)
        for n, (pump, following) in enumerate(self._following.items()):
            status = self._telemetry.fresh("pump_status", pump, now)
            if following.fault and self._is_over(pump, following, status, now):
                self.clear(pump)
            elif following.fault == "did_not_stop":
                following.retry_at = now + self._retry
            elif status is None or pump not in in_force:
                following.confirmed_running, following.differs_since = False, None
            elif not following.fault:
                self._compare(pump, in_force[pump].on, status, now)
            running = pump in in_force and in_force[pump].on and (status is None or status.value)
            self._watch_flow(n, pump, in_force[pump].speed if running else 0.0, now)

    def clear(self, pump: str) -> None:
        self._following[pump] = Following()

    def fault(self, pump: str, moment: datetime) -> Fault | None:
        following = self._following.get(pump) or Following()
        return following.fault if following.retry_at and moment < following.retry_at else None

    def has_failed(self, pump: str, moment: datetime) -> bool:
        """It is left out, since it gives no water."""
        return self.fault(pump, moment) not in (None, "did_not_stop")

    def needs_speed(self, pump: str, moment: datetime) -> bool:
        until = (self._following.get(pump) or Following()).needs_speed_until
        return until is not None and moment < until

    def note_no_flow(self, pump: str, now: datetime) -> None:
        """A pump that runs slowly is first given its nominal speed."""
        following, setpoint = self._following.get(pump), self._setpoints.in_force(now).get(pump)
        if following is None:  # it is left to the file's controls
            return
        nominal = self._service.calls[list(self._following).index(pump)]
        following.dry_since = None
        if setpoint and 0 < setpoint.speed < nominal:
            following.needs_speed_until = now + self._retry
        else:
            following.fault, following.retry_at = "no_flow", now + self._retry

    def stuck(self, pump: str, moment: datetime) -> bool | None:
        """On or off, if the pump is expected to be so whatever it is told."""
        fault = self.fault(pump, moment)
        return None if fault in (None, "no_flow") else fault == "did_not_stop"

    def _is_over(
        self, pump: str, following: Following, status: Sample | None, now: datetime
    ) -> bool:
        running = status is not None and bool(status.value)
        if following.fault == "did_not_stop":
            return not running
        # Where a pump reports that it is unavailable, that tag says when it is back.
        restarted = running and following.fault != "no_flow"
        return restarted or not self.fault(pump, now) or not self._telemetry.available(pump)

    def _compare(self, pump: str, wanted: bool, status: Sample, now: datetime) -> None:
        following, running = self._following[pump], bool(status.value)
        excused = not running and not self._telemetry.available(pump)
        if excused or running in self._setpoints.wanted(pump, now, _SENT_AHEAD):
            following.confirmed_running, following.differs_since = running and wanted, None
            return
        following.differs_since = following.differs_since or now
        if wanted and following.confirmed_running:
            following.fault = "tripped"
        elif status.time - following.differs_since >= self._timeout:
            following.fault = "did_not_start" if wanted else "did_not_stop"
        following.confirmed_running, following.retry_at = False, now + self._retry

    def _watch_flow(self, n: int, pump: str, speed: float, now: datetime) -> None:
        """Only of a pump that fills a tank: one that feeds customers alone may just be idling."""
        service, following = self._service, self._following[pump]
        flow = self._telemetry.fresh("pump_flow", pump, now)
        power = self._telemetry.fresh("pump_power", pump, now)
        duty_kw = service.duty_kw[n] * (speed / service.calls[n]) ** 3
        working = power is not None and power.value > _WORKING * duty_kw
        if following.fault == "no_flow" and speed and flow and flow.value > service.duty_m3s[n] / 2:
            self.clear(pump)
        judged = speed and service.fills[n].any() and not (following.fault or working)
        if not (judged and flow and flow.value < _NO_FLOW * service.duty_m3s[n]):
            following.dry_since = None
            return
        following.dry_since = following.dry_since or now
        if flow.time - following.dry_since >= self._timeout:
            self.note_no_flow(pump, now)
