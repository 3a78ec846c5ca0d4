"""The real daemon keeps each pump's past, even when it is killed."""

import signal

from tests.support.daemon import at

FREE_TO_DRAIN = "tanks.tank.final_level=0.5"
PAID_TO_PUMP = f"tariff.hourly={[-9] * 8 + [9] * 16}"


def order(scada, pump, action):
    """Holds for ten minutes. Returns once a decision has taken it in."""
    last = scada.wait("plan")["plan_id"]
    scada.send(f"pump/{pump}/override", {"action": action, "minutes": 10})
    plan_id = scada.wait("plan", lambda plan: plan["plan_id"] != last)["plan_id"]
    scada.wait(f"pump/{pump}/setpoint", on=action == "on", plan_id=plan_id)


def orders_in_turn(daemon, scada, level, *actions):
    """A minute apart, since a pump's past is kept to the second."""
    for minute, action in enumerate(actions, 11):
        order(scada, "P1", action)
        daemon.set_clock(at(f"06:{minute}"))
        scada.send("tank/tank/level", level)


def kill(daemon, scada):
    daemon.stop(signal.SIGKILL)
    scada.wait("status", online=False)


def running_from(scada, moment, pump):
    """Whether the pump runs, in each step of the first plan from `moment`."""
    plan = scada.wait("plan", lambda plan: plan["steps"][0]["start"] >= moment)
    assert scada.wait("status", ready=True)["overrides"] == []
    return [step["pumps"][pump]["on"] for step in plan["steps"]]


def test_the_least_run_time_holds(broker, scada, start_daemon):
    settings = ("pumps.P1.min_run_minutes=100", FREE_TO_DRAIN)
    daemon = start_daemon(broker, *settings)
    scada.first_plan(level=2.0)
    orders_in_turn(daemon, scada, 2.0, "off", "on")
    kill(daemon, scada)

    start_daemon(broker, *settings, f"tariff.hourly={[9] * 8 + [0.01] * 16}", at=at("06:25"))
    assert running_from(scada, at("06:25"), "P1")[:2] == [True, True]


def test_the_least_rest_holds(broker, scada, start_daemon):
    settings = ("pumps.P1.min_rest_minutes=100", FREE_TO_DRAIN)
    daemon = start_daemon(broker, *settings)
    scada.first_plan(level=1.0)
    orders_in_turn(daemon, scada, 1.0, "on", "off")
    kill(daemon, scada)

    start_daemon(broker, *settings, PAID_TO_PUMP, at=at("06:25"))
    assert running_from(scada, at("06:25"), "P1")[:2] == [False, False]
    assert running_from(scada, at("06:25"), "P2")[:2] == [True, True]


def test_the_starts_limit_holds(broker, scada, start_daemon):
    settings = ("pumps.P1.max_starts_per_day=1", FREE_TO_DRAIN)
    daemon = start_daemon(broker, *settings)
    scada.first_plan(level=1.0)
    orders_in_turn(daemon, scada, 1.0, "off", "on", "off")
    kill(daemon, scada)

    start_daemon(broker, *settings, PAID_TO_PUMP, at=at("06:25"))
    assert not any(running_from(scada, at("06:25"), "P1"))
    assert running_from(scada, at("06:25"), "P2")[0]


def test_of_equal_pumps_the_one_that_has_run_least_starts(broker, scada, start_daemon):
    daemon = start_daemon(broker)
    scada.first_plan(level=2.5)
    order(scada, "P2", "off")
    order(scada, "P1", "on")
    daemon.set_clock(at("06:17"))
    scada.send("tank/tank/level", 2.5)
    order(scada, "P1", "off")
    kill(daemon, scada)

    start_daemon(broker, at=at("06:30"))
    first, second = (running_from(scada, at("06:30"), pump) for pump in ("P1", "P2"))
    assert sum(second) > sum(first)
