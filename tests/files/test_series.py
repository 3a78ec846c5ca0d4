import contextlib
import zipfile
from datetime import UTC, datetime, time, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from milops_rt.errors import InputError
from milops_rt.files import sheets
from milops_rt.files.series import read_series
from milops_rt.files.table import Conventions

PARIS = ZoneInfo("Europe/Paris")
TIMES = [datetime(2024, 5, 13, 22) + timedelta(hours=n) for n in range(4)]
STARTS_S = [moment.replace(tzinfo=PARIS).timestamp() for moment in TIMES]
VALUES = [1234.5, -20.25, 0.0, 7.0]


def rows(spell="{:%Y-%m-%d %H:%M}".format, numbers=VALUES, delimiter=","):
    return "".join(f"{spell(t)}{delimiter}{n}\n" for t, n in zip(TIMES, numbers, strict=True))


CLEAN = "time,price\n" + rows()


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("series") / "a.csv"

    def read(text, zone=PARIS, encoding="utf-8", **settings):
        path.write_bytes(text.encode(encoding))
        return read_series(path, zone, Conventions(**settings))

    return read


def assert_clean(table):
    assert table.starts_s.tolist() == STARTS_S
    assert (table.ends_s - table.starts_s).tolist() == [3600] * 4
    assert table.column("price").values.tolist() == VALUES


@pytest.mark.parametrize(
    "spelling",
    [
        "%Y-%m-%dT%H:%M:%S",
        "%Y-%m-%dT%H:%M:%S.000+02:00",
        "%Y-%m-%d %H:%M +0200",
        "%Y-%m-%d %H:%M (CEST)",
        "%Y/%m/%d %H:%M",
        "%Y%m%dT%H%M",
        "%d/%m/%Y %H:%M",
        "%d.%m.%y %H.%M",
        "%m/%d/%Y %I:%M:%S %p",
        "%d-%b-%y %H:%M",
        "%d MAI %Y %Hh%M",
        "%b %d, %Y %I %p",
        "%a, %d %B %Y %H:%M",
    ],
)
def test_date_spellings(read, spelling):
    assert_clean(read("time;price\n" + rows(lambda t: t.strftime(spelling), delimiter=";")))


@pytest.mark.parametrize(
    "spell",
    [
        lambda t: int(t.replace(tzinfo=PARIS).timestamp()),
        lambda t: int(t.replace(tzinfo=PARIS).timestamp() * 1000),
        lambda t: round((t - datetime(1899, 12, 30)) / timedelta(days=1), 5),
        lambda t: f"{t.replace(tzinfo=PARIS).astimezone(UTC):%Y-%m-%dT%H:%MZ}",
        lambda t: f"{t:%d.%m.%Y %H:%M} - {t + timedelta(hours=1):%d.%m.%Y %H:%M}",
    ],
    ids=["epoch", "milliseconds", "spreadsheet", "utc", "interval"],
)
def test_other_ways_to_give_a_time(read, spell):
    assert_clean(read("time,price\n" + rows(spell)))


LAYOUTS = {
    "title": "Day-ahead prices, May\n\nExported,2024-06-01\n" + CLEAN,
    "dated title": "2024-06-01,export\n" + CLEAN,
    "empty rows": CLEAN.replace("\n", "\n,\n\n"),
    "totals": CLEAN + "Total,1221.25\nSource: the exchange\n",
    "two exports joined": CLEAN + CLEAN,
    "newest first": "time,price\n" + "\n".join(rows().splitlines()[::-1]),
    "capitals": CLEAN.upper(),
    "tabs": CLEAN.replace(",", "\t"),
    "declared separator": "sep=;\n" + CLEAN.replace(",", ";"),
    "padded": CLEAN.replace(",", " , "),
    "units row": "time,price\n,EUR/MWh\n" + rows(),
    "date and time apart": "date,hour,price\n" + rows("{0:%Y-%m-%d},{0:%H:%M}".format),
    "day numbers": "date,hour,price\n" + rows(lambda t: f"{45412 + t.day},{t:%H:%M}"),
    "hour ranges": "date,hour,price\n" + rows(lambda t: f"{t:%F},{t:%H}:00-{t.hour + 1:02}:00"),
    "start and end": "from,to,price\n" + rows(lambda t: f"{t},{t + timedelta(hours=1)}"),
    "two zones": "local,other,price\n" + rows(lambda t: f"{t},{t + timedelta(minutes=30)}"),
    "decimal commas": "time;price\n" + rows(numbers=["1234,5", "-20,25", "0", "7"], delimiter=";"),
    "grouped": "time;price\n" + rows(numbers=["1.234,5", "−20,25", "0", "7 €"], delimiter=";"),
    "quoted": "time,price\n" + rows(numbers=['"1,234.5"', "(20.25)", "0", "7e0"]),
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_layouts(read, name):
    assert_clean(read(LAYOUTS[name]))


def test_excels_unicode_text(read):
    assert_clean(read(CLEAN.replace(",", "\t").replace("\n", "\r\n"), encoding="utf-16"))


def test_a_file_needs_no_header(read):
    table = read(rows())
    assert table.column(table.headers[0]).values.tolist() == VALUES


def test_a_row_of_units_joins_the_header(read):
    assert read(LAYOUTS["units row"]).headers == ["price [EUR/MWh]"]


def test_cells_without_a_value_are_gaps(read):
    values = read("time,price\n" + rows(numbers=["-", "", "n/e", 7])).column("price").values
    assert np.isnan(values).tolist() == [True, True, True, False]


def test_a_missing_row_is_a_gap_and_the_step_may_change(read):
    minutes = [0, 60, 120, 240, 300, 360, 420, 480, 540, 555, 570, 585, 600, 615]
    table = read("".join(f"{TIMES[0] + timedelta(minutes=m)},1\n" for m in minutes))
    assert ((table.ends_s - table.starts_s) // 60).tolist() == [60] * 8 + [15] * 6


def test_a_list_of_price_changes_holds_each_until_the_next(read):
    table = read("2024-05-13 00:00,1\n2024-05-13 07:00,2\n2024-05-13 23:00,1\n")
    assert table.ends_s[:-1].tolist() == table.starts_s[1:].tolist()


AUTUMN = "30.10.2022 01:00,1\n30.10.2022 02:00,2\n30.10.2022 02:00,3\n30.10.2022 03:00,4\n"
SPRING = "27.03.2022 01:00,1\n27.03.2022 02:00,{}\n27.03.2022 03:00,2\n"


@pytest.mark.parametrize("order", [1, -1])
def test_the_doubled_autumn_hour_is_two_hours(read, order):
    table = read("MTU (CET/CEST),price\n" + "\n".join(AUTUMN.splitlines()[::order]), zone=UTC)
    assert table.starts_s[0] == datetime(2022, 10, 29, 23, tzinfo=UTC).timestamp()
    assert np.diff(table.starts_s).tolist() == [3600] * 3
    assert table.column("price").values.tolist() == [1, 2, 3, 4]


def test_the_empty_spring_hour_is_dropped(read):
    assert np.diff(read("time,price\n" + SPRING.format("")).starts_s).tolist() == [3600]


def test_the_setting_overrules_the_headers_zone(tmp_path):
    path = tmp_path / "a.csv"
    path.write_text("time (UTC),price\n" + rows())
    assert read_series(path, PARIS).starts_s[0] == STARTS_S[0] + 7200
    assert_clean(read_series(path, UTC, Conventions(zone=PARIS)))


AMBIGUOUS = "01/02/2024 00:00,1\n01/02/2024 01:00,2\n"


def test_day_and_month_are_settled_by_the_setting_or_the_header(read):
    january, february = (datetime(2024, *day, tzinfo=PARIS).timestamp() for day in ((1, 2), (2, 1)))
    assert read(AMBIGUOUS, date_order="mdy").starts_s[0] == january
    assert read(AMBIGUOUS, date_order="dmy").starts_s[0] == february
    assert read("Time (MM/DD/YYYY),x\n" + AMBIGUOUS).starts_s[0] == january


def test_the_decimal_mark_is_settled_by_the_setting(read):
    text = "time;price\n" + rows(numbers=["1.234", "987", "1.001", "5"], delimiter=";")
    with pytest.raises(InputError, match=r"line 2: in '1\.234'.*tariff\.decimal_mark"):
        read(text).column("price")
    assert read(text, decimal_mark=",").column("price").values.tolist() == [1234, 987, 1001, 5]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time,price\n" + AMBIGUOUS, r"line 2: .*day or the month first.*tariff\.date_order"),
        ("time,price\n" + SPRING.format(5), r"line 3: .*does not exist.*tariff\.timezone"),
        ("time (UTC),price\n" + AUTUMN, r"line 4: .*comes twice.*tariff\.timezone"),
        (CLEAN.replace("-20.25", "lots"), "line 3: 'lots' under 'price' is not a number"),
        (CLEAN.replace("-20.25", "inf"), "line 3: 'inf'"),
        (CLEAN.replace("-20.25", "1e999"), "line 3: '1e999'"),
        (CLEAN.replace("-20.25", "-20,25"), "line 3: has more cells than the header"),
        (CLEAN.replace("05-13 23", "02-31 23"), "line 3: .* is not a date"),
        (CLEAN.replace("2024-05-13 23:00", "later"), "line 3: 'later' is not a date and time"),
        (CLEAN.replace("13 22:00", "13 29:00"), "line 2: .* is not a date and time"),
        (CLEAN + "2024-0", "line 6: .* is not a date and time"),
        (CLEAN.replace("price", "prize"), "Did you mean 'prize'"),
        ("time,price\n", "has a header, but no rows"),
        ("time;1;2\n", "has a header, but no rows"),
        ("", "is empty"),
        (",,\n,,\n", "is empty"),
        ("time,price\n" + rows(numbers=[""] * 4), "no values under 'price'"),
        ("time;price\n" + rows(numbers=[""] * 4, delimiter=";"), "no values under 'price'"),
        (rows(numbers=[""] * 4), "no values beside them"),
        ("time,price\n" + rows(spell=lambda _: ""), "the column of times, 'time', is empty"),
        ("day,price\n" + rows(spell=lambda _: "Monday"), "found no column of dates"),
        ("time,price\n" + rows(numbers="abcd"), "no column holds numbers"),
    ],
)
def test_faults_are_named_with_their_place(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text).column("price")


@given(st.sampled_from(list(LAYOUTS.values())), st.data())
def test_a_damaged_file_loads_in_order_or_gets_a_message(read, text, data):
    cut = data.draw(st.integers(0, len(text)))
    damage = data.draw(st.text('0123456789,;.:-/"\n TZam', max_size=6))
    with contextlib.suppress(InputError):
        table = read(text[:cut] + damage + text[cut + data.draw(st.integers(0, 9)) :])
        assert (table.ends_s > table.starts_s).all()
        assert (table.ends_s[:-1] <= table.starts_s[1:]).all()
        assert not np.isinf(table.column(table.headers[0]).values).any()


@pytest.mark.parametrize(
    "text", ["x\n" * (sheets.MOST_ROWS + 1), CLEAN + "1," * 1001], ids=["long", "wide"]
)
def test_a_table_beyond_the_limits_is_refused(read, text):
    with pytest.raises(InputError, match="beyond the limit"):
        read(text)


@pytest.mark.parametrize("apart", [False, True])
def test_a_workbook_with_notes_first_and_inexact_times(tmp_path, apart):
    book = openpyxl.Workbook()
    book.active.append(["Notes"])
    sheet = book.create_sheet("May")
    sheet.append(["Prices"])
    sheet.append([None, *(["date", "time"] if apart else ["time"]), "Price"])
    for moment, value in zip(TIMES, [1234.5, "-20,25", 0, 7], strict=True):
        when = [moment.date(), time(moment.hour)] if apart else [moment - timedelta(seconds=0.003)]
        sheet.append([None, *when, value])
    book.save(tmp_path / "a.XLSX")
    assert_clean(read_series(tmp_path / "a.XLSX", PARIS))


@pytest.mark.parametrize(
    ("data", "message"),
    [(b"PK\x03\x04 cut short", "not a readable .xlsx"), (b"\xd0\xcf\x11\xe0", "Save it as .xlsx")],
)
def test_other_workbooks_get_a_message(tmp_path, data, message):
    (tmp_path / "a.xlsx").write_bytes(data)
    with pytest.raises(InputError, match=message):
        read_series(tmp_path / "a.xlsx")


def test_a_workbook_that_unpacks_beyond_the_limit_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(sheets, "UNPACKED_LIMIT_MB", 1)
    with zipfile.ZipFile(tmp_path / "a.xlsx", "w", zipfile.ZIP_DEFLATED) as book:
        book.writestr("xl/sharedStrings.xml", " " * 2_000_000)
    with pytest.raises(InputError, match="unpacks to more than the limit"):
        read_series(tmp_path / "a.xlsx")
