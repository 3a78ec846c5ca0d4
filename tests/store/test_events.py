from datetime import timedelta

from milops_rt.store.events import EVENTS_NAME, Event, EventLog
from tests.support.control_rig import MIDNIGHT


def test_events_outlast_a_restart_until_their_retention_ends(tmp_path):
    log = EventLog(tmp_path, retention_days=2)
    events = [
        Event(MIDNIGHT + timedelta(days=n), "order", f"day {n}", "ana", "é") for n in range(4)
    ]
    for event in events:
        log.add(event)
        log.flush()
    assert EventLog(tmp_path).read() == events[1:] == list(EventLog(tmp_path).recent)
    assert log.read(2) == events[2:]


def test_a_damaged_file_is_left_alone_and_nothing_new_is_lost(tmp_path):
    (path := tmp_path / EVENTS_NAME).write_text("not a database, and long enough to tell" * 9)
    log, event = EventLog(tmp_path), Event(MIDNIGHT, "control", "released")
    log.add(event)
    log.flush()
    assert "cannot be used" in log.failure and path.read_text().startswith("not a database")
    path.unlink()
    log.flush()
    assert log.failure is None and EventLog(tmp_path).read() == [event]
