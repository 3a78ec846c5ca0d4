import asyncio
from datetime import UTC, datetime, timedelta
from types import SimpleNamespace

import pytest

from milops_rt.guard.setpoints import Setpoint
from milops_rt.runtime import race, until
from milops_rt.transports.interface import Publication
from milops_rt.transports.opcua.nodes import node_map
from milops_rt.transports.tag_writer import TagWriter
from tests.support.broker import PATIENCE_S

NOON, HOUR = datetime(2027, 1, 4, 12, tzinfo=UTC), timedelta(hours=1)


class Plc:
    is_atomic = False

    def __init__(self):
        self.written = []

    def refusal(self, _name, _value):
        return None

    async def write(self, values):
        self.written += values
        return {}


@pytest.mark.parametrize("is_dated", [True, False])
async def test_a_pump_that_is_handed_back_is_never_left_on_its_last_setpoint(two_pumps, is_dated):
    """P2 gets no setpoint for the second hour, as when its tank has lost its level."""
    names = ["heartbeat", "pump/P1/setpoint/on", "pump/P2/setpoint/on"]
    names += ["pump/P2/setpoint/valid_until"] * is_dated
    site = two_pumps("opcua.url=opc.tcp://127.0.0.1", *(f'opcua.tags."{n}"=s={n}' for n in names))
    plc, confirmed = Plc(), []
    clock, exchange = SimpleNamespace(), SimpleNamespace(confirm=lambda p, _: confirmed.append(p))
    writer = TagWriter(node_map(site), plc, exchange, clock, heartbeat_s=0.001)

    def publish(start, pumps):
        terms = (True, 0.8, start, start + HOUR, "plan", "optimised")
        publication = Publication("plan", tuple(Setpoint("pump", p, *terms) for p in pumps), None)
        clock.now, exchange.current = lambda: start, lambda: publication
        writer.wake()

    async def two_hours():
        await until(lambda: "heartbeat" in plc.written)
        publish(NOON + HOUR, ["P1"])
        await until(lambda: len(confirmed) == 2)
        plc.written.clear()
        await (until(lambda: "heartbeat" in plc.written) if is_dated else asyncio.sleep(0.05))

    publish(NOON, ["P1", "P2"])
    await asyncio.wait_for(race(writer.run(), two_hours()), PATIENCE_S)
    assert ("heartbeat" in plc.written) == is_dated
    held = [(fault.name, fault.subject) for fault in writer.faults]
    assert held == ([] if is_dated else [("heartbeat_held", "pump/P2/setpoint")])
