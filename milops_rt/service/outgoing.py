"""The messages that the daemon publishes."""

import json
from dataclasses import asdict, dataclass
from datetime import datetime
from typing import Any

from milops_rt.control.messages import Decision, Setpoint
from milops_rt.planning.plan_json import local_time, plan_json
from milops_rt.service.situation import Situation
from milops_rt.service.topics import TopicMap
from milops_rt.site.model import Site


@dataclass(frozen=True)
class Outgoing:
    topic: str
    payload: str
    retain: bool = True
    expires: datetime | None = None


def setpoint_message(site: Site, topics: TopicMap, setpoint: Setpoint) -> Outgoing:
    channel = topics.channel(setpoint.kind, setpoint.subject)
    config = channel.config
    body: dict[str, Any] = {"open": setpoint.on}
    if setpoint.kind == "pump":
        speed = setpoint.speed * config.scale + config.offset
        if (config.scale, config.offset) != (1, 0):
            speed = round(speed, 6)
        body = {"on": setpoint.on, "speed": speed if setpoint.on else 0}
    if config.field:
        # A bare value cannot say when it expires, so the broker must not keep it.
        bare = body[config.field]
        text = json.dumps(int(bare) if isinstance(bare, bool) else bare)
        return Outgoing(channel.topic, text, retain=False, expires=setpoint.valid_until)
    body |= {
        "valid_from": local_time(site, setpoint.valid_from),
        "valid_until": local_time(site, setpoint.valid_until),
        "plan_id": setpoint.plan_id,
        "source": setpoint.source,
    }
    return Outgoing(channel.topic, json.dumps(body), expires=setpoint.valid_until)


def plan_message(site: Site, topics: TopicMap, decision: Decision) -> Outgoing | None:
    if decision.plan is None:
        return None
    body = {"plan_id": decision.plan_id, "source": decision.state, **plan_json(site, decision.plan)}
    return Outgoing(topics.topic("plan"), json.dumps(body))


def status_json(situation: Situation) -> dict[str, Any]:
    site, overview = situation.site, situation.overview
    decision, last_order = overview.decision, situation.last_order
    ends = [setpoint.valid_until for setpoint in overview.setpoints]
    return {
        "online": True,
        "state": situation.state,
        "reason": situation.reason,
        "mode": site.config.control.mode,
        "ready": situation.ready,
        "plan_id": decision.plan_id if decision else None,
        "valid_until": local_time(site, min(ends)) if ends else None,
        "alarms": [
            {"name": alarm.name, "id": alarm.subject, "message": alarm.message}
            for alarm in situation.alarms
        ],
        "overrides": [
            {
                "action": override.action,
                "pump": override.pump,
                "from": local_time(site, override.start),
                "until": local_time(site, override.until),
            }
            for override in overview.overrides
        ],
        "last_order": asdict(last_order) if last_order else None,
    }


def offline_status(instance: str, reason: str) -> str:
    return json.dumps({"online": False, "state": "offline", "reason": reason, "instance": instance})
