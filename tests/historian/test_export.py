"""Exports as historians and spreadsheets write them."""

from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import openpyxl
import pytest

from milops_rt.errors import InputError
from milops_rt.files import table
from milops_rt.files.table import Conventions
from milops_rt.historian.export import read_export
from milops_rt.historian.shape import LongColumns

LONDON = ZoneInfo("Europe/London")
NOON_S = int(datetime(2026, 5, 19, 12, tzinfo=UTC).timestamp())
EXPECTED = {"LT1": [(0, 2.5), (300, 1250.25)], "P1": [(0, 1), (300, 0)]}
SPELLINGS = {
    "wide": "time,LT1,P1\n2026-05-19T12:00:00Z,2.5,1\n2026-05-19T13:05:00+01:00,1250.25,0",
    "PI": "Tag,Timestamp,Value,Status\nLT1,19-May-26 12:00:00,2.5,0\n"
    "LT1,19-May-26 12:05:00,1250.25,0\nP1,19-May-26 12:00:00,RUNNING,0\n"
    "P1,19-May-26 12:05:00,STOPPED,0\n",
    "DataLink": "LT1,,P1,\n19-May-26 12:00:00,2.5,19-May-26 12:00:00,On\n"
    "19-May-26 12:05:00,1250.25,19-May-26 12:05:00,Off\n",
    "Ignition": "tagpath,intvalue,floatvalue,dataintegrity,t_stamp\n"
    + "".join(
        f"{cells},192,{(NOON_S + s) * 1000}\n"
        for cells, s in (("LT1,,2.5", 0), ("P1,1,", 0), ("LT1,,1250.25", 300), ("P1,0,", 300))
    ),
    "Geo SCADA": '"FullName","RecordTime","ValueAsReal","QualityDesc"\n'
    '"P1","5/19/2026 12:05:00.120 PM","0","Good"\n'
    '"LT1","5/19/2026 12:05:00.4 PM","1,250.25","Good"\n'
    '"P1","5/19/2026 12:00:00.000 PM","1","Good"\n"LT1","5/19/2026 12:00:00.000 PM","2.5","Good"\n',
    "German Excel": "Bericht\r\n\r\nDatum;Zeit;LT1;P1\r\n19.05.2026;12:00;2,5;Ein\r\n"
    "19.05.2026;12:05;1.250,25;Aus\r\nSumme;;1252,75;\r\n",
    "Ignition's table": "tagpath,intvalue,floatvalue,t_stamp\n"
    + "".join(
        f"{cells},{(NOON_S + s) * 1000}\n"
        for cells, s in (
            ("LT1,NULL,2.5", 0),
            ("P1,1,\\N", 0),
            ("LT1,\\N,1250.25", 300),
            ("P1,0,NULL", 300),
        )
    ),
    "WinCC": '"VarName";"TimeString";"VarValue";"Validity";"Time_ms"\n'
    '"LT1";"19.05.2026 12:00:00";2,5;1;46161500000,0000\n'
    '"P1";"19.05.2026 12:00:00";1;1;46161500000,0000\n'
    '"LT1";"19.05.2026 12:05:00";1250,25;1;46161503472,2222\n'
    '"P1";"19.05.2026 12:05:00";0;1;46161503472,2222\n',
    "unknown headings": "Quand,Capteur,Mesure\n2026-05-19 12:00,LT1,2.5\n2026-05-19 12:00,P1,1\n"
    "2026-05-19 12:05,LT1,1250.25\n2026-05-19 12:05,P1,0\n",
    "Wonderware": "DateTime,TagName,Value,Quality\n2026-05-19 12:00,LT1,2.5,133\n"
    "2026-05-19 12:00,P1,1,133\n2026-05-19 12:05,LT1,1250.25,0\n2026-05-19 12:05,P1,0,0\n",
    "OPCQuality": "DateTime,TagName,Value,Quality,OPCQuality\n2026-05-19 12:00,LT1,2.5,17,192\n"
    "2026-05-19 12:00,P1,1,0,192\n2026-05-19 12:05,LT1,1250.25,0,192\n"
    "2026-05-19 12:05,P1,0,0,192\n",
    "no header": "LT1\t2026-05-19 12:00\t2.5\nP1\t2026-05-19 12:00\ttrue\n"
    "LT1\t2026-05-19 12:05\t1250.25\nP1\t2026-05-19 12:05\tfalse\n",
    "joined pages": 'time, LT1, P1\n2026-05-19 12:00, "2.5", 1\n\ntime, LT1, P1\n'
    "2026-05-19 12:00, 2.5, 1\n2026-05-19 12:05 , 1250.25, 0\n",
}


@pytest.fixture
def read(tmp_path):
    def read(text, zone=UTC, encoding="utf-8", **settings):
        (tmp_path / "a.csv").write_bytes(text.encode(encoding))
        return read_export(tmp_path / "a.csv", zone, **settings)

    return read


def samples(export, since_s=NOON_S):
    return {
        tag: [
            (time_s - since_s, None if np.isnan(value) else value)
            for time_s, value in zip(trace.times_s.tolist(), trace.values.tolist(), strict=True)
        ]
        for tag, trace in export.traces.items()
    }


@pytest.mark.parametrize("name", SPELLINGS)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_every_historians_spelling_gives_the_same_samples(read, name, encoding):
    assert samples(read(SPELLINGS[name], encoding=encoding)) == EXPECTED


def test_a_workbook_gives_the_same_samples(tmp_path):
    book, noon = openpyxl.Workbook(), datetime(2026, 5, 19, 12)
    for row in (["Time", "LT1", "P1"], [noon, 2.5, True], [noon.replace(minute=5), 1250.25, "Off"]):
        book.active.append(row)
    book.save(tmp_path / "a.xlsx")
    assert samples(read_export(tmp_path / "a.xlsx", UTC)) == EXPECTED


def test_words_for_bad_data_are_gaps_and_are_counted(read):
    cells = ("1", "Bad", "I/O Timeout", "", "[-11059] No Good Data", "Bad")
    export = read("t,a\n" + "".join(f"2026-05-19 12:0{n},{c}\n" for n, c in enumerate(cells)))
    assert samples(export)["a"] == [(0, 1), (60, None), (120, None), (240, None), (300, None)]
    assert "'Bad' (2)" in export.notes[0]


@pytest.mark.parametrize(
    "good, bad", [("Good", "Uncertain"), ("192", "0"), ("0", "-249"), ("True", "False")]
)
def test_a_value_of_bad_quality_is_a_gap(read, good, bad):
    rows = [f"2026-05-19 12:0{n},{n},{q}\n" for n, q in enumerate((good, bad, good))]
    for text in (
        "tag,time,value,quality\n" + "".join(f"a,{row}" for row in rows),
        "time,a,a.Quality\n" + "".join(rows),
    ):
        assert samples(read(text)) == {"a": [(0, 0), (60, None), (120, 2)]}


def test_a_quality_is_the_same_in_any_unicode_form(read):
    codes = ("G\u00fcltig", "Gu\u0308ltig", "\uff27\u00fcltig")
    rows = "".join(f"a,2026-05-19 12:0{n},{n},{code}\n" for n, code in enumerate(codes))
    assert samples(read("tag,time,value,quality\n" + rows)) == {"a": [(0, 0), (60, 1), (120, 2)]}


@pytest.mark.parametrize("order", ["by time", "by tag", "newest first", "by the clock"])
@pytest.mark.parametrize("day", [datetime(2026, 3, 28, 22), datetime(2026, 10, 24, 22)])
def test_local_times_cross_a_clock_change_in_batches(read, monkeypatch, day, order):
    monkeypatch.setattr(table, "BLOCK_BYTES", 300)
    moments = [day.replace(tzinfo=UTC) + timedelta(minutes=20 * n) for n in range(18)]
    rows = [
        (tag, f"{moment.astimezone(LONDON):%d/%m/%Y %H:%M}", n)
        for n, moment in enumerate(moments)
        for tag in "ab"
    ]
    rows = {
        "by time": rows,
        "by tag": sorted(rows, key=lambda row: row[0]),
        "newest first": rows[::-1],
        "by the clock": sorted(rows, key=lambda row: row[1]),
    }[order]
    export = read("tag,time,value\n" + "".join("{},{},{}\n".format(*r) for r in rows), LONDON)
    expected = [(1200 * n, n) for n in range(18)]
    assert samples(export, int(moments[0].timestamp())) == {"a": expected, "b": expected}


def test_a_lone_change_in_the_repeated_hour_is_placed_by_the_rows_around_it(read):
    rows = ["a,00:50", "a,01:10", "a,01:50", "a,01:10", "b,01:20", "a,01:50", "a,02:10"]
    text = "".join(f"{row.replace(',', ',2026-10-25 ')},1\n" for row in rows)
    found = read(f"tag,time,value\n{text}", LONDON).traces["b"]
    assert datetime.fromtimestamp(int(found.times_s[0]), UTC).strftime("%H:%M") == "01:20"


def test_the_order_of_day_and_month_is_taken_from_the_whole_file(read, monkeypatch):
    monkeypatch.setattr(table, "BLOCK_BYTES", 100)
    for days in (range(1, 20), range(1, 8)):
        export = read("time,a\n" + "".join(f"05/{day:02}/2026 12:00,1\n" for day in days))
        assert samples(export)["a"][0] == (-18 * 86400, 1)


@pytest.mark.parametrize(
    "text, zone, message",
    [
        ("t,a\n01/02/2026 12:00,1\n01/02/2026 12:05,1\n", UTC, "history.date_order"),
        ("t,a\n2026-03-29 00:30,1\n2026-03-29 01:30,2\n", LONDON, "line 3.*history.timezone"),
        ("t,a\n2026-10-25 01:00,1\n2026-10-25 01:00,2\n", UTC, "two values.*history.timezone"),
        ("t,a\n2026-05-19 12:00,1\n2026-05-39 12:05,2\n", UTC, "line 3.*not a date"),
        ("t,a\n2026-05-19 12:00,1.5\n2026-05-19 12:05,1.2.3\n", UTC, "line 3: '1.2.3' of 'a'"),
        ("t,a\n2026-05-19 12:00,1,5\n2026-05-19 12:05,2,5\n", UTC, "line 2.*decimal commas"),
        ("t;a\n2026-05-19 12:00;1.250\n2026-05-19 12:05;2.500\n", UTC, "history.decimal_mark"),
        ("t,a,a\n2026-05-19 12:00,1,2\n", UTC, "several columns are headed 'a'"),
        ("2026-05-19 12:00,1,2\n", UTC, "no header"),
        ("t,a\nday 139 at 12,1\nday 139 at 13,2\n", UTC, "'day 139 at 13'.*history.time_format"),
        ("", UTC, "a.csv"),
    ],
)
def test_what_cannot_be_read_is_named_with_its_remedy(read, text, zone, message):
    with pytest.raises(InputError, match=message):
        read(text, zone)


def test_settings_settle_what_the_file_leaves_open(read):
    given = Conventions("history", LONDON, "mdy", ".")
    text = "t;a;b\n05/06/2026 13:00;1.250;Draait\n"
    export = read(text, conventions=given, on_words=["draait"])
    assert samples(export) == {"a": [(-13 * 86400, 1.25)], "b": [(-13 * 86400, 1)]}


def test_a_tag_that_is_not_wanted_is_listed_and_not_read(read):
    export = read("t,a,remark\n2026-05-19 12:00,1,2 men on site\n", wanted=lambda tag: tag == "a")
    assert (export.tags, list(export.traces)) == (("a", "remark"), ["a"])


@pytest.mark.parametrize(
    "spelling",
    [
        *("%d/%m/%y %H", "%Y%m%d%H", "%d-%b-%y %Hh", "%a %b %d %H:%M:%S GMT %Y", "%H:%M %d/%m/%Y"),
        *("%d%b%Y:%H:%M:%S", "%Y-%m-%d-%H.%M.%S.%f", "%Y-%m-%d %H:%M:%S:000"),
    ],
)
def test_times_in_other_common_spellings(read, spelling):
    rows = (f"{datetime(2026, 5, 19, 12 + n):{spelling}},{n}\n" for n in range(2))
    assert samples(read("time,a\n" + "".join(rows))) == {"a": [(0, 0), (3600, 1)]}


def test_settings_give_the_format_of_times_and_name_the_columns(read):
    text = "saved;x;t;y;z;ok\n" + "".join(
        f"2026-06-01 09:00;7;26/139 {12 + n};{5 + n};{n};{flag}\n"
        for n, flag in enumerate(("Good", "Bad"))
    )
    given = Conventions("history", time_format="%y/%j %H", time_column="t")
    export = read(text, conventions=given, columns=LongColumns("x", "z", "ok"))
    assert samples(export) == {"7": [(0, 0), (3600, None)]}
    with pytest.raises(InputError, match=r"history\.value_column: no column is headed 'v'"):
        read(text, conventions=given, columns=LongColumns("x", "v"))
