"""A simulated plant in real time, on the transports of a site's configuration."""

import asyncio
from collections.abc import Callable, Sequence
from datetime import timedelta
from pathlib import Path
from typing import Protocol

from milops_rt.guard.setpoints import Setpoint
from milops_rt.runtime import Clock, WallClock, race, stop_signal
from milops_rt.simulation.imperfections import Imperfections
from milops_rt.simulation.plant import Plant
from milops_rt.site.model import Site
from milops_rt.telemetry.readings import Reading
from milops_rt.transports.channels import tag_name
from milops_rt.transports.mqtt.connection import check_credentials
from milops_rt.transports.mqtt.plant_gateway import LiveGateway
from milops_rt.transports.plant_tags import PlantTags
from milops_rt.transports.selection import tag_maps


class PlantEnd(Protocol):
    """The plant's end of OPC UA or Sparkplug."""

    plc: PlantTags

    async def run(self) -> None:
        """Until cancelled."""

    async def exchange(self, readings: Sequence[Reading]) -> None:
        """Show the readings, and bring `plc` up to date with what has been written."""


class LivePlant:
    """It keeps running while the broker is away, as a real one does."""

    def __init__(
        self, site: Site, imperfections: Imperfections, server_key: Path | None = None
    ) -> None:
        self._clock = WallClock()
        self._ends = _plant_ends(site, self._clock, server_key)
        self.gateway: LiveGateway | None = None
        if site.config.uses_broker:
            check_credentials(site.config.mqtt, site.source)
            self.gateway = LiveGateway(site, self._clock)
        # A second's start, so that the first readings have flows to report.
        self.plant = Plant(site, self._clock.now() - timedelta(seconds=1), imperfections)
        self.setpoints_received = 0

    async def run(
        self, interval_s: float, duration_s: float | None, show: Callable[[Plant], None]
    ) -> None:
        """Until SIGTERM or SIGINT, or for `duration_s`."""
        ends = [stop_signal(), *([asyncio.sleep(duration_s)] if duration_s else [])]
        parts = [part.run() for part in (*self._ends, self.gateway) if part]
        await race(self._keep_flowing(interval_s, show), *parts, *ends)

    async def _keep_flowing(self, interval_s: float, show: Callable[[Plant], None]) -> None:
        mapped = {name for end in self._ends for name in end.plc.tags.readings}
        while True:
            self.plant.apply(self._take_setpoints())
            self.plant.advance_to(self._clock.now())
            show(self.plant)
            readings = self.plant.readings()
            for end in self._ends:
                await end.exchange(readings)
            if self.gateway:
                self.gateway.offer(
                    [r for r in readings if tag_name(r.signal, r.subject) not in mapped]
                )
            await asyncio.sleep(interval_s)

    def _take_setpoints(self) -> list[Setpoint]:
        """One that is mapped to a tag is followed there alone, so that the rehearsal tests it."""
        mapped = {name for end in self._ends for name in end.plc.commanded}
        published = self.gateway.take_setpoints() if self.gateway else []
        setpoints = [s for s in published if tag_name(s.kind, s.subject) not in mapped]
        self.setpoints_received += len(setpoints)
        for end in self._ends:
            setpoints += end.plc.take_setpoints()
            self.setpoints_received += end.plc.setpoints_received
            end.plc.setpoints_received = 0
        return setpoints


def _plant_ends(site: Site, clock: Clock, server_key: Path | None) -> list[PlantEnd]:
    ends: list[PlantEnd] = []
    tag_maps(site)
    if site.config.opcua:
        from milops_rt.transports.opcua.plant_server import PlantServer

        ends.append(PlantServer(site, clock, server_key))
    if site.config.sparkplug:
        from milops_rt.transports.sparkplug.plant_nodes import PlantNodes

        ends.append(PlantNodes(site, clock))
    return ends
