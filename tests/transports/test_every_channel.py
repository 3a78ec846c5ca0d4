"""Each kind of reading, order and setpoint, between the real daemon and each independent peer."""

import json
from datetime import datetime, timedelta
from types import SimpleNamespace

import pytest

from milops_rt.telemetry.readings import SIGNALS
from milops_rt.transports.channels import REQUESTS
from tests.support.broker import Broker, require_mosquitto, wait_for
from tests.support.peer_loop import MIDNIGHT
from tests.support.peers import EdgeNode, OpcUaServer
from tests.support.rule_networks import BULK_SUPPLY

# The tank is too small for the pump to run, or to rest, for a whole hour.
NETWORK = BULK_SUPPLY.replace("tank 30 2.5 0 5 18 0", "tank 30 2.5 0 5 2.5 0")
SITE = """
network.inp = "site.inp"
horizon.switch_minutes = 10
valves.inlet.setting = [1, 3]
groups.works.links = ["cheap"]
tariff.from_mqtt = true
tariff.peak_price_per_kw = 0.01
"""
READINGS = {
    "tank/tank/level": 2.5,
    "demand/total": 10.0,
    "pump/cheap/status": False,
    "pump/cheap/available": True,
    "pump/cheap/flow": 0.0,
    "pump/cheap/power": 0.0,
    "pump/cheap/speed": 0.0,
    "node/town/pressure": 27.0,
    "link/main/flow": 10.0,
    "link/inlet/status": True,
    "reservoir/deep/head": 60.0,
    "meter/site/power": 3.0,
    "meter/site/load": 3.0,
}
LATER = {"from": "2027-01-05T08:00", "minutes": 60}
ORDERS = {
    "pump/cheap/override": {"action": "off", **LATER},
    "tank/tank/override": {"action": "unavailable", **LATER},
    "link/inlet/override": {"action": "closed", **LATER},
    "group/works/override": {"action": "cap", "max_power_kw": 5, **LATER},
    "node/town/override": {"action": "draw", "flow": 1, **LATER},
    "pause": LATER,
    "meter/site/peak": {"kw": 50},
    "what-if": {"demand_factor": "much"},
    "prices": {"start": "2027-01-05T00:00Z", "step_minutes": 60, "prices": [0.1, 0.2]},
}
OUTPUTS = {
    "pump/cheap/setpoint/on": "Boolean",
    "pump/cheap/setpoint/valid_until": "UInt32",
    "link/inlet/setpoint/open": "Boolean",
    "link/inlet/setpoint/setting": "Float",
    "link/inlet/setpoint/valid_until": "UInt32",
    "status/overrides": "String",
    "plan": "String",
    "what-if/answer": "String",
}
TAGS = {
    **{n: {"type": "Boolean" if isinstance(v, bool) else "Double"} for n, v in READINGS.items()},
    **{name: {"type": "String", "value": ""} for name in ORDERS},
    **{name: {"type": datatype, "writable": True} for name, datatype in OUTPUTS.items()},
}
MAPPING = {name: (name, tag["type"]) for name, tag in TAGS.items()}


@pytest.fixture(params=["opcua", "sparkplug"])
def plant(request, tmp_path, stack):
    """The peer, its broker, and the settings that reach them."""
    if request.param == "opcua":
        peer = stack.enter_context(OpcUaServer(tmp_path, TAGS))
        settings = [*peer.settings(MAPPING, secure=False), "opcua.sampling_s=0.05"]
        return peer, SimpleNamespace(port=None), settings
    require_mosquitto()
    broker = stack.enter_context(Broker(tmp_path))
    peer = stack.enter_context(EdgeNode(broker, TAGS))
    return peer, broker, peer.settings(MAPPING)


def test_all_that_mqtt_carries_arrives(plant, tmp_path, start_daemon):
    peer, broker, settings = plant
    (tmp_path / "site.inp").write_text(NETWORK)
    (config := tmp_path / "site.toml").write_text(SITE)
    peer.set(READINGS, time=MIDNIGHT.isoformat())
    settings += ["horizon.hours=2", "solver.time_limit_s=20"]
    daemon = start_daemon(broker, *settings, config=config, at=MIDNIGHT.isoformat())

    step = json.loads(wait_for(lambda: peer.written("plan"))[0])["steps"][0]
    pump, valve = step["pumps"]["cheap"], step["links"]["inlet"]
    wait_for(lambda: peer.written("link/inlet/setpoint/valid_until"))
    assert peer.written("link/inlet/setpoint/open")[0] == valve["open"]
    assert peer.written("link/inlet/setpoint/setting")[0] == pytest.approx(valve["setting"], 1e-3)
    for signal in SIGNALS:
        wait_for(lambda s=signal: daemon.metric("telemetry_age_seconds", signal=s) is not None)

    change, ends = pump["changes"][0], "pump/cheap/setpoint/valid_until"
    switch = datetime.fromisoformat(step["start"]) + timedelta(minutes=change["minute"])
    assert wait_for(lambda: peer.written(ends))[0] == round(switch.timestamp())
    assert peer.written("pump/cheap/setpoint/on")[0] == pump["on"]
    daemon.set_clock((switch - timedelta(seconds=2)).isoformat())
    wait_for(lambda: peer.written(ends)[-1] > round(switch.timestamp()))
    assert peer.written("pump/cheap/setpoint/on")[-1] == change["on"]

    peer.set({name: json.dumps(order) for name, order in ORDERS.items()})
    daemon.wait_for_log("request_accepted", count=len(REQUESTS))
    wait_for(lambda: len(json.loads(peer.written("status/overrides")[-1])) == len(REQUESTS) - 3)
    assert (
        "not a number" in json.loads(wait_for(lambda: peer.written("what-if/answer"))[0])["error"]
    )
    assert not daemon.logged("message_rejected")
