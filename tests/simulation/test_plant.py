import json
from datetime import timedelta

import numpy as np
import pytest

from milops_rt.network.outcome import Period
from milops_rt.network.simulator import Simulator
from milops_rt.simulation.imperfections import Imperfections, Outage
from milops_rt.simulation.plant import Plant, finer_step_s
from milops_rt.simulation.replay import baseline_name, run_baseline
from milops_rt.site.binding import load_site
from milops_rt.site.ledger import Ledger
from tests.support.networks import CASCADE, changed
from tests.support.replaying import HOUR, plan_of, setpoint, town


@pytest.fixture(scope="module")
def site(two_pumps):
    return two_pumps("horizon.hours=4")


@pytest.fixture(scope="module")
def net3(net3_toml):
    return load_site(net3_toml)


@pytest.fixture
def zero(site):
    return site.clock.time_zero


def held(site, hours, speeds=(0.8, 0), imperfections=None, **options):
    zero = site.clock.time_zero
    plant = Plant(site, zero, imperfections or Imperfections(), **options)
    plant.apply(setpoint(p, s, zero, hours) for p, s in zip(site.commanded, speeds, strict=True))
    plant.advance_to(zero + hours * HOUR)
    return plant


def values(plant, signal):
    return {r.subject: r.value for r in plant.readings() if r.signal == signal}


def test_at_the_models_step_it_does_what_the_plan_says(site):
    plan, record = plan_of(site, [[0.8, 0]] * 4), held(site, 4, hydraulic_step_s=3600).record()
    assert record.cost == pytest.approx(plan.cost, rel=1e-5)
    assert record.levels_m == pytest.approx(plan.outcome.levels_m, abs=1e-4)
    assert record.commands.tolist() == plan.commands.tolist()


def test_by_default_its_step_is_finer_than_the_models(site, net3):
    assert (finer_step_s(site), finer_step_s(net3)) == (300, 150)
    error_m = held(site, 4).levels_m[0] - plan_of(site, [[0.8, 0]] * 4).outcome.levels_m[-1, 0]
    assert 1e-3 < abs(error_m) < 0.1


def test_an_expired_setpoint_returns_a_pump_to_the_files_controls(net3):
    zero = net3.clock.time_zero
    plant = Plant(net3, zero)
    plant.apply([setpoint("10", 0, zero, hours=2.25)])  # the file starts it at 01:00
    plant.advance_to(zero + 2 * HOUR)
    assert plant.commanded == ("10",)
    plant.advance_to(zero + 3 * HOUR)
    assert plant.commanded == ()
    assert plant.record().running_s[:, 0].tolist() == [0, 0, 2700]


def test_without_controls_an_expired_setpoint_leaves_level_rules(site, zero):
    plant = held(site, 2, speeds=(0, 0))
    plant.advance_to(zero + 24 * HOUR)
    record = plant.record()
    assert record.running_s[:2].sum() == 0 < record.running_s[2:].sum()
    assert not record.breaches


def test_an_early_setpoint_waits_and_a_replaced_one_never_returns(site, zero):
    plant = Plant(site, zero)
    plant.apply([setpoint("P1", 0.8, zero, hours=9), setpoint("P1", 1.1, zero + HOUR)])
    plant.advance_to(zero + 2 * HOUR)
    assert plant.record().commands[:, 0].tolist() == [0.8, 1.1]
    assert plant.commanded == ()


def test_readings_balance_with_the_tank(site):
    plant = held(site, 1)
    before_m = plant.levels_m[0]
    plant.apply([setpoint("P1", 0.9, plant.time), setpoint("P2", 0, plant.time)])
    plant.advance_to(plant.time + timedelta(minutes=5))
    net_m3s = values(plant, "pump_flow")["P1"] - values(plant, "demand")["total"]
    rise_m = values(plant, "level")["tank"] - before_m
    assert rise_m * site.network.tanks[0].mean_area_m2 == pytest.approx(net_m3s * 300, rel=1e-3)
    assert values(plant, "pump_status") == {"P1": 1, "P2": 0}
    assert all(reading.time <= plant.time for reading in plant.readings())


def test_zones_report_their_own_demand(site_from_text):
    site = site_from_text(town(["a", "b"], ["s", "t"]), "demand.zones.west.junctions=['j0']")
    demands = values(held(site, 1, speeds=(1, 1)), "demand")
    assert demands == pytest.approx({"west": 0.6 * 0.008, "total": 0.6 * 0.017}, rel=1e-3)


def test_breaches_are_named_once_with_their_first_time_and_worst_value(site, zero):
    breaches = {b.kind: b for b in held(site, 12, speeds=(0, 0)).record().breaches}
    assert {"low", "empty"} <= breaches.keys()
    assert zero + 3 * HOUR < breaches["low"].time < breaches["empty"].time
    assert breaches["low"].value == pytest.approx(0, abs=0.01)


def test_starts_count_over_any_24_hours(two_pumps, zero):
    plant = Plant(two_pumps("pumps.P1.max_starts_per_day=1"), zero + 22 * HOUR)
    plant.apply(setpoint("P1", 0.8 * (n % 2), plant.time + n * HOUR) for n in range(4))
    plant.advance_to(zero + 26 * HOUR)
    found = [(b.subject, b.time) for b in plant.record().breaches if b.kind == "starts"]
    assert found == [("P1", zero + 25 * HOUR)]


def test_an_outage_stops_a_pump_whatever_its_setpoint(site, zero):
    flaws = Imperfections(outages=(Outage("P1", zero + 0.4 * HOUR, zero + 1.5 * HOUR),))
    assert values(held(site, 1, imperfections=flaws), "pump_available") == {"P1": 0, "P2": 1}
    assert held(site, 3, imperfections=flaws).record().running_s[:, 0].tolist() == [
        1440,
        1800,
        3600,
    ]


@pytest.mark.parametrize("curve", ["HEAD curve", "POWER 8"])
def test_a_worn_pump_needs_more_energy_for_each_cubic_metre(site_from_text, curve):
    site = site_from_text(town(["p"], ["t"]).replace("HEAD curve", curve))
    new, worn = (held(site, 2, [1], Imperfections(pump_wear=w)).record() for w in (0, 0.1))
    assert 0.8 < worn.pumped_m3.sum() / new.pumped_m3.sum() < 0.96
    intensities = [run.energy_kwh.sum() / run.pumped_m3.sum() for run in (new, worn)]
    assert 1.04 < intensities[1] / intensities[0] < 1.12


def test_errors_follow_the_seed_and_not_how_the_plant_is_driven(site, zero):
    def levels(seed, stride):
        plant = Plant(site, zero, Imperfections(0.2, 0.05, 0.05, 30, seed=seed))
        for n in range(stride, 7, stride):
            plant.advance_to(zero + n * HOUR)
            plant.readings()
        return plant.levels_m[0], values(plant, "level")["tank"]

    assert levels(1, 1) == levels(1, 3) != levels(2, 1)
    assert len(set(levels(1, 6))) == 2


def test_errors_have_the_size_that_was_asked_for(zero):
    flaws = Imperfections(demand_error=0.1, sensor_noise_m=0.02, outages_per_week=2)
    hours = [zero + n * HOUR for n in range(3000)]
    factors = np.array([flaws.demand_factors(hour, 1)[0] for hour in hours])
    assert (factors.mean(), factors.std()) == pytest.approx((1, 0.1), abs=0.015)
    assert np.corrcoef(factors[1:], factors[:-1])[0, 1] > 0.6
    assert np.std([flaws.level_errors_m(hour, 1) for hour in hours]) == pytest.approx(0.02, rel=0.1)
    days = (zero + timedelta(days=n) for n in range(700))
    assert 160 < len({outage for day in days for outage in flaws.outages_near(day, ["P1"])}) < 240


def test_a_restored_plant_goes_on_as_the_first_does(net3):
    zero = net3.clock.time_zero
    first, second = Plant(net3, zero), Plant(net3, zero)
    first.apply([setpoint("10", 0, zero + 7 * HOUR)])
    first.advance_to(zero + 6.5 * HOUR)
    second.restore_state(json.loads(json.dumps(first.export_state())))
    for plant in (first, second):
        plant.advance_to(zero + 12 * HOUR)
    assert second.record().levels_m == pytest.approx(first.record().levels_m, abs=1e-3)
    assert second.record().pump_starts.tolist() == first.record().pump_starts.tolist()


def test_the_baseline_is_the_files_own_operation(net3, site):
    zero = net3.clock.time_zero
    record = run_baseline(net3, zero, zero + 24 * HOUR)
    released = np.full((1, len(net3.commanded)), np.nan)
    own = Simulator(net3.network, net3.setup).run([Period(0, 86400)], released, net3.initial_state)
    assert record.energy_kwh.sum(axis=0) == pytest.approx(own.energy_kwh[0], rel=0.005)
    assert (baseline_name(net3), baseline_name(site)) == ("the file's own controls", "level rules")


def test_a_speed_pattern_is_a_control_unless_it_is_all_zeros(site_from_text):
    text = town(["p"], ["t"]).replace("HEAD curve", "HEAD curve PATTERN run") + "[PATTERNS]\nrun "
    assert baseline_name(site_from_text(text + "0 1")) == "the file's own controls"
    assert baseline_name(site_from_text(text + "0 0")) == "level rules"


def test_the_peak_charge_is_part_of_the_cost(two_pumps):
    record = held(two_pumps("tariff.peak_price_per_kw=2"), 3).record()
    assert record.cost - record.costs.sum() == pytest.approx(2 * record.energy_kwh.sum(1).max())


def restarted_pumps(site_from_text, trials):
    """Both pumps start after a rest, which EPANET cannot solve in a few trials."""
    site = site_from_text(changed(CASCADE, (" Headloss", f" Trials {trials}\n Headloss")))
    zero, plant = site.clock.time_zero, Plant(site, site.clock.time_zero)
    for hour, speed in enumerate((0, 1)):
        plant.apply(setpoint(pump, speed, zero + hour * HOUR) for pump in site.commanded)
    plant.advance_to(zero + 2 * HOUR)
    periods, commands = [Period(0, 3600), Period(3600, 3600)], np.array([[0.0, 0], [1, 1]])
    plain = Simulator(site.network, site.setup).run(periods, commands, site.initial_state)
    return plant.record(), plain


def test_where_epanet_runs_out_of_trials_the_plant_solves_on(site_from_text):
    (record, plain), (usual, _) = (restarted_pumps(site_from_text, n) for n in (5, 200))
    assert plain.unbalanced[1] and plain.energy_kwh.sum() > 100 * usual.energy_kwh.sum()
    assert record.cost == pytest.approx(usual.cost, rel=1e-3) and not record.breaches
    assert record.levels_m == pytest.approx(usual.levels_m, abs=1e-3)


def test_a_step_that_never_converges_is_a_breach_and_is_not_booked(site_from_text, monkeypatch):
    usual, _ = restarted_pumps(site_from_text, 200)
    monkeypatch.setattr("milops_rt.network.simulator._TRIALS_TO_CONVERGE", 1)
    record, plain = restarted_pumps(site_from_text, 1)
    assert plain.unbalanced.tolist() == [False, True]
    assert Ledger.of([], plain, np.ones((2, 2))).energy_cost == 0
    assert [breach.kind for breach in record.breaches] == ["hydraulics"]
    solved = 1 - record.broken_s["hydraulics", ""] / 3600
    assert solved < 1 and record.cost == pytest.approx(solved * usual.cost, rel=0.02)
    assert record.levels_m == pytest.approx(usual.levels_m, abs=0.5)


def test_a_run_pays_its_windows_charges_and_its_share_of_a_tier(two_pumps):
    charges = """tariff.demand_charges=[{name='now', price_per_kw=2, windows=[{end='01:00'}]},
        {name='later', price_per_kw=5, windows=[{start='12:00'}]}]"""
    tier = "tariff.energy_tiers=[{above_kwh=744, extra_per_kwh=0.1}]"
    record = held(two_pumps(charges, tier, "tariff.metering_minutes=60"), 3).record()
    first_kw, energy_kwh = record.energy_kwh[0].sum(), record.energy_kwh.sum()
    assert record.demand_costs == pytest.approx({"site/now": 2 * first_kw, "site/later": 0})
    assert record.rule_charges == pytest.approx(0.1 * (energy_kwh - 3))
