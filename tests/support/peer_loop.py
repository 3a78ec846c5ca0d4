"""The example site in closed loop: EPANET behind a peer's tags, and the real daemon before them."""

from datetime import UTC, datetime, timedelta

from milops_rt.guard.setpoints import Setpoint
from milops_rt.simulation.plant import Plant
from milops_rt.transports.channels import tag_name
from tests.support.broker import wait_for
from tests.support.peers import TWO_PUMPS

MIDNIGHT = datetime(2027, 1, 4, tzinfo=UTC)
_HOUR, _SECOND = timedelta(hours=1), timedelta(seconds=1)


class PeerLoop:
    """The daemon must have been started at `MIDNIGHT`. Its clock leaps from step to step."""

    def __init__(self, site, peer, daemon):
        self.plant, self._peer, self._daemon = Plant(site, MIDNIGHT), peer, daemon
        self.hours_commanded = 0

    def run(self, hours, restart_at, restart):
        for hour in range(hours):
            start = MIDNIGHT + hour * _HOUR
            if hour:
                self.plant.advance_to(start - 40 * _SECOND)
                self._daemon.set_clock(self.plant.time.isoformat())
            self._measure()
            if hour:
                self._daemon.set_clock((start - 2 * _SECOND).isoformat())
            self._follow(start)
            if hour == restart_at:
                self._peer.events.clear()
                restart()
                self._follow(start)  # the setpoints in force are written again
            self.plant.advance_to(start + _HOUR / 2)
            self.hours_commanded += len(self.plant.commanded) == 2
        self.plant.advance_to(MIDNIGHT + hours * _HOUR)
        return self.plant.record()

    def _measure(self):
        values = {}
        for reading in self.plant.readings():
            if tag := TWO_PUMPS.get(tag_name(reading.signal, reading.subject)):
                per_si = 1 if reading.signal == "level" else 1000
                values[tag[0]] = (
                    bool(reading.value) if tag[1] == "Boolean" else reading.value * per_si
                )
        self._peer.set(values, time=self.plant.time.isoformat())

        def has_level():
            level_m = self._daemon.metric("tank_level_meters")
            return level_m and abs(level_m - values["Tank.Level"]) < 1e-5

        wait_for(has_level)

    def _follow(self, start):
        """As a PLC would: a setpoint is whole once its end has been written."""
        peer, until = self._peer, start + _HOUR
        for pump in ("P1", "P2"):
            wait_for(lambda tag=f"{pump}.ValidUntil": until.timestamp() in peer.written(tag))
            on = peer.written(f"{pump}.RunCmd")[-1]
            speed = peer.written(f"{pump}.SpeedSP")[-1] if on else 0.0
            self.plant.apply([Setpoint("pump", pump, on, speed, start, until, "", "optimised")])
