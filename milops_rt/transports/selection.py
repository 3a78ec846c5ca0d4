"""Which transports a configuration asks for, joined so that the daemon sees one."""

import math
from collections.abc import Iterator
from importlib.util import find_spec
from typing import Any

import structlog

from milops_rt.config.loading import dotted
from milops_rt.errors import InputError
from milops_rt.runtime import Clock, race
from milops_rt.site.model import Site
from milops_rt.transports.channels import tag_name
from milops_rt.transports.interface import Exchange, LinkState, Transport
from milops_rt.transports.lease import FIRST_PLAN_S, LEASE_HEARTBEATS
from milops_rt.transports.mqtt.connection import check_credentials
from milops_rt.transports.mqtt.delivery import ECHO_WAIT_S
from milops_rt.transports.mqtt.topics import TopicMap
from milops_rt.transports.mqtt.transport import MqttTransport
from milops_rt.transports.tag_map import HEARTBEAT, TagMap
from milops_rt.transports.tag_writer import PLC_TIMEOUT_S

log = structlog.get_logger()

_LIBRARIES = {"opcua": "asyncua", "sparkplug": "google.protobuf"}


def tag_maps(site: Site) -> list[TagMap[Any]]:
    """Of OPC UA and Sparkplug, where they are in use. Raises InputError."""
    maps: list[TagMap[Any]] = []
    if site.config.opcua:
        _require(site, "opcua")
        from milops_rt.transports.opcua.nodes import node_map

        maps.append(node_map(site))
    if site.config.sparkplug:
        _require(site, "sparkplug")
        from milops_rt.transports.sparkplug.listener import metric_map

        maps.append(metric_map(site))
    return maps


def check_transport(site: Site) -> None:
    check_mapping(site)
    check_logins(site)
    for caution in transport_cautions(site):
        log.warning("caution", detail=caution)


def check_mapping(site: Site) -> None:
    """Raises InputError for tags with which it could never work."""
    sources = dict.fromkeys(TopicMap(site).remapped, "mqtt.topics")
    for tags in tag_maps(site):
        for name in tags.readings:
            if name in sources:
                raise tags.error(name, f"it is in {sources[name]} too. A reading has one source")
            sources[name] = f"{tags.section}.tags"
    levels = [tag_name("level", tank.id) for tank in site.tanks]
    if not site.config.uses_broker and (lacking := [n for n in levels if n not in sources]):
        raise InputError(
            f"{site.source}: opcua.tags: there is no plan without {', '.join(lacking)}. "
            "Map every tank's level; milops-rt tags proposes the table."
        )


def check_logins(site: Site) -> None:
    """Raises InputError for a password, certificate or key that cannot be read."""
    if site.config.uses_broker:
        check_credentials(site.config.mqtt, site.source)
    if site.config.opcua:
        from milops_rt.transports.opcua import security

        security.check_credentials(site.config.opcua, site.source)


def transport_cautions(site: Site) -> list[str]:
    """What works, but should not be left so on a real plant."""
    cautions, opcua = [], site.config.opcua
    if opcua and not opcua.cert_file:
        cautions.append(
            "The OPC UA connection is neither signed nor encrypted. Set opcua.cert_file, "
            "opcua.key_file and opcua.server_cert_file."
        )
    for tags in tag_maps(site):
        for message in tags.undated if HEARTBEAT not in tags.outputs else ():
            key = dotted((tags.section, "tags", f"{message}/valid_until"))
            cautions.append(
                f"A PLC cannot tell when {message} has expired. Map {key}, or {HEARTBEAT}."
            )
        cautions += _unsent_choices(tags)
        if HEARTBEAT in tags.outputs and (gap_s := longest_takeover_s(tags)) > PLC_TIMEOUT_S:
            cautions.append(
                f"While a standby takes over, the heartbeat can stand still for {gap_s:.0f} s, and "
                f"the manual's PLC block waits {PLC_TIMEOUT_S:.0f} s. Let the PLCs wait longer, or "
                f"shorten mqtt.keepalive_s and {tags.section}.heartbeat_s."
            )
    return cautions


def longest_takeover_s(tags: TagMap[Any]) -> float:
    """From the old leader's last heartbeat to the new one's first."""
    config = tags.site.config
    lease_beat_s = config.opcua.heartbeat_s if config.opcua else math.inf
    if config.uses_broker:  # its status lapses, the claim comes back, and any lease is waited out
        lease_s = LEASE_HEARTBEATS * min(config.mqtt.keepalive_s, lease_beat_s)
        election_s = lease_s + ECHO_WAIT_S + (lease_s if config.opcua else 0)
    else:  # the count stands still for a lease, and the session's timeout is two more
        election_s = (3 * LEASE_HEARTBEATS + 2) * lease_beat_s
    plan_s = 1.2 * min(config.solver.time_limit_s, FIRST_PLAN_S)
    return election_s + plan_s + 2 * float(getattr(config, tags.section).heartbeat_s)


def _unsent_choices(tags: TagMap[Any]) -> Iterator[str]:
    site = tags.site
    chosen = [
        (f"pump {pump.id}", tag_name("pump", pump.id), "on", "speed")
        for pump in site.pumps
        if pump.min_speed < pump.max_speed
    ]
    chosen += [(f"valve {v}", tag_name("link", v), "open", "setting") for v in site.valve_settings]
    for subject, name, switch, amount in chosen:
        mapped = tags.outputs.keys() & {name, f"{name}/{switch}", f"{name}/{amount}"}
        if mapped == {f"{name}/{switch}"}:
            yield (
                f"Plans choose a {amount} for {subject} that it would not be sent. "
                f"Map {name}/{amount} in [{tags.section}.tags]."
            )


class Transports:
    """The broker settles who is in charge wherever there is one."""

    def __init__(self, site: Site, exchange: Exchange, clock: Clock) -> None:
        self._kinds = _kinds(site)
        self.mqtt = MqttTransport(site, exchange, clock) if site.config.uses_broker else None
        self._parts: list[Transport] = [self.mqtt] if self.mqtt else []
        if site.config.opcua:
            from milops_rt.transports.opcua.transport import OpcUaTransport

            lease = self.mqtt.leadership.lease if self.mqtt else None
            self._parts.append(OpcUaTransport(site, exchange, clock, lease))
        if site.config.sparkplug and self.mqtt:
            from milops_rt.transports.sparkplug.transport import SparkplugTransport

            self._parts.append(sparkplug := SparkplugTransport(site, exchange, clock))
            self.mqtt.command_tasks.append(sparkplug.command)
        self._leave_mapped_readings(site)

    @property
    def state(self) -> LinkState:
        arbiter, *others = states = [part.state for part in self._parts]
        faults = [fault for state in others for fault in state.faults]
        return LinkState(
            all(state.connected for state in states),
            arbiter.may_decide,
            arbiter.failure,
            arbiter.rival,
            (*arbiter.faults, *(f for f in faults if not (arbiter.rival and f.name == "no_lease"))),
            {server: is_up for state in states for server, is_up in state.reached.items()},
        )

    async def run(self) -> None:
        await race(*(part.run() for part in self._parts))

    def wake(self) -> None:
        for part in self._parts:
            part.wake()

    def check_reload(self, site: Site) -> None:
        if changed := sorted(self._kinds ^ _kinds(site)):
            raise InputError(f"{site.source}: adding or removing [{changed[0]}] needs a restart.")

    def reconfigure(self, site: Site) -> None:
        for part in self._parts:
            part.reconfigure(site)
        self._leave_mapped_readings(site)

    def _leave_mapped_readings(self, site: Site) -> None:
        if self.mqtt:
            self.mqtt.receiver.elsewhere = {
                name: f"{tags.section}.tags" for tags in tag_maps(site) for name in tags.readings
            }


def _kinds(site: Site) -> set[str]:
    config = site.config
    used = {"mqtt": config.uses_broker, "opcua": config.opcua, "sparkplug": config.sparkplug}
    return {kind for kind, is_used in used.items() if is_used}


def _require(site: Site, extra: str) -> None:
    package, _, _ = (library := _LIBRARIES[extra]).partition(".")
    if not (find_spec(package) and find_spec(library)):
        raise InputError(f"{site.source}: [{extra}] needs an extra. Install milops-rt[{extra}].")
