import asyncio
from datetime import UTC, datetime, timedelta

import pytest

from milops_rt.runtime import SteppedClock, race, until
from milops_rt.telemetry.checks import Telemetry
from milops_rt.telemetry.readings import Reading
from milops_rt.transports.channels import Channels
from milops_rt.transports.live_values import LiveValues

NOON, MINUTE = datetime(2027, 1, 4, 12, tzinfo=UTC), timedelta(minutes=1)
LEVEL, STATUS, ORDER = "tank/tank/level", "pump/P1/status", "pump/P1/override"


class Rig:
    """An exchange with the controller's own checks behind it."""

    def __init__(self, site):
        self.clock, self.orders, self.lost = SteppedClock(NOON), [], []
        self.telemetry, self.channel = Telemetry(site, {}), Channels(site).channel
        self.values = LiveValues(self, self.clock, site.config.control.max_age_s)
        self.lose, self.stamps = self.lost.append, []

    def observe(self, tag, value, stamp=None):
        self.stamps += [(stamp - NOON) / MINUTE] if stamp else []
        reading = Reading(tag.signal, tag.subject, value, self.clock.now())
        return self.telemetry.accept(reading, self.clock.now())

    def receive(self, _channels, payload):
        self.orders.append(payload.decode())

    def take(self, name, value, minutes, first=False):
        self.values.take(self.channel(name), value, NOON + minutes * MINUTE, first)

    def fresh(self, name):
        tag = self.channel(name)
        sample = self.telemetry.fresh(tag.signal, tag.subject, self.clock.now())
        return sample and sample.value

    async def run_until(self, condition):
        await asyncio.wait_for(race(self.values.run(), until(condition)), 60)


@pytest.fixture
def rig(two_pumps):
    return Rig(two_pumps())


async def test_a_steady_value_stays_current_until_its_source_is_lost(rig):
    rig.take(LEVEL, 2.5, 0)
    rig.clock.set(NOON + 60 * MINUTE)
    assert rig.fresh(LEVEL) is None
    await rig.run_until(lambda: rig.fresh(LEVEL))
    rig.take(LEVEL, 2.51, 59.9)  # measured just before the repeat
    assert rig.fresh(LEVEL) == 2.51

    rig.values.lose(rig.channel(LEVEL))
    rig.clock.set(NOON + 120 * MINUTE)
    await rig.run_until(lambda: rig.lost)
    assert rig.fresh(LEVEL) is None
    rig.take(LEVEL, 2.51, 59.9, first=True)  # the server is back, and nothing has changed
    assert rig.fresh(LEVEL) == 2.51


def test_on_connection_a_steady_value_is_taken_whatever_its_age(rig):
    rig.take(STATUS, 1, -600, first=True)
    rig.take(LEVEL, 2.5, -600, first=True)
    assert (rig.fresh(STATUS), rig.fresh(LEVEL), rig.stamps) == (1, 2.5, [])


def test_a_value_is_not_lost_behind_a_repeat_from_before_a_restart(rig):
    rig.observe(rig.channel(LEVEL), 2.5)
    rig.take(LEVEL, 2.52, -2, first=True)
    assert rig.fresh(LEVEL) == 2.52


def test_a_change_is_the_present_value_and_its_stamp_only_tests_the_clock(rig):
    for value, minutes in ((2.5, 1.5), (2.52, -25), (2.4, -30)):
        rig.take(LEVEL, value, minutes)
        assert rig.fresh(LEVEL) == value
    assert rig.stamps == [1.5, -25, -30]


def test_an_order_acts_once_and_only_if_it_is_new(rig):
    rig.take(ORDER, "found at the start", -5, first=True)
    rig.take(ORDER, "live", 1)
    rig.take(ORDER, "live", 9, first=True)
    rig.take(ORDER, "restored from a backup", -60, first=True)
    rig.take(ORDER, "written during an outage", 12, first=True)
    rig.take(ORDER, " ", 13)
    assert rig.orders == ["live", "written during an outage"]
