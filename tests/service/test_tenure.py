import json
from datetime import UTC, datetime, timedelta

import pytest

from milops_rt.service.tenure import Tenure

NOON = datetime(2027, 1, 4, 12, tzinfo=UTC)


def status_of(tenure, online=True):
    status = {"online": online, "instance": tenure.instance, "in_charge_since": tenure.since}
    return json.dumps(status | {"heartbeat_s": 10}).encode()


def deliver(statuses, *tenures):
    for status in statuses:
        for tenure in tenures:
            tenure.hear(status, 20)


def test_of_two_claims_at_once_the_first_delivered_wins():
    first, second = Tenure(), Tenure()
    deliver([status_of(first), status_of(second)], first, second)
    assert (first.rival, second.rival) == (None, first.instance)


def test_of_two_in_charge_the_junior_gives_way():
    senior, junior = Tenure(), Tenure()
    senior.take_charge(NOON)
    junior.take_charge(NOON + timedelta(seconds=1))
    deliver([status_of(junior), status_of(senior)], senior, junior)
    assert (senior.rival, junior.rival) == (None, senior.instance)


def test_a_status_that_is_not_repeated_lapses():
    seconds = [0]
    dead, waiting = Tenure(), Tenure(lambda: seconds[0])
    deliver([status_of(dead)], waiting)
    seconds[0] = 24
    assert waiting.rival
    seconds[0] = 26
    assert not waiting.rival


def test_only_the_rivals_own_offline_frees_the_prefix():
    leader, waiting = Tenure(), Tenure()
    deliver([status_of(leader), status_of(Tenure(), online=False)], waiting)
    assert waiting.rival
    deliver([status_of(leader, online=False)], waiting)
    assert not waiting.rival


@pytest.mark.parametrize("payload", [b"", b"online", b"[1]", b'{"online": "true"}', b"\xff"])
def test_rubbish_on_status_deposes_nobody_and_is_overwritten(payload):
    tenure = Tenure()
    assert tenure.hear(payload, 20)
    assert not tenure.rival


def test_the_late_will_of_our_own_last_connection_is_overwritten():
    tenure = Tenure()
    assert tenure.hear(status_of(tenure, online=False), 20)
