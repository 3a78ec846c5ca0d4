"""No sequence of readings, orders, failures and clock steps yields an unsafe setpoint."""

import json
from contextlib import suppress
from datetime import timedelta

import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from milops_rt.errors import InputError, SolverError
from tests.support.control_rig import SHORT, Rig, SteadyPlanner

PUMPS = st.sampled_from(["P1", "P2"])
AGES = st.sampled_from([0, 0, 0, 0, 5, 900, 10**6, -30, -(10**5), None])
SECONDS = st.sampled_from([0.4, 5, 70, 600, 3500, 3599.5, 3600, 20_000, -45, -4000])
EVENTS = st.one_of(
    st.tuples(st.just("read"), st.just("level"), st.just("tank"), st.floats(-0.5, 4.5), AGES),
    st.tuples(
        st.just("read"),
        st.sampled_from(["level", "demand", "pump_flow", "pump_status"]),
        st.sampled_from(["tank", "total", "P1", ""]),
        st.floats() | st.floats(0, 0.5),
        AGES,
    ),
    st.tuples(
        st.just("read"),
        st.sampled_from(["pump_status", "pump_available"]),
        PUMPS,
        st.sampled_from([0, 1]),
        AGES,
    ),
    st.tuples(
        st.just("order"),
        st.sampled_from(["on", "off", "unavailable", "auto", "pause", "resume"]),
        PUMPS,
        st.sampled_from([0.2, 10, 200]),
        st.sampled_from([0, 0, 30, -20]),
    ),
    st.tuples(st.just("wait"), SECONDS),
    st.tuples(st.sampled_from(["fail", "mend", "restart", "decide", "ahead"])),
)


class Trial:
    """Keeps its own account of which pumps are out, apart from the controller's."""

    def __init__(self, site, planner):
        planner.failure = None
        self.rig, self.unavailable, self.windows = Rig(site, planner), set(), {}

    def read(self, signal, subject, value, age_s):
        rejection = self.rig.send(signal, subject, value, age_s=age_s)
        if signal == "pump_available" and not rejection:
            (self.unavailable.discard if value else self.unavailable.add)(subject)

    def order(self, action, pump, minutes, after_minutes):
        start = self.rig.now + timedelta(minutes=after_minutes)
        with suppress(InputError):
            self.rig.order(action, pump, minutes=minutes, after_minutes=after_minutes)
            if action in ("on", "auto"):
                self.windows.pop(pump, None)
            elif action in ("off", "unavailable"):
                self.windows[pump] = (start, start + timedelta(minutes=minutes))

    def wait(self, seconds):
        self.windows = {pump: w for pump, w in self.windows.items() if w[1] > self.rig.now}
        self.rig.wait(seconds=seconds)

    def fail(self):
        self.rig.planner.failure = SolverError("injected")

    def mend(self):
        self.rig.planner.failure = None

    def restart(self):
        old = self.rig
        self.rig = Rig(old.site, old.planner, now=old.now)
        state = json.dumps(old.controller.export_state(), allow_nan=False)
        self.rig.controller.restore_state(json.loads(state))

    def ahead(self):
        self.decide(self.rig.site.step_start(self.rig.now) + timedelta(hours=1))

    def decide(self, start=None):
        decision, now = self.rig.decide(start), self.rig.now
        commands = decision.state not in ("starting", "blind", "paused")
        assert len(decision.setpoints) == 2 * commands
        for setpoint in decision.setpoints:
            assert 0.7 <= setpoint.speed <= 1.2 if setpoint.on else setpoint.speed == 0
            assert setpoint.valid_from < setpoint.valid_until
            assert timedelta(seconds=59) <= setpoint.valid_until - now <= timedelta(hours=2)
            if setpoint.on:
                assert setpoint.subject not in self.unavailable
                out_from, out_until = self.windows.get(setpoint.subject, (now, now))
                assert min(out_until, setpoint.valid_until) <= max(
                    out_from, setpoint.valid_from, now
                )


@pytest.fixture(scope="module")
def planner(two_pumps):
    return SteadyPlanner(two_pumps(SHORT, "pumps.P2.min_run_minutes=90"))


@settings(phases=[Phase.generate])
@given(level_m=st.floats(0, 4), events=st.lists(EVENTS, min_size=10, max_size=40))
def test_no_sequence_yields_an_unsafe_setpoint_or_an_endless_run_of_plans(planner, level_m, events):
    trial = Trial(planner.site, planner)
    for name, *arguments in [("read", "level", "tank", level_m, 0), *events]:
        getattr(trial, name)(*arguments)
        if trial.rig.due():
            trial.decide()
            assert trial.rig.due() is None
        assert trial.rig.overview.reason
