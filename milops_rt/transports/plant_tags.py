"""The tags of a simulated PLC, for a `TagMap`: readings to show, and setpoints written to it."""

from collections.abc import Iterable
from dataclasses import replace
from datetime import datetime, timedelta
from typing import Any

from milops_rt.guard.setpoints import Setpoint
from milops_rt.logs import RateLimitedLog
from milops_rt.runtime import Clock
from milops_rt.telemetry.readings import Reading
from milops_rt.transports.channels import Channels, Tag, tag_name
from milops_rt.transports.data_types import convert, datatype_for
from milops_rt.transports.decoding.payloads import Rejected, decode
from milops_rt.transports.setpoint_json import read_setpoint
from milops_rt.transports.tag_map import HEARTBEAT, TagMap
from milops_rt.transports.tag_writer import PLC_TIMEOUT_S

HEARTBEAT_TIMEOUT = timedelta(seconds=PLC_TIMEOUT_S)


class PlantTags:
    def __init__(self, tags: TagMap[Any], clock: Clock) -> None:
        self.tags, self._clock, self._channels = tags, clock, Channels(tags.site)
        self.datatypes = {name: _datatype(tags, name) for name in tags.entries}
        self.values: dict[str, Any] = {
            name: None if name in tags.readings else convert(None, datatype)
            for name, datatype in self.datatypes.items()
        }
        self.setpoints_received = 0
        self._written_at: dict[str, datetime] = {}
        self._fresh: set[str] = set()
        self._log = RateLimitedLog()

    @property
    def commanded(self) -> set[str]:
        """The setpoints that arrive here."""
        return {output.message for output in self.tags.outputs.values() if output.is_setpoint}

    def show(self, readings: Iterable[Reading]) -> list[str]:
        """Returns the names of those that are mapped."""
        shown = []
        for reading in readings:
            tag = self.tags.inputs.get(tag_name(reading.signal, reading.subject))
            if isinstance(tag, Tag):
                sent = (reading.value / tag.unit_si - tag.config.offset) / tag.config.scale
                value = convert(sent, self.datatypes[tag.name])
                self.values[tag.name] = value if reading.good else None
                shown.append(tag.name)
        return shown

    def write(self, name: str, value: Any) -> None:
        self.values[name] = value
        if output := self.tags.outputs.get(name):
            self._written_at[output.message] = self._clock.now()
            self._fresh.add(output.message)

    def take_setpoints(self) -> list[Setpoint]:
        """All that stand, each cut short to when the heartbeat would time out."""
        setpoints, now = [], self._clock.now()
        for message in self.commanded & self._written_at.keys():
            try:
                setpoint = self._setpoint(message)
            except Rejected as error:
                self._log.warning(message, "setpoint_rejected", topic=message, detail=str(error))
                continue
            self.setpoints_received += message in self._fresh
            if HEARTBEAT in self.tags.outputs:
                beat = self._written_at.get(HEARTBEAT, now - HEARTBEAT_TIMEOUT)
                until = min(setpoint.valid_until, beat + HEARTBEAT_TIMEOUT)
                setpoint = replace(setpoint, valid_until=until)
            setpoints.append(setpoint)
        self._fresh.clear()
        return setpoints

    def _setpoint(self, message: str) -> Setpoint:
        body: dict[str, Any] = {}
        for name, output in self.tags.outputs.items():
            value = self.values[name]
            if name == message:
                whole = decode(str(value).encode(), 65536)
                body |= whole if isinstance(whole, dict) else {}
            elif output.message == message and output.field:
                if isinstance(output.example, float):
                    value = (value - output.scaling.offset) / output.scaling.scale
                body[output.field] = value.isoformat() if isinstance(value, datetime) else value
        channel = self._channels.channel(message)
        return read_setpoint(self.tags.site, channel, body, self._written_at[message])


def _datatype(tags: TagMap[Any], name: str) -> str:
    if output := tags.outputs.get(name):
        return datatype_for(output.example)
    if not isinstance(tag := tags.inputs[name], Tag):
        return "String"
    return "Boolean" if tag.is_switch and {tag.config.scale} <= {1, -1} else "Double"
