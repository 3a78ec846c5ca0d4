import numpy as np
import pytest

from milops_rt.planning.closed_loop import LiveTerms
from milops_rt.planning.planner import Planner
from milops_rt.planning.search import Search
from milops_rt.planning.simulators import Simulators


def terms(site, problem, last=None):
    return LiveTerms.of(site, Simulators(site), problem, last)


def test_a_ripple_in_the_price_is_not_worth_a_start(in_closed_loop):
    def starts(minutes):
        ripple = f"tariff.hourly={[0.1, 0.103] * 12}"
        site, problem = in_closed_loop(ripple, f"control.start_cost_minutes={minutes}")
        return (np.diff(Planner(site).plan(problem).commands, axis=0, prepend=0) > 0).sum()

    assert starts(6) <= 4 < starts(0)


def test_each_start_past_the_second_in_a_day_triples_the_price(in_closed_loop):
    none, two, four = (terms(*in_closed_loop(starts=n)).start_prices for n in (0, 2, 4))
    assert none.min() > 0 and two == pytest.approx(none) and four == pytest.approx(9 * none)


def test_a_pump_with_a_start_cost_of_its_own_pays_only_that(in_closed_loop):
    works, booster = terms(*in_closed_loop("pumps.works.start_cost=2")).start_prices
    assert works == 0 < booster


def test_only_a_change_to_the_next_two_hours_has_a_price(in_closed_loop):
    last = np.zeros((24, 2))
    site, problem = in_closed_loop()
    search, soon, later = Search(site, Simulators(site), problem, 60), last.copy(), last.copy()
    search.weigh(terms(site, problem, last))
    soon[:2, 0] = later[2:] = 1

    def change_cost(commands):
        found = search.evaluate(commands)
        return {name: v for name, _, v in search.objective.terms(found, found.outcome)}["changes"]

    assert change_cost(soon) == pytest.approx(0.0003)
    assert change_cost(later) == 0
