"""Carbon intensities, as people and grid operators write them."""

from datetime import UTC, datetime

import pytest

from milops_rt.errors import InputError
from milops_rt.forecasting.forecaster import Forecaster
from milops_rt.site.cautions import cautions

NOW = datetime(2027, 1, 4, tzinfo=UTC)


@pytest.fixture
def outlook(bare_site, hours, tmp_path):
    def read(header, values, *settings, count=2):
        rows = (f"2027-01-04 0{n}:00,{value}\n" for n, value in enumerate(values))
        (path := tmp_path / "grid.csv").write_text(f"time,{header}\n{''.join(rows)}", "utf-8")
        site = bare_site("tariff.price=0.1", f"carbon.file='{path}'", *settings)
        return Forecaster(site).outlook(NOW, hours(NOW, count))

    return read


@pytest.mark.parametrize(
    ("header", "values", "settings"),
    [
        ("value", (200, 400), ()),
        ("value", (0.2, 0.4), ("carbon.unit=kg/kWh",)),
        ("Carbon Intensity gCO₂eq/kWh (direct)", (200, 400), ()),
        ("tCO2/MWh", (0.2, 0.4), ()),
        ("lbs/MWh", (440.925, 881.849), ()),
        ("price,CO2 kg per MWh", ("90,200", "80,400"), ()),
    ],
)
def test_any_unit_is_read_as_grams_per_kwh(outlook, header, values, settings):
    found = outlook(header, values, *settings)
    assert (found.carbon_g_per_kwh, found.notes) == (pytest.approx((200, 400)), ())


@pytest.mark.parametrize(
    ("header", "values", "words"),
    [("value", (0.2, 0.4), "are low for that. Set carbon.unit"), ("g/kWh", (9, 9e4), "absurd")],
)
def test_a_doubtful_intensity_is_flagged(outlook, header, values, words):
    assert words in outlook(header, values).notes[0]


def test_a_constant_in_the_wrong_unit_is_flagged(bare_site):
    assert cautions(bare_site("carbon.intensity=0.233"))[0].endswith("kg/kWh, write 233.")


def test_the_constant_fills_a_gap_and_a_priced_plan_says_so(outlook):
    priced = ("carbon.intensity=50", "carbon.price_per_tonne=80")
    found = outlook("g/kWh", (200, 400), *priced, count=3)
    assert found.carbon_g_per_kwh == (200, 400, 50)
    assert "No carbon intensity is known for 2027-01-04T02:00" in found.notes[0]


@pytest.mark.parametrize(
    ("header", "values", "settings", "words"),
    [
        ("a,b", ("1,2", "1,2"), (), r"grid\.csv: several columns .* Set carbon\.column"),
        ("kg/kWh", (1, 1), ("carbon.unit=g/kWh",), r"grid\.csv: .* contradicts carbon\.unit"),
        ("value", (9, 9), ("carbon.unit=ppm",), r'carbon\.unit: write "g/kWh"'),
        ("value", (9, 9), ("carbon.feed={kind='nordpool', area='SE3'}",), "Use json or csv"),
    ],
)
def test_what_cannot_be_read_is_refused_with_a_remedy(outlook, header, values, settings, words):
    with pytest.raises(InputError, match=words):
        outlook(header, values, *settings)


def test_a_price_needs_an_intensity(bare_site):
    with pytest.raises(InputError, match="without intensity, file or feed"):
        bare_site("carbon.price_per_tonne=80")
