from dataclasses import replace

import pytest

from milops_rt.reporting.saving import compare, lifted_m3
from milops_rt.simulation.replay import run_baseline
from tests.support.rule_networks import TWO_WELLS


def test_water_that_is_left_is_valued_with_the_price_that_was_paid_for_it(site_from_text):
    site = site_from_text(TWO_WELLS, "groups.a.links=['cheap']", "groups.a.water_price_per_m3=1")
    start = site.clock.time_zero
    baseline = run_baseline(site, start, start.replace(hour=3))
    saving = compare(site, replace(baseline, levels_m=baseline.levels_m - 0.1), baseline)
    assert baseline.rule_charges > 10 * baseline.costs.sum() > 0
    per_m3 = baseline.cost / lifted_m3(site, baseline)
    assert saving.storage_credit == pytest.approx(saving.extra_water_m3 * per_m3)
