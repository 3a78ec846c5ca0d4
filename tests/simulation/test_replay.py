import json
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

from milops_rt.control.controller import Controller
from milops_rt.errors import InputError, SolverError
from milops_rt.forecasting.demand.recorded import load_demand
from milops_rt.reporting.replay_json import replay_json
from milops_rt.simulation.imperfections import Imperfections, Outage
from milops_rt.simulation.plant import Plant
from milops_rt.simulation.replay import replay
from milops_rt.simulation.stored import open_stored
from milops_rt.store.database import Store
from tests.support.replaying import HOUR, QuickPlanner

MONDAY = datetime(2022, 10, 24, tzinfo=UTC)


def quick(site, days, **options):
    return replay(site, days, planner=options.pop("planner", None) or QuickPlanner(site), **options)


def write_series(path, header, value):
    """Hourly, from three days before MONDAY; `value` takes the hours since MONDAY."""
    rows = (f"{(MONDAY + n * HOUR).isoformat()},{value(n)}\n" for n in range(-72, 96))
    path.write_text(f"time,{header}\n" + "".join(rows))
    return path


def test_a_sliding_horizon_saves_without_draining_or_ratcheting_the_tank(two_pumps):
    site = two_pumps("horizon.hours=12", "solver.time_limit_s=20")
    result = replay(site, 2)
    assert not result.record.breaches
    assert result.states == {"optimised": len(result.cycles)}
    first_m, second_m = result.record.levels_m[[23, 47], 0]
    assert second_m == pytest.approx(first_m, abs=0.2)
    assert result.saving.fraction > 0.1


class TestTheFuture:
    """Two worlds part on Monday at 06:00 for demand, and on Tuesday for prices."""

    @pytest.fixture
    def problems(self, two_pumps, tmp_path):
        def run(later_demand=40, later_price=100, days=0.625, **options):
            demand = write_series(
                tmp_path / "demand.csv", "total (L/s)", lambda n: later_demand if n >= 6 else 40
            )
            prices = write_series(
                tmp_path / "prices.csv", "EUR/MWh", lambda n: (later_price if n >= 24 else 100) + n
            )
            site = two_pumps(f"tariff.file='{prices}'", f"demand.history='{demand}'")
            planner = QuickPlanner(site)
            recorded = load_demand(site, demand)
            quick(site, days, start=MONDAY, demand=recorded, planner=planner, **options)
            return planner.problems

        return run

    def first_difference(self, ones, others):
        for one, other in zip(ones, others, strict=False):
            fields = ("prices_per_kwh", "demand_factors", "margins_m")
            same = all(np.array_equal(getattr(one, f), getattr(other, f)) for f in fields)
            if not (same and np.array_equal(one.state.levels_m, other.state.levels_m)):
                return min(one.steps[0].start, other.steps[0].start)
        return None

    def test_demand_is_unknown_until_it_has_been_measured(self, problems):
        parted = self.first_difference(problems(days=0.34), problems(later_demand=50, days=0.34))
        assert MONDAY + 6 * HOUR < parted <= MONDAY + 7 * HOUR

    def test_prices_are_unknown_until_they_are_published(self, problems):
        assert self.first_difference(problems(), problems(later_price=300)) == MONDAY + 13 * HOUR

    @pytest.mark.parametrize("change", [{"later_demand": 50}, {"later_price": 300}])
    def test_perfect_forecasts_do_see_it(self, problems, change):
        options = {"days": 0.125, "perfect_forecasts": True}
        assert self.first_difference(problems(**options), problems(**options, **change)) <= (
            MONDAY + HOUR
        )

    def test_an_outage_is_unknown_until_it_begins(self, problems):
        flaws = Imperfections(outages=(Outage("P1", MONDAY + 1.5 * HOUR, MONDAY + 5 * HOUR),))
        seen = problems(days=0.125, imperfections=flaws)
        barred = [p.steps[0].start for p in seen if p.forced is not None and (p.forced == 0).any()]
        assert barred[0] == MONDAY + 1.5 * HOUR


def test_an_advisory_configuration_still_commands_the_plant(two_pumps):
    advisory, control = (
        quick(two_pumps(f"control.mode={m}"), 0.125) for m in ("advisory", "control")
    )
    assert advisory.record.cost == control.record.cost != control.baseline.cost


def test_a_day_across_a_clock_change_has_25_steps(two_pumps):
    site = two_pumps("site.timezone=Europe/Paris", "horizon.hours=4")
    found = replay_json(site, quick(site, 1, start=datetime(2022, 10, 30)))
    starts = [step["start"][11:] for step in found["steps"]]
    assert (len(starts), starts[2:4]) == (25, ["02:00:00+02:00", "02:00:00+01:00"])
    assert [day["cost"] for day in found["days"]] == [found["cost"]]
    assert sum(step["cost"] for step in found["steps"]) == pytest.approx(found["cost"], abs=1e-3)


def test_the_baseline_meets_the_same_demand_and_prices(two_pumps):
    result = quick(two_pumps(), 0.25, imperfections=Imperfections(demand_error=0.2, seed=3))
    assert result.baseline.demand_m3 == pytest.approx(result.record.demand_m3)
    assert result.baseline.prices_per_kwh == pytest.approx(result.record.prices_per_kwh)
    assert result.record.demand_m3 != pytest.approx(quick(two_pumps(), 0.25).record.demand_m3)


def test_a_period_outside_the_records_is_refused(two_pumps, tmp_path):
    site = two_pumps(f"tariff.file='{write_series(tmp_path / 'p.csv', 'EUR/MWh', abs)}'")
    with pytest.raises(InputError, match=r"prices only from 2022-10-21.*--start and --days"):
        quick(site, 5, start=MONDAY)
    assert quick(site, 0.05).record.starts[0] == MONDAY - timedelta(days=3)


def test_a_solver_that_cannot_start_is_an_error_and_not_a_year_of_fallback(two_pumps):
    class Unlicensed(QuickPlanner):
        def plan(self, *_):
            raise SolverError("no licence")

    with pytest.raises(SolverError, match="no licence"):
        replay(two_pumps(), 1, planner=Unlicensed(two_pumps()))


class TestResuming:
    FLAWS = Imperfections(demand_error=0.1, sensor_noise_m=0.01, seed=5)

    def test_an_interrupted_replay_ends_as_an_unbroken_one(self, two_pumps, tmp_path):
        site, path, shares = two_pumps(), tmp_path / "progress.json", []

        def interrupt(run, share):
            if run == "controller" and share > 0.6:
                raise KeyboardInterrupt

        options = {"imperfections": self.FLAWS, "resume": path}
        quick(site, 0.25, **options)
        with pytest.raises(KeyboardInterrupt):
            quick(site, 0.5, **options, progress=interrupt)
        resumed = quick(site, 0.5, **options, progress=lambda *told: shares.append(told))
        whole = quick(site, 0.5, imperfections=self.FLAWS)
        assert min(share for run, share in shares if run == "controller") > 0.5
        assert resumed.record.levels_m == pytest.approx(whole.record.levels_m, abs=1e-4)
        assert resumed.record.cost == pytest.approx(whole.record.cost, rel=1e-5)
        assert [c.time for c in resumed.cycles] == [c.time for c in whole.cycles]

    def test_another_study_is_refused_and_its_file_kept(self, two_pumps, tmp_path):
        path = tmp_path / "progress.json"
        quick(two_pumps(), 0.1, resume=path)
        saved = path.read_text()
        for site, days, flaws, complaint in [
            (two_pumps(), 0.1, self.FLAWS, "another"),
            (two_pumps("tanks.tank.min_level=1"), 0.1, None, "another"),
            (two_pumps(), 0.05, None, "further than --days"),
        ]:
            with pytest.raises(InputError, match=complaint):
                quick(site, days, imperfections=flaws, resume=path)
        assert path.read_text() == saved

    @pytest.mark.parametrize(
        "text", ["my notes", "[]", "{}", json.dumps({"format": "milops-rt replay", "version": 2})]
    )
    def test_any_other_file_is_refused_and_kept(self, two_pumps, tmp_path, text):
        (path := tmp_path / "progress.json").write_text(text)
        with pytest.raises(InputError, match="cannot resume"):
            quick(two_pumps(), 0.05, resume=path)
        assert path.read_text() == text


def test_the_daemons_store_gives_levels_demand_and_prices(two_pumps, tmp_path):
    site = two_pumps(f"state.dir='{tmp_path}'", "tariff.from_mqtt=true", "horizon.hours=4")
    plant = Plant(site, MONDAY, Imperfections(demand_error=0.3, seed=1), levels_m=np.array([1.7]))
    prices = [0.1, -0.2, 0.3, 0.4, 0.1, 0.1, 0.1, 0.1]
    with Store(tmp_path) as store:
        controller = Controller(site, QuickPlanner(site), store=store)
        message = {"start": MONDAY.isoformat(), "step_minutes": 60, "unit": "kWh", "prices": prices}
        controller.receive_prices(json.dumps(message), MONDAY)
        while plant.time <= MONDAY + 3 * HOUR:
            for reading in plant.readings():
                controller.observe(reading, plant.time)
            if controller.replan_reason(plant.time):
                plant.apply(controller.decide(plant.time).setpoints)
            plant.advance_to(plant.next_event())
        with open_stored(site) as stored:
            start = stored.default_start()
            options = {"start": start, "demand": stored.demand, "levels_m": stored.levels_at(start)}
            record = quick(stored.site, 0.125, **options).record
            with pytest.raises(InputError, match="no level of tank tank"):
                stored.levels_at(MONDAY - HOUR)
    assert (start, record.initial_levels_m.tolist()) == (MONDAY, [1.7])
    assert record.demand_m3 == pytest.approx(plant.record().demand_m3[:3], rel=1e-3)
    assert record.prices_per_kwh[:, 0] == pytest.approx(prices[:3])
