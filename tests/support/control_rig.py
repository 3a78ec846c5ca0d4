"""A controller with a clock to set, and planners that are quick or that fail on demand."""

from datetime import UTC, datetime, timedelta

import numpy as np

from milops_rt.control.controller import Controller
from milops_rt.planning.planner import Planner
from milops_rt.simulation.plant import Plant
from milops_rt.telemetry.orders import Override
from milops_rt.telemetry.readings import Reading

MIDNIGHT = datetime(2027, 1, 4, tzinfo=UTC)
SHORT = "horizon.hours=3"


class SteadyPlanner(Planner):
    """Runs the first free pump at one speed, which EPANET then checks. It takes a millisecond."""

    speed = 0.84
    failure = None
    """An exception for `plan` to raise."""
    during_plan = staticmethod(lambda: None)

    def plan(self, problem, previous=None, time_limit_s=None):
        self.asked = (problem, previous, time_limit_s)
        self.during_plan()
        if self.failure:
            raise self.failure
        commands = np.zeros(problem.forced.shape)
        commands[np.arange(len(commands)), (problem.forced != 0).argmax(axis=1)] = self.speed
        return self.verify(problem, commands)


class Rig:
    def __init__(self, site, planner=None, *, now=MIDNIGHT, store=None, forecaster=None):
        self.site, self.now, self.planner = site, now, planner or SteadyPlanner(site)
        self.controller = Controller(site, self.planner, forecaster, store)
        self.decisions = []
        self.plant = None

    def send(self, signal, subject, value, *, age_s=0, good=True):
        time = None if age_s is None else self.now.astimezone(UTC) - timedelta(seconds=age_s)
        return self.controller.observe(Reading(signal, subject, value, time, good), self.now)

    def level(self, value, **details):
        return self.send("level", "tank", value, **details)

    def order(self, action, pump=None, *, minutes=0, after_minutes=0):
        start = self.now + timedelta(minutes=after_minutes)
        override = Override(action, pump, start, start + timedelta(minutes=minutes))
        self.controller.order(override, self.now)

    def wait(self, **duration):
        self.now += timedelta(**duration)
        return self

    def due(self):
        return self.controller.replan_reason(self.now)

    def decide(self, start=None):
        self.decisions.append(self.controller.decide(self.now, start))
        return self.decisions[-1]

    def start(self, level=2.0):
        self.level(level)
        return self.decide()

    def run(self, hours, *, relay=lambda reading: reading):
        """In closed loop with a plant. `relay` may alter each reading, or drop it with None."""
        self.plant = plant = self.plant or Plant(self.site, self.now)
        end = self.now + timedelta(hours=hours)
        while self.now < end:
            for reading in filter(None, map(relay, plant.readings())):
                self.controller.observe(reading, self.now)
            if self.due():
                plant.apply(self.decide().setpoints)
            plant.advance_to(self.wait(minutes=5).now)

    @property
    def overview(self):
        return self.controller.overview(self.now)

    @property
    def alarms(self):
        return {(alarm.name, alarm.subject) for alarm in self.overview.alarms}


def speeds(decision):
    return {setpoint.subject: setpoint.speed for setpoint in decision.setpoints}
