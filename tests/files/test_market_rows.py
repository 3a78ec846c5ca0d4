from datetime import UTC, datetime
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from milops_rt.errors import InputError
from milops_rt.files.series import read_series
from milops_rt.files.table import Conventions

CHICAGO = ZoneInfo("America/Chicago")


@pytest.fixture
def read(tmp_path):
    def read(header, rows, zone=UTC, **given):
        (path := tmp_path / "prices.csv").write_text("\n".join([header, *rows]))
        return read_series(path, zone, Conventions(**given))

    return read


def assert_a_run_from(table, start, count, length_s=3600):
    starts_s = start.timestamp() + length_s * np.arange(count)
    assert table.starts_s.tolist() == starts_s.tolist()
    assert table.ends_s.tolist() == (starts_s + length_s).tolist()
    assert table.column("price").values.tolist() == list(range(count))


@pytest.mark.parametrize(
    "header", ["Hour Ending", "HE", "interval_end", "IntervalEnd", "SETTLEMENTDATE", "Zeit bis"]
)
def test_a_header_says_that_a_time_ends_its_interval(read, header):
    table = read(f"{header},price", [f"2026-07-14 {h + 1:02}:00,{h}" for h in range(5)])
    assert_a_run_from(table, datetime(2026, 7, 14, tzinfo=UTC), 5)


def test_a_day_that_runs_to_24_says_so_too(read):
    table = read("Date,Time,price", [f"07/14/2026,{h + 1:02}:00,{h}" for h in range(24)])
    assert_a_run_from(table, datetime(2026, 7, 14, tzinfo=UTC), 24)


@pytest.mark.parametrize(
    ("header", "stamps", "hour"),
    [("time", "end", 0), ("Hour Ending", "start", 1), ("time", None, 1), ("Weekend time", None, 1)],
)
def test_the_setting_overrules_the_header(read, header, stamps, hour):
    rows = [f"2026-07-14 {h + 1:02}:00,{h}" for h in range(5)]
    table = read(f"{header},price", rows, stamps=stamps)
    assert_a_run_from(table, datetime(2026, 7, 14, hour, tzinfo=UTC), 5)


@pytest.mark.parametrize(
    ("day", "hours"),
    [
        ("2026-03-08", [1, 2, 4, 5]),
        ("2026-03-08", [1, 3, 4, 5]),
        ("2026-11-01", [1, 2, 2, 3]),
        ("2026-11-01", [1, 1, 2, 3]),
    ],
)
def test_hours_end_on_either_clock_when_it_changes(read, day, hours):
    rows = [f"{day},{hour:02}:00,{n}" for n, hour in enumerate(hours)]
    table = read("Date,Hour Ending,price", rows, CHICAGO)
    assert_a_run_from(table, datetime.fromisoformat(day).replace(tzinfo=CHICAGO), 4)


@pytest.mark.parametrize(
    ("header", "day", "numbers", "length_s"),
    [
        ("Hour", "2026-07-14", range(1, 25), 3600),
        ("Hour", "2026-07-14", range(24), 3600),
        ("HE", "2026-07-14", range(1, 5), 3600),
        ("Settlement Period", "2026-07-14", range(1, 49), 1800),
        ("Hour", "2026-03-08", [1, 2, *range(4, 25)], 3600),
        ("Hour", "2026-11-01", range(1, 26), 3600),
        ("Hour", "2026-11-01", [1, 2, *range(2, 25)], 3600),
    ],
)
def test_a_column_may_number_each_days_intervals(read, header, day, numbers, length_s):
    rows = [f"{day},{number},{n}" for n, number in enumerate(numbers)]
    table = read(f"Date,{header},price", rows, CHICAGO)
    start = datetime.fromisoformat(day).replace(tzinfo=CHICAGO)
    assert_a_run_from(table, start, len(rows), length_s)
    assert table.headers == ["price"]


def test_part_of_a_numbered_day_is_not_guessed_at(read):
    with pytest.raises(InputError, match=r"from 0 or from 1.*tariff\.stamps"):
        read("Date,Hour,price", [f"2026-07-14,{n},{n}" for n in (7, 8, 9)])


def test_the_lowest_sequence_is_the_day_ahead_auction(read):
    rows = [
        f"2026-11-01 {hour:02}:00,Sequence {sequence},{n if sequence == 1 else 99}"
        for n, hour in enumerate([0, 1, 1, 2])
        for sequence in (2, 1)
    ]
    table = read("time,Sequence,price", rows, CHICAGO)
    assert_a_run_from(table, datetime(2026, 11, 1, tzinfo=CHICAGO), 4)


def test_rows_of_several_places_are_not_blamed_on_the_clock(read):
    with pytest.raises(InputError, match=r"Export the rows of one 'Zone' alone\.$"):
        read("time,Zone,price", ["2026-07-14 00:00,north,1", "2026-07-14 00:00,south,2"])
