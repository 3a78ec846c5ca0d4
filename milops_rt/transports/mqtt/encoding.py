"""The messages that the daemon publishes, on a site's own topics and scales."""

import json
from dataclasses import dataclass
from datetime import datetime
from typing import Any

from milops_rt.guard.setpoints import Setpoint
from milops_rt.site.model import Site
from milops_rt.transports.mqtt.topics import TopicMap
from milops_rt.transports.setpoint_json import setpoint_json

HEADER_BYTES = 16
"""The most that a packet adds to its topic and payload."""


@dataclass(frozen=True)
class Outgoing:
    topic: str
    payload: str
    retain: bool = True
    expires: datetime | None = None


def setpoint_message(site: Site, topics: TopicMap, setpoint: Setpoint) -> Outgoing:
    channel = topics.channel(setpoint.kind, setpoint.subject)
    config, body = channel.config, setpoint_json(site, setpoint)
    if body.get("on") and (config.scale, config.offset) != (1, 0):
        body["speed"] = round(setpoint.speed * config.scale + config.offset, 6)
    if config.field:
        # A bare value cannot say when it expires, so the broker must not keep it.
        bare = body[config.field]
        text = json.dumps(int(bare) if isinstance(bare, bool) else bare)
        return Outgoing(channel.topic, text, retain=False, expires=setpoint.valid_until)
    return Outgoing(channel.topic, json.dumps(body), expires=setpoint.valid_until)


def status_message(topic: str, status: dict[str, Any], limit_bytes: float) -> Outgoing:
    """Cut to a broker's packet limit, from the least to the most that the plant needs."""
    names = [alarm | {"message": ""} for alarm in status["alarms"]]
    cuts: list[dict[str, Any]] = [
        {"truncated": True, "water_age_hours": {}},
        {"alarms": names},
        {"overrides": [], "released": [], "last_order": None, "reason": status["reason"][:100]},
        {"alarms": names[:3]},
    ]
    for cut in cuts:
        if len(topic.encode()) + len(json.dumps(status)) + HEADER_BYTES > limit_bytes:
            status = status | cut
    return Outgoing(topic, json.dumps(status))


def offline_status(instance: str, reason: str) -> str:
    return json.dumps({"online": False, "state": "offline", "reason": reason, "instance": instance})
