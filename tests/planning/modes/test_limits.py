import itertools

import numpy as np

from milops_rt.control.single_day import single_day_problem
from milops_rt.network.outcome import State
from milops_rt.planning.modes.roster import Rosters
from milops_rt.planning.planner import Planner
from milops_rt.site.problem import PumpHistory
from tests.support.networks import BOOSTER_CONTROLS, CASCADE, changed

ZIGZAG = f"tariff.hourly={[0.1, 0.2] * 12}"


def kinds(plan):
    return {(breach.kind, breach.subject) for breach in plan.breaches}


def test_bands_and_final_levels_hold_at_every_hydraulic_step(cascade, planned):
    plan = planned(
        cascade('tanks."*".min_level=1.5', 'tanks."*".max_level=3.2', "tanks.low.final_level=2.8")
    )
    assert plan.status == "verified"
    assert (
        plan.outcome.lowest_levels_m.min() > 1.498 and plan.outcome.highest_levels_m.max() < 3.202
    )
    assert plan.outcome.levels_m[-1, 0] > 2.798


def test_a_pressure_floor_keeps_the_tank_behind_it_up(cascade, planned):
    free, floored = planned(cascade()), planned(cascade("pressure.nodes.high_town=31.5"))
    assert free.outcome.lowest_pressures_m[:, 1].min() < 31.4
    assert floored.status == "verified" and floored.outcome.lowest_pressures_m[:, 1].min() > 31.49


def test_starts_are_counted_as_if_the_day_repeats(cascade, planned):
    plan = planned(cascade(ZIGZAG, 'pumps."*".max_starts_per_day=2'))
    on = plan.commands > 0
    assert plan.status == "verified" and (on & ~np.roll(on, 1, axis=0)).sum(axis=0).max() == 2


def test_starts_already_made_count_until_they_are_a_day_old(cascade, planned):
    past = {
        "booster": PumpHistory(on=False, unchanged_for_s=3600, starts_ago_s=(19 * 3600, 20 * 3600))
    }
    plan = planned(cascade("pumps.booster.max_starts_per_day=2"), histories=past)
    assert plan.status == "verified" and not plan.commands[:4, 1].any()


def test_run_and_rest_times_hold(cascade, planned):
    site = cascade(ZIGZAG, "pumps.lift.min_run_minutes=180", "pumps.lift.min_rest_minutes=120")
    plan = planned(site, histories={})
    spells = [(on, len(list(steps))) for on, steps in itertools.groupby(plan.commands[:, 0] > 0)]
    assert plan.status == "verified" and len(spells) > 3
    assert all(hours >= (3 if on else 2) for on, hours in spells[1:-1])


def test_a_roster_allows_no_short_spell_across_the_end_of_a_day_that_repeats(cascade):
    limits = "pumps.lift.min_run_minutes=180", "pumps.lift.min_rest_minutes=120"
    site = cascade("horizon.hours=8", *limits)
    planner = Planner(site)
    search = planner._search(single_day_problem(site)[0], None)
    (roster,) = Rosters(search, planner._modes.layout).limited.values()
    allowed = [on for on in itertools.product((0, 1), repeat=8) if roster.assign(list(on))[1]]
    assert (1, 1, 1, 0, 0, 1, 1, 1) in allowed
    for on in allowed:
        spells = [(state, len(list(steps))) for state, steps in itertools.groupby(on * 3)]
        assert all(hours >= (3 if state else 2) for state, hours in spells[1:-1]), on


def test_what_is_forced_is_obeyed_and_worked_around(two_pumps, planned):
    forced = np.full((24, 2), np.nan)
    forced[:6, 0], forced[16, 1] = 0, 1
    plan = planned(two_pumps(), forced=forced)
    assert plan.status == "verified"
    assert not plan.commands[:6, 0].any() and plan.commands[16, 1] > 0


def test_of_equal_pumps_the_one_that_has_run_least_starts(two_pumps, planned):
    past = {"P1": PumpHistory(running_s=1e6), "P2": PumpHistory()}
    hours = (planned(two_pumps(), histories=past).commands > 0).sum(axis=0)
    assert hours[1] > hours[0]


def test_a_margin_is_kept_where_it_can_be(two_pumps, planned):
    plan = planned(two_pumps(), margins_m=np.full((24, 1), 0.4))
    assert plan.outcome.levels_m.min() > 0.89 and plan.outcome.levels_m.max() < 3.11


def test_a_reserve_narrows_the_band_from_below_alone(two_pumps, planned):
    plan = planned(two_pumps(), reserves_m=np.array([0.4]))
    assert plan.outcome.levels_m.min() > 0.89 and plan.outcome.levels_m.max() > 3.3


def test_a_tank_that_may_fill_stands_full_without_a_breach(site_from_text, planned):
    gravity = changed(
        CASCADE,
        (" well 5", " well 5\n spring 70"),
        ("[PUMPS]", " spring_main spring high 2000 120 120\n[PUMPS]"),
    )
    assert ("full", "high") in kinds(planned(site_from_text(gravity)))
    plan = planned(site_from_text(gravity, "tanks.high.may_fill=true"))
    assert plan.status == "verified" and plan.outcome.highest_levels_m[:, 1].max() > 3.9999


def test_an_impossible_final_level_gives_way_before_the_band(cascade, planned):
    plan = planned(
        cascade("horizon.hours=3", "tanks.low.final_level=4.9", "tanks.high.min_level=1.9")
    )
    assert kinds(plan) <= {("final", "low"), ("final", "high")} and ("final", "low") in kinds(plan)
    assert plan.commands[:, 0].all() and plan.outcome.lowest_levels_m[:, 1].min() > 1.898


def test_a_day_that_runs_dry_pumps_all_it_can_and_says_so(cascade, planned):
    plan = planned(cascade(), demand_factors=np.full((24, 1), 4.0))
    assert plan.status == "breaches_limits" and plan.breaches[0].kind in ("supply", "empty")
    assert plan.commands[:, 0].all()


def test_a_level_below_the_band_is_recovered_from_at_once(two_pumps, planned):
    plan = planned(two_pumps(), state=State(np.array([0.1])))
    assert plan.outcome.levels_m.min() > 0.498


def test_a_zone_without_a_tank_is_never_cut_off(site_from_text, planned):
    direct = changed(
        CASCADE,
        (" high 60 2 0 4 9 0\n", ""),
        ("[RESERVOIRS]", " high 30 0\n[RESERVOIRS]"),
        (BOOSTER_CONTROLS, ""),
    )
    plan = planned(site_from_text(direct))
    assert plan.status == "verified" and plan.commands[:, 1].all()
