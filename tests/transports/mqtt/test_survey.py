import time

import pytest

from milops_rt.errors import InputError
from milops_rt.transports.mqtt.survey import check_tags
from tests.support.broker import Broker


def test_each_tag_is_seen_stale_unreadable_or_missing(two_pumps, broker, scada):
    now = time.time()
    for name, payload in {
        "tank/tank/level": {"value": "2,4", "ts": now},
        "demand/total": {"value": 30, "ts": now - 7200},
        "pump/P1/status": 1,
        "pump/P1/flow": "n/a",
        "pump/P2/flow": {"value": 1e9, "ts": now},
    }.items():
        scada.send(name, payload, retain=True)
    reports = {r.name: r for r in check_tags(two_pumps(f"mqtt.port={broker.port}"), seconds=2)}
    assert {name: r.state for name, r in reports.items() if r.state != "missing"} == {
        "tank/tank/level": "seen",
        "demand/total": "stale",
        "pump/P1/status": "stale",
        "pump/P1/flow": "unreadable",
        "pump/P2/flow": "unreadable",
    }
    assert reports["pump/P2/status"].state == "missing"
    assert reports["demand/total"].value == pytest.approx(30)
    assert [name for name, r in reports.items() if r.required] == ["tank/tank/level"]


def test_a_broker_that_is_down_is_named(two_pumps, tmp_path):
    with Broker(tmp_path) as broker:
        pass
    with pytest.raises(InputError, match=rf"broker 127.0.0.1:{broker.port}.*Check mqtt.host"):
        check_tags(two_pumps(f"mqtt.port={broker.port}"))
