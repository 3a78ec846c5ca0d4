import pytest

from milops_rt.transports.mqtt.receiver import BURST, KEPT, FloodLimit
from tests.support.broker import Broker, wait_for


def test_only_a_flood_is_thinned_and_each_topics_newest_are_kept_in_order():
    seconds = [0.0]
    limit, payloads = FloodLimit(lambda: seconds[0]), [b"%d" % n for n in range(BURST + 100)]
    assert [limit.holds("loud", p) for p in payloads] == [False] * BURST + [True] * 100
    assert limit.holds("quiet", b"1")
    seconds[0] = 60
    assert limit.holds("quiet", b"2"), "it must not overtake the one that is held"
    assert limit.release() == [("loud", payloads[-KEPT:], 100 - KEPT), ("quiet", [b"1", b"2"], 0)]
    assert not limit.holds("loud", b"1")


def test_after_a_flood_the_newest_reading_is_in_use_and_all_are_counted(
    tmp_path, stack, start_daemon, connect_scada
):
    broker = stack.enter_context(Broker(tmp_path, ["max_queued_messages 0"]))
    scada, daemon = connect_scada(broker, filters=["milops/status"]), start_daemon(broker)
    scada.wait("status", online=True)
    scada.publish_many("milops/tank/tank/level", ["2.5"] * (3 * BURST) + ["2.25", "NaN"])
    wait_for(lambda: daemon.metric("messages_total", signal="level") == 3 * BURST + 2)
    assert daemon.metric("tank_level_meters") == pytest.approx(2.25)
    assert daemon.metric("messages_rejected_total", reason="not_finite") == 1
