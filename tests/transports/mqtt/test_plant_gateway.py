"""What the daemon writes the simulated plant reads, and back, on a site's own tags."""

from dataclasses import replace
from datetime import UTC, datetime, timedelta

import pytest

from milops_rt.guard.setpoints import Setpoint
from milops_rt.runtime import SteppedClock
from milops_rt.telemetry.readings import Reading
from milops_rt.transports.decoding.readings import parse_reading
from milops_rt.transports.mqtt.encoding import setpoint_message
from milops_rt.transports.mqtt.plant_gateway import Gateway
from milops_rt.transports.mqtt.topics import TopicMap

NOON = datetime(2027, 1, 4, 12, tzinfo=UTC)
SETPOINT = Setpoint("pump", "P1", True, 0.84, NOON, NOON + timedelta(hours=1), "", "optimised")


@pytest.fixture(scope="module")
def site(two_pumps):
    return two_pumps(
        'mqtt.topics."tank/tank/level"={topic="plc", field="tags.LT", percent=true}',
        'mqtt.topics."demand/total"={topic="plc", field="tags.FT", scale=0.1, offset=2}',
        'mqtt.topics."pump/P1/available"={scale=-1, offset=1, time_field="meta.at"}',
        'mqtt.topics."pump/P1/setpoint"={scale=50}',
        'mqtt.topics."pump/P2/setpoint"={field="speed", scale=100}',
    )


def test_readings_come_back_as_they_were_sent(site):
    readings = [
        Reading("level", "tank", 2.4, NOON),
        Reading("demand", "total", 0.03, NOON),
        Reading("pump_available", "P1", 1.0, NOON),
    ]
    documents = Gateway(site, SteppedClock(NOON)).documents(readings)
    assert documents["plc"]["tags"]["FT"] == pytest.approx(280, rel=1e-4)
    for sent in readings:
        tag = TopicMap(site).channel(sent.signal, sent.subject)
        read = parse_reading(tag, documents[tag.topic], NOON, UTC, retained=True)
        assert read == replace(sent, value=pytest.approx(sent.value))


@pytest.mark.parametrize(
    ("pump", "text", "retain"), [("P1", '"speed": 42.0', True), ("P2", "84.0", False)]
)
def test_setpoints_are_scaled_and_a_bare_one_is_not_retained(site, pump, text, retain):
    setpoint, gateway = replace(SETPOINT, subject=pump), Gateway(site, SteppedClock(NOON))
    message = setpoint_message(site, TopicMap(site), setpoint)
    assert text in message.payload and message.retain == retain
    gateway.receive(message.topic, b"rubbish", False)
    gateway.receive(message.topic, message.payload.encode(), False)
    assert gateway.take_setpoints() == [setpoint]
