"""A site's tags among the metrics that edge nodes have declared."""

import math
import time
from typing import Any

from milops_rt.errors import suggest
from milops_rt.site.model import Site
from milops_rt.transports.data_types import WrongType
from milops_rt.transports.interface import Fault
from milops_rt.transports.sparkplug.host import Declared, Host
from milops_rt.transports.sparkplug.listener import metric_map, source_of
from milops_rt.transports.sparkplug.topics import Publisher
from milops_rt.transports.tag_map import SWITCH_OF, check_type

_REBIRTH_S = 0.5
"""A device's birth follows its node's within this, and it has not been offline meanwhile."""
_MOST_HINTS = 20


class SiteMetrics:
    def __init__(self, site: Site, host: Host) -> None:
        """Raises InputError."""
        assert site.config.sparkplug
        self.config, self.tags, self._host = site.config.sparkplug, metric_map(site), host
        self._sources = {n: source_of(self.config, e) for n, e in self.tags.entries.items()}
        self._names: dict[Publisher, dict[str, list[str]]] = {}
        for name, source in self._sources.items():
            metric = self.tags.entries[name].metric
            self._names.setdefault(source, {}).setdefault(metric, []).append(name)
        self.nodes = list(dict.fromkeys(source.edge_node for source in self._names))
        self._unusable: dict[str, str] = {}
        self._lost_at_s: dict[Publisher, float] = {}

    def source(self, name: str) -> Publisher:
        return self._sources[name]

    def of(self, source: Publisher) -> list[str]:
        return [name for names in self._names.get(source, {}).values() for name in names]

    def named(self, source: Publisher, metric: str) -> list[str]:
        return self._names.get(source, {}).get(metric, [])

    def declared(self, name: str) -> Declared:
        """Only for a tag that has no `problem`."""
        return (self._host.metrics(self.source(name)) or {})[self.tags.entries[name].metric]

    def reports(self, name: str, value: Any) -> bool:
        if self.problem(name):
            return False
        reported = self.declared(name).value
        is_amount = self.tags.outputs[name].field in SWITCH_OF  # which a PLC may round
        if is_amount and isinstance(value, float) and isinstance(reported, int | float):
            return math.isclose(value, reported, rel_tol=1e-4)
        return bool(value == reported)

    def problem(self, name: str) -> str | None:
        if self._host.metrics(source := self.source(name)) is None:
            return _offline(source)
        return self._unusable.get(name)

    def review(self, source: Publisher) -> None:
        """It has just been born."""
        metrics = self._host.metrics(source) or {}
        for name in self.of(source):
            self._unusable.pop(name, None)
            metric = self.tags.entries[name].metric
            try:
                check_type(self.tags.item(name), metrics[metric].datatype)
            except WrongType as error:
                self._unusable[name] = str(error)
            except KeyError:
                few = len(self._unusable) < _MOST_HINTS
                hint = suggest(metric, metrics) if few else "milops-rt tags lists them"
                self._unusable[name] = f"the birth has no such metric. {hint.rstrip('.')}"

    def note_loss(self, source: Publisher) -> None:
        if source in self._names:
            self._lost_at_s[source] = time.monotonic()

    def faults(self, born_by_s: float) -> list[Fault]:
        """A node that only measures can be done without for a while, as any sensor can."""
        faults, outputs = [], self.tags.outputs
        for source in self._names:
            is_due = time.monotonic() > self._lost_at_s.get(source, born_by_s) + _REBIRTH_S
            if is_due and self._host.metrics(source) is None:
                names = self.of(source)
                commands = any(outputs[name].commands for name in names if name in outputs)
                message = self.tags.describe(names[0], _offline(source))
                faults.append(Fault("source_offline", str(source), message, commands))
        for name, why in self._unusable.items():
            stops_control = name not in outputs or outputs[name].commands
            faults.append(Fault("tag_unusable", name, self.tags.describe(name, why), stops_control))
        return faults


def _offline(source: Publisher) -> str:
    return (
        f"{source} has died, or has not been born. Check its IDs and that it is running, and let "
        f"the controller's login write {source.edge_node.topic('CMD')} to ask for its birth"
    )
