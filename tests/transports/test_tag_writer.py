import asyncio
import re
import tomllib
from datetime import UTC, datetime, timedelta
from itertools import pairwise
from types import SimpleNamespace

import pytest

from milops_rt.config.opcua import NodeConfig
from milops_rt.control.timetable import RELEASE
from milops_rt.guard.setpoints import Setpoint
from milops_rt.runtime import race, until
from milops_rt.transports.interface import Publication
from milops_rt.transports.opcua.nodes import node_map
from milops_rt.transports.selection import longest_takeover_s, tag_maps, transport_cautions
from milops_rt.transports.tag_writer import PLC_TIMEOUT_S, TagWriter
from tests.support.broker import PATIENCE_S
from tests.support.peers import TWO_PUMPS
from tests.support.plc import SupervisedPump, scans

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


async def test_between_any_two_writes_a_swap_runs_one_pump_at_most_and_at_a_planned_speed(
    two_pumps,
):
    tags = (f'opcua.tags."{topic}"=s={name}' for topic, (name, _) in TWO_PUMPS.items())
    plc, events, confirmed = Plc(), [], []

    async def write(values):
        for name, value in values.items():
            number = value.timestamp() if isinstance(value, datetime) else value
            events.append({"written": TWO_PUMPS[name][0], "value": number})
        return {}

    plc.write, exchange = write, SimpleNamespace(confirm=lambda p, _: confirmed.append(p))
    site, clock = (
        two_pumps("opcua.url=opc.tcp://127.0.0.1", *tags),
        SimpleNamespace(now=lambda: NOON),
    )
    writer = TagWriter(node_map(site), plc, exchange, clock, heartbeat_s=0.001)

    async def swap():
        for speeds in ((0.8, 0.0), (0.0, 0.9), (1.0, 0.0), (0.0, 0.0)):
            terms = (NOON, NOON + HOUR, "plan", "optimised")
            setpoints = [
                Setpoint("pump", f"P{n}", s > 0, s, *terms) for n, s in enumerate(speeds, 1)
            ]
            publication = Publication("plan", tuple(setpoints), None)
            exchange.current = lambda publication=publication: publication
            writer.wake()
            await until(
                lambda: exchange.current() in confirmed and "Watch" in events[-1]["written"]
            )

    await asyncio.wait_for(race(swap(), writer.run()), PATIENCE_S)
    history = list(scans(events, NOON.timestamp()))
    history = history[history.index([(True, 0.8), (True, 0)]) :]
    changes = [[speed for _, speed in new] for old, new in pairwise(history) if old != new]
    assert changes == [[0, 0], [0, 0.9], [0, 0], [1.0, 0], [0, 0]]


def supervised_block(**inputs):
    block = SupervisedPump(RunCmd=True, SpeedSP=0.8, ValidUntil=3600)
    block.scan(NowUtc=0, **inputs)
    assert block.scan(Heartbeat=1)[0]
    return block


def test_the_manuals_plc_bridges_a_step_with_its_clock_ten_seconds_ahead():
    block = supervised_block()
    assert block.scan(NowUtc=3600 - RELEASE.seconds + 10, Heartbeat=2) == (True, 0.8)
    assert block.scan(NowUtc=3610, Heartbeat=3) == (False, 0)


@pytest.mark.parametrize("broker", [(), ("mqtt.port=1883",), ("sparkplug.group=water",)])
def test_the_manuals_plc_outwaits_a_takeover_or_check_says_that_it_cannot(two_pumps, broker):
    section = "sparkplug" if "sparkplug" in str(broker) else "opcua"
    beat = {
        "opcua": ("opcua.url=opc.tcp://127.0.0.1", "opcua.tags.heartbeat=s=Beat"),
        "sparkplug": ('sparkplug.tags.heartbeat={node = "works", metric = "Beat"}',),
    }[section]
    site, block = two_pumps(*broker, *beat), supervised_block()
    block.scan()
    assert block.scan(NowUtc=longest_takeover_s(*tag_maps(site)))[0]
    assert not block.scan(NowUtc=PLC_TIMEOUT_S)[0]
    assert "stand still" not in str(transport_cautions(site))
    slow = two_pumps(*broker, *beat, f"{section}.heartbeat_s=20")
    assert "the heartbeat can stand still" in str(transport_cautions(slow))


def test_the_manuals_mapping_suits_the_manuals_plc(request):
    page = (request.config.rootpath / "docs" / "scada.md").read_text()
    opcua = tomllib.loads(re.search(r"```toml\n(.*?)```", page, re.DOTALL)[1])["opcua"]
    entry = NodeConfig.model_validate(opcua["tags"]["pump/P1/setpoint/speed"])
    assert supervised_block(SpeedSP=0.8 * entry.scale + entry.offset).scan() == (True, 0.8)
