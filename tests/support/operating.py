"""A store that a controller wrote beside a simulated plant, and its account."""

from datetime import timedelta

from milops_rt.control.controller import Controller
from milops_rt.savings.account_file import Account
from milops_rt.savings.bookkeeping import book, next_day
from milops_rt.simulation.imperfections import Imperfections
from milops_rt.simulation.plant import Plant
from milops_rt.site.binding import load_site
from milops_rt.store.database import Store
from tests.support.histories import START, NightPlanner, cascade_toml

FLAWS = Imperfections(demand_error=0.1, sensor_noise_m=0.005, seed=3)


def operate(folder, days, *settings, signals=None, flaws=FLAWS):
    """Returns the site, and the plant's true record of the whole days."""
    settings = [f"state.dir='{folder}'", "control.max_age_s=900", "horizon.hours=2", *settings]
    settings.append("control.learn=false")
    site = load_site(cascade_toml(folder, "final_level = 0.5"), settings)
    plant, end = Plant(site, START, flaws), START + timedelta(days=days)
    with Store(folder) as store:
        controller = Controller(site, NightPlanner(site), store=store)
        while plant.time <= end + timedelta(minutes=5):
            for reading in plant.readings():
                if signals is None or reading.signal in signals:
                    controller.observe(reading, plant.time)
            if controller.replan_reason(plant.time):
                plant.apply(controller.decide(plant.time).setpoints)
            if plant.time == end:
                record = plant.record()
            plant.advance_to(plant.next_event())
        controller.flush()
    return site, record


def booked(site, account=None):
    account, folder = account or Account(), site.config.state.dir
    while day := next_day(site, folder, account):
        account = book(site, folder, account, day)
    return account.days
