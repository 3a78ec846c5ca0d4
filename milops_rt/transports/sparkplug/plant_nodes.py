"""The edge nodes of a simulated plant, with the devices and metrics that a configuration maps."""

import asyncio
from collections.abc import Sequence
from functools import partial
from typing import Any

from milops_rt.runtime import Clock, race
from milops_rt.site.model import Site
from milops_rt.telemetry.readings import Reading
from milops_rt.transports.plant_tags import PlantTags
from milops_rt.transports.sparkplug.edge_node import EdgeNode, Values
from milops_rt.transports.sparkplug.listener import metric_map, source_of
from milops_rt.transports.sparkplug.topics import Publisher


class PlantNodes:
    def __init__(self, site: Site, clock: Clock) -> None:
        config, tags = site.config.sparkplug, metric_map(site)
        assert config
        self.plc = PlantTags(tags, clock)
        self._names = {(source_of(config, e), e.metric): name for name, e in tags.entries.items()}
        self._nodes = [
            EdgeNode(site.config.mqtt, node, partial(self._values, node), self._on_command)
            for node in dict.fromkeys(source.edge_node for source, _ in self._names)
        ]

    async def run(self) -> None:
        await race(*(node.run() for node in self._nodes), asyncio.Event().wait())

    async def exchange(self, readings: Sequence[Reading]) -> None:
        self.plc.show(readings)
        for node in self._nodes:
            node.wake()

    def _values(self, node: Publisher) -> Values:
        values: dict[Publisher, dict[str, tuple[str, Any]]] = {}
        for (source, metric), name in self._names.items():
            if source.edge_node == node:
                typed = self.plc.datatypes[name], self.plc.values[name]
                values.setdefault(source, {})[metric] = typed
        return values

    def _on_command(self, source: Publisher, metric: str, value: Any) -> None:
        name = self._names.get((source, metric))
        if name and name not in self.plc.tags.readings:
            self.plc.write(name, value)
