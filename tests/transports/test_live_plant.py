"""`simulate`'s plant and the real daemon, over each protocol."""

import asyncio
from types import SimpleNamespace

import pytest

from milops_rt.errors import InputError
from milops_rt.runtime import race, until
from milops_rt.simulation.imperfections import Imperfections
from milops_rt.transports.live_plant import LivePlant
from tests.support.broker import LOOPBACK, PATIENCE_S, free_port
from tests.support.peers import TWO_PUMPS, EdgeNode, OpcUaServer, make_certificate


async def follow(live):
    flowing = live.run(0.1, None, lambda _: None)
    await asyncio.wait_for(race(flowing, until(lambda: len(live.plant.commanded) == 2)), PATIENCE_S)
    assert live.setpoints_received >= 2


async def test_it_is_a_secure_opc_ua_server(two_pumps, start_daemon, tmp_path):
    for name in ("server", "client"):
        make_certificate(tmp_path, name, f"urn:test:{name}")
    place = SimpleNamespace(folder=tmp_path, port=free_port())
    settings = [*OpcUaServer.settings(place, TWO_PUMPS), "opcua.sampling_s=0.1"]
    with pytest.raises(InputError, match="--server-key"):
        LivePlant(two_pumps(*settings), Imperfections())
    live = LivePlant(two_pumps(*settings), Imperfections(), tmp_path / "server.key")
    start_daemon(SimpleNamespace(port=None), *settings, "opcua.heartbeat_s=0.5", at=None)
    await follow(live)


async def test_it_is_a_sparkplug_edge_node(two_pumps, start_daemon, broker):
    settings = [*EdgeNode.settings(None, TWO_PUMPS), "sparkplug.heartbeat_s=0.2"]
    site = two_pumps(*settings, f"mqtt.host={LOOPBACK}", f"mqtt.port={broker.port}")
    start_daemon(broker, *settings, at=None)
    await follow(LivePlant(site, Imperfections()))
