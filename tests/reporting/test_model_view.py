from dataclasses import replace

import numpy as np
import pytest

from milops_rt.control.overview import Overview
from milops_rt.estimation.calibration.result import Defect, ParameterEstimate
from milops_rt.estimation.learning.comparison import MeterComparison
from milops_rt.estimation.learning.summary import ModelSummary, PumpWear
from milops_rt.reporting.operator_page import render_page
from milops_rt.site.binding import load_site
from milops_rt.web.gauges import model_gauges
from tests.support.browser import evaluate
from tests.support.control_rig import MIDNIGHT

ODD_ID = "<b>&15"
TIMES_S = MIDNIGHT.timestamp() - 3600 * np.arange(3.0)[::-1]


def wear(pump, head, efficiency, cost, known=True):
    head = ParameterEstimate("pump_head", pump, head, 0.004, known)
    return PumpWear(
        pump, head, ParameterEstimate("pump_efficiency", pump, efficiency, 0.01, known), cost
    )


def comparison(signal, subject, measured, error):
    return MeterComparison(
        signal, subject, TIMES_S, np.full(3, measured), np.full(3, measured - error)
    )


MODEL = ModelSummary(
    MIDNIGHT,
    MIDNIGHT,
    (wear("335", 0.925, 0.9, 8227.4), wear("10", 1.0, 1.0, None, known=False)),
    (
        ParameterEstimate("roughness", "30 in", 1.4, 0.02, True),
        ParameterEstimate("demand", "tank 1", 0.9, 0.05, True),
    ),
    (
        comparison("level", "1", 0.36, 0.03048),
        comparison("pump_power", "335", 310.0, 3.0),
        comparison("pressure", ODD_ID, 30.0, 0.7034),
    ),
)


@pytest.fixture(scope="module")
def page(net3_toml):
    site = load_site(net3_toml)
    return lambda model: render_page(site, Overview(MIDNIGHT, "starting", "", model=model), True)


def test_the_page_shows_wear_its_cost_and_errors_in_the_files_units(page):
    probe = """[all('#wear tbody tr, #mains tbody tr').map(r => [...r.cells].map(c => c.innerText)),
        all('.meter h3').map(h => [...h.children].map(c => c.textContent)),
        document.documentElement.scrollWidth <= innerWidth]"""
    (rows, meters, fits), _ = evaluate(page(MODEL), probe, size=(500, 800))
    assert rows == [
        ["335", "−7.5% ± 0.4", "−10.0% ± 1.0", "8,227"],
        ["10", "not known", "not known", "–"],
        ["30 in", "+40.0% ± 2.0"],
        ["tank 1", "−10.0% ± 5.0"],
    ]
    assert meters == [
        ["Rise of tank", "1", "error 0.1 ft/h"],
        ["Power of pump", "335", "error 3 kW"],
        ["Pressure at", ODD_ID, "error 1 psi"],
    ]
    assert fits


def test_nothing_is_shown_before_the_first_spell(page):
    assert "Pump wear" not in page(ModelSummary())


def test_of_many_meters_the_worst_predicted_are_shown(page):
    many = tuple(comparison("pressure", f"J{n}", 30.0, n / 10) for n in range(30))
    text = page(replace(MODEL, comparisons=many))
    assert ">J29<" in text and ">J5<" not in text and "The 6 meters" in text


def test_the_gauges_hold_the_same_in_si_units():
    samples = (sample for family in model_gauges(MODEL) for sample in family.samples)
    values = {(s.name.removeprefix("milops_"), *s.labels.values()): s.value for s in samples}
    assert values["pump_head_ratio", "335"] == 0.925
    assert values["pump_wear_yearly_cost", "335"] == 8227.4
    assert ("pump_wear_yearly_cost", "10") not in values
    assert values["model_head_loss_ratio", "30 in"] == 1.4
    assert values["model_power_watts", "pump_power", "335", "predicted"] == 307_000
    rise = values["model_level_rise_meters_per_second", "level", "1", "measured"]
    assert rise == pytest.approx(1e-4)


def test_the_page_names_a_defect_as_text(page):
    defect = Defect("bore", ODD_ID, 0.5, f"main {ODD_ID} loses head")
    assert "main &lt;b&gt;&amp;15 loses head" in page(replace(MODEL, defects=(defect,)))
