import contextlib
from datetime import UTC, datetime, timedelta

import pytest
from hypothesis import given
from hypothesis import strategies as st

from milops_rt.telemetry.orders import Override
from milops_rt.transports.decoding.orders import parse_order
from milops_rt.transports.decoding.payloads import Rejected
from milops_rt.transports.mqtt.topics import TopicMap

NOW = datetime(2027, 1, 4, 12, tzinfo=UTC)
HOUR = timedelta(hours=1)


@pytest.fixture(scope="module")
def parse(two_pumps):
    topics = TopicMap(two_pumps())
    pump, pause = topics.channel("override", "P1"), topics.channel("pause")
    return lambda order, on_pump=True: parse_order(pump if on_pump else pause, order, NOW, UTC)


def test_orders_last_for_minutes_or_until_a_time(parse):
    assert parse({"action": "OFF", "minutes": "60"}) == Override("off", "P1", NOW, NOW + HOUR)
    window = {"action": "unavailable", "from": "2027-01-04T14:00Z", "until": "2027-01-04T15:00Z"}
    assert parse(window) == Override("unavailable", "P1", NOW + 2 * HOUR, NOW + 3 * HOUR)
    assert parse({"minutes": 60}, on_pump=False) == Override("pause", None, NOW, NOW + HOUR)


def test_handing_back_needs_no_expiry(parse):
    assert parse("auto").action == "auto"
    assert parse({"action": "resume"}, on_pump=False).action == "resume"


@pytest.mark.parametrize(
    ("order", "message"),
    [
        ("off", "must expire"),
        ({"action": "off", "minutes": 5, "until": "2027-01-04T15:00Z"}, "either"),
        ({"action": "off", "minutes": -5}, "after it starts"),
        ({"action": "off", "minutes": 1e30}, "within a year"),
        ({"action": "off", "from": "2027-01-04T10:00Z", "minutes": 5}, "already expired"),
        ({"action": "off", "form": "2027-01-04T15:00Z", "minutes": 5}, "Did you mean 'from'"),
        ({"action": "pause", "minutes": 5}, "on, off, unavailable, auto"),
        ({"action": "auto", "from": "2027-01-04T15:00Z"}, "acts at once"),
        ([], "send an object"),
    ],
)
def test_an_unclear_order_is_refused(parse, order, message):
    with pytest.raises(Rejected, match=message):
        parse(order)


@given(
    st.dictionaries(
        st.sampled_from(["from", "until", "minutes"]),
        st.floats() | st.integers() | st.text(max_size=5) | st.datetimes().map(datetime.isoformat),
    )
)
def test_any_accepted_order_expires_in_the_future(parse, times):
    with contextlib.suppress(Rejected):
        order = parse({"action": "on"} | times)
        assert NOW <= order.start < order.until
