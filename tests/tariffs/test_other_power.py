from datetime import UTC, datetime, timedelta

import pytest

from milops_rt.errors import InputError
from milops_rt.tariffs.other_power import OtherPower

NOON = datetime(2027, 6, 7, 12, tzinfo=UTC)


@pytest.fixture
def generation(two_pumps, tmp_path):
    def make(header, *values):
        rows = (f"2027-06-07 12:{30 * n:02},{value}" for n, value in enumerate(values))
        (path := tmp_path / "sun.csv").write_text("\n".join([header, *rows]))
        return OtherPower(two_pumps(f"groups.g={{links=['P1'], generation='{path}'}}"))

    return make


@pytest.mark.parametrize(
    ("header", "kw"),
    [("solar", 3), ("PV kW", 3), ("P [MW]", 3000), ("P (W)", 0.003), ("Yield [kWh]", 6)],
)
def test_the_headers_unit_is_taken(generation, header, kw):
    expected, notes = generation(f"time,{header}", 2, 4).expected([(NOON, 3600)])
    assert expected["group g"].generation_kw == pytest.approx([kw]) and not notes


def test_a_day_that_is_missing_is_filled_from_the_last_and_then_taken_as_none(generation):
    spans = [(NOON + timedelta(days=days), 3600) for days in (2, 9)]
    expected, (note,) = generation("time,kW", 2, 4).expected(spans)
    assert expected["group g"].generation_kw == (3, 0) and "not known for 2027-06-09T12:00" in note


def test_a_file_is_read_again_and_a_broken_one_changes_nothing(generation, tmp_path):
    sun = generation("time,kW", 2, 4)
    generation("time,kW", 20, 40)
    assert sun.expected([(NOON, 3600)])[0]["group g"].generation_kw == (30,)
    (tmp_path / "sun.csv").write_text("")
    expected, (note,) = sun.expected([(NOON, 3600)])
    assert expected["group g"].generation_kw == (30,) and "still in use" in note


def test_two_columns_of_power_need_a_choice(generation):
    with pytest.raises(InputError, match=r"Set groups\.g\.generation_column"):
        generation("time,east kW,west kW", "1,2", "3,4")
