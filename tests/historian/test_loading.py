"""From an export's tags to a site's history."""

import tomllib
from datetime import timedelta

import numpy as np
import pytest

from milops_rt.errors import InputError
from milops_rt.historian.loading import load_history
from milops_rt.historian.proposal import UnconfirmedTags, propose
from milops_rt.site.binding import load_site
from tests.support.histories import START, cascade_toml, recorded
from tests.support.networks import CASCADE

TOPICS = "tank/low/level,tank/high/level,pump/lift/status,pump/booster/status"


@pytest.fixture
def load(tmp_path):
    def load(header, rows, more=""):
        """`rows` are by minute."""
        lines = (f"{START + timedelta(minutes=m)},{cells}\n" for m, cells in rows.items())
        (tmp_path / "a.csv").write_text(f"time,{header}\n" + "".join(lines), encoding="utf-8")
        return load_history(load_site(cascade_toml(tmp_path, more), []), tmp_path / "a.csv")

    return load


def steady(cells, minutes=120, every=5):
    return dict.fromkeys(range(0, minutes, every), cells)


def test_topics_need_no_mapping_whatever_their_prefix_case_or_unit(load):
    header = "milops/tank/low/level,Tank/High/Level [%],pump/lift/flow (m3/h),pump/booster/status"
    history = load(header, steady("2,50,90,STOPPED"))
    first = {key: column[0] for key, column in history.values.items()}
    assert (history.start, history.count) == (START, 24)
    assert first == pytest.approx(
        {
            ("level", "low"): 2,
            ("level", "high"): 2,
            ("pump_flow", "lift"): 0.025,
            ("pump_status", "lift"): 1,
            ("pump_status", "booster"): 0,
        }
    )


@pytest.mark.parametrize("bad_minutes, hours_lost", [(10, 0), (30, 1)])
def test_bad_levels_at_the_start_are_bridged_or_their_hour_is_noted(load, bad_minutes, hours_lost):
    history = load(TOPICS, steady("2,3,1,0") | steady("Bad,3,1,0", bad_minutes))
    assert history.start == START + timedelta(hours=hours_lost)
    assert history.values["level", "low"][0] == 2
    assert any(note.startswith("Rows before") for note in history.notes) == hours_lost


def test_a_part_of_a_step_that_is_left_out_is_noted(load):
    history = load(TOPICS, steady("2,3,1,0") | {0: ",3,1,0"})
    assert history.notes[0].startswith("Rows before 2027-01-04 01:00 are left out")


def test_a_meter_that_does_not_repeat_its_zero_stays_at_it(load):
    header = "tank/low/level,tank/high/level,pump/lift/flow,pump/booster/status"
    rows = {m: f"2,3,{30 + m / 100 if m < 60 else ''},0" for m in range(0, 180, 5)}
    history = load(header, rows | {60: "2,3,0,0"})
    assert history.values["pump_status", "lift"].tolist() == [1] * 12 + [0] * 24


def test_other_names_are_proposed_and_used_only_once_confirmed(load):
    header, rows = "L_low,HighLevel,Lift.Run,S_BOOSTER,lift_kW,Chlorine", steady("2,3,1,0,12,0.4")
    with pytest.raises(UnconfirmedTags) as raised:
        load(header, rows)
    assert tomllib.loads(raised.value.toml)["history"]["tags"] == {
        "tank/low/level": "L_low",
        "tank/high/level": "HighLevel",
        "pump/lift/status": "Lift.Run",
        "pump/lift/power": "lift_kW",
        "pump/booster/status": "S_BOOSTER",
    }
    history = load(header, rows, raised.value.toml)
    assert history.values["pump_power", "lift"][0] == 12
    assert history.notes == ("Tags that were not used: 'Chlorine'.",)


def test_a_proposal_tells_a_tank_from_a_pump_and_a_node_and_leaves_doubts_open(net3_toml):
    tags = ["L_T1", "Tank02Level", "P10.FLOW", "P_10", "L_T1_SP", "F_330", "S_335", "PU335_RUN"]
    proposal = propose(load_site(net3_toml, []), tags, ())
    assert proposal.sure == {
        ("level", "1"): "L_T1",
        ("level", "2"): "Tank02Level",
        ("pump_flow", "10"): "P10.FLOW",
        ("pressure", "10"): "P_10",
        ("link_flow", "330"): "F_330",
    }
    assert '# "pump/335/status" = "PU335_RUN"' in proposal.toml()


def test_a_tag_is_scaled_as_configured_here_or_for_mqtt(load):
    more = '[history.tags]\n"tank/low/level" = { tag = "A", unit = "cm", offset = -100 }\n'
    more += '[mqtt.topics."tank/high/level"]\ntopic = "scada/B"\nscale = 0.5\n'
    history = load("A,scada/B,pump/lift/status,pump/booster/status", steady("350,3,1,0"), more)
    assert history.columns("level", ["low", "high"])[0] == pytest.approx([2.5, 1.5])


def test_changes_alone_give_the_same_statuses_as_samples(load):
    sampled = {m: f"2,{2 + m / 1000},{int(60 <= m < 400)},0" for m in range(0, 600, 5)}
    changes = {m: f"2,{2 + m / 1000},," for m in sampled} | {m: sampled[m] for m in (0, 60, 400)}
    one, other = (load(TOPICS, rows) for rows in (sampled, changes))
    for key, column in one.values.items():
        np.testing.assert_array_equal(column, other.values[key])
    assert one.values["pump_status", "lift"].sum() == 68


def test_a_short_fault_is_bridged_and_a_long_one_stays_unknown(load):
    rows = steady("2,2,1,0", 720) | {30: "-9999,2,Bad,0"}
    rows |= dict.fromkeys(range(120, 420, 5), "I/O Timeout,2,,0")
    history = load(TOPICS, rows)
    for key in (("level", "low"), ("pump_status", "lift")):
        assert np.flatnonzero(np.isnan(history.values[key][:-1])).tolist() == list(range(24, 84))


def test_an_hours_mean_status_becomes_that_share_of_the_hour(load):
    history = load(TOPICS, {0: "2,2,1,0", 60: "2,2,0.25,0", 120: "2,2,0,0.5", 180: "2,2,0,1"})
    assert history.values["pump_status", "lift"].tolist() == [1] * 15 + [0] * 33
    assert history.values["pump_status", "booster"].tolist() == [0] * 30 + [1] * 18


@pytest.mark.parametrize("late, more", [(0, ""), (60, '[history]\nrows = "means_until"')])
def test_an_hours_mean_level_is_that_of_its_middle(load, late, more):
    rows = {0: "1.1,2,1,0", 60: "1.3,2,1,0", 120: "1.5,2,1,0.5"}
    history = load(TOPICS, {minute + late: cells for minute, cells in rows.items()}, more)
    assert (history.start, history.count) == (START, 36)
    assert history.values["level", "low"][::12] == pytest.approx([1.0, 1.2, 1.4, 1.6])
    assert any("means_until" in note for note in history.notes) == (not more)


def test_a_mean_flow_gives_the_running_time_and_a_diluted_speed_is_left_out(load):
    header = "tank/low/level,tank/high/level,pump/lift/flow,pump/lift/speed,pump/booster/status"
    flows = {0: "30,0.9", 60: "29,0.9", 120: "30,0.9", 180: "15,0.45", 240: "0,0"}
    rows = {minute: f"2,2,{cells},0" for minute, cells in flows.items()}
    history = load(header, rows, '[history]\nrows = "means_from"')
    assert history.values["pump_status", "lift"].tolist() == [1] * 42 + [0] * 18
    assert np.nanmin(history.values["pump_speed", "lift"]) == pytest.approx(0.9)


@pytest.mark.parametrize(
    "header, rows, more, message",
    [
        (TOPICS.rpartition(",")[0], steady("2,2,1"), "", "pump/booster/status.*idle_pumps"),
        (TOPICS, steady("2,75,1,0"), "", "'tank/high/level' has values such as 75.*unit"),
        (TOPICS, steady("2,2,Draait,0"), "", "on_words.*'Draait'"),
        (TOPICS, steady("2,2,1,0", 30), "", "at least an hour"),
        (TOPICS, steady("2,2,1,0", 6000, 1440), "", "hours apart"),
        (f"{TOPICS},TANK/LOW/LEVEL", steady("2,2,1,0,2"), "", "both .* stand for"),
        (TOPICS, steady("2,2,1,0"), '[history.tags]\n"tank/lo/level" = "a"', "'tank/low/level'"),
        (TOPICS, steady("2,2,1,0"), '[history.tags]\n"demand/total" = "a"', "has no tag 'a'"),
    ],
)
def test_what_a_history_lacks_is_named(load, header, rows, more, message):
    with pytest.raises(InputError, match=message):
        load(header, rows, more)


def test_a_pump_that_never_ran_needs_no_tag(load):
    more = '[history]\nidle_pumps = ["booster"]'
    history = load(TOPICS.rpartition(",")[0], steady("2,2,1"), more)
    assert history.values["pump_status", "booster"].tolist() == [0] * 24


def write(path, header, rows):
    lines = (f"{START + timedelta(minutes=m)},{cells}\n" for m, cells in rows.items())
    path.write_text(f"time,{header}\n" + "".join(lines))
    return path


def test_files_for_each_quantity_and_period_are_joined_and_bare_ids_proposed(tmp_path):
    files = [
        write(tmp_path / "early.csv", "low,high", steady("2,3", 90)),
        write(tmp_path / "late.csv", "low,high", dict.fromkeys(range(60, 180, 5), "2,3")),
        write(tmp_path / "Flows.csv", "lift", steady("30", 180)),
        write(tmp_path / "Power.csv", "lift", steady("12", 180)),
        write(tmp_path / "other.csv", "booster,rising", steady("1,31", 180)),
    ]
    with pytest.raises(UnconfirmedTags) as raised:
        load_history(load_site(cascade_toml(tmp_path)), *files)
    history = load_history(load_site(cascade_toml(tmp_path, raised.value.toml)), *files)
    assert history.count == 36
    assert {key: column[35] for key, column in history.values.items()} == pytest.approx(
        {
            ("level", "low"): 2,
            ("level", "high"): 3,
            ("pump_flow", "lift"): 0.03,
            ("pump_power", "lift"): 12,
            ("pump_status", "lift"): 1,
            ("pump_status", "booster"): 1,
            ("link_flow", "rising"): 0.031,
        },
        rel=1e-4,
    )


def compressed(values, deviation):
    """The points between which a line is within `deviation`, at most eight hours apart."""
    kept = [0]
    for n in range(2, len(values)):
        since = values[kept[-1] : n + 1]
        if (
            len(since) > 97
            or np.abs(np.linspace(since[0], since[-1], len(since)) - since).max() > deviation
        ):
            kept.append(n - 1)
    return [*kept, len(values) - 1]


@pytest.mark.parametrize("deviation", [0.01, 0.02, 0.05])
def test_compressed_data_is_read_along_its_straight_lines(tmp_path, deviation):
    site, rows = load_site(cascade_toml(tmp_path)), recorded().rows
    lines = ["tag,time,value"]
    for tag in (name for name in rows[0] if name.endswith(("level", "power"))):
        values = np.array([row[tag] for row in rows])
        lines += [
            f"{tag},{rows[n]['time']},{values[n]}"
            for n in compressed(values, deviation * values.max())
        ]
    (tmp_path / "pi.csv").write_text("\n".join(lines))
    thin, full = (
        load_history(site, path)
        for path in (tmp_path / "pi.csv", recorded().write(tmp_path / "a.csv"))
    )
    for key, column in thin.values.items():
        errors = np.abs(column[: thin.count] - full.values[key][: thin.count])
        assert errors.max() <= 2 * deviation * np.nanmax(full.values[key]), key


def test_a_meter_that_reports_on_change_is_held_and_not_ramped(load):
    header = "tank/low/level,tank/high/level,pump/lift/power,pump/booster/status"
    powers = {0: 0, 200: 12, 215: 12.1, 330: 0, 500: 12}
    history = load(header, {m: f"2,3,{powers.get(m, '')},0" for m in range(0, 600, 5)})
    assert history.values["pump_power", "lift"][[39, 40, 65, 66, 99]].tolist() == pytest.approx(
        [0, 12, 12.1, 0, 0]
    )


def test_an_id_as_written_comes_before_its_abbreviation(site_from_text):
    site = site_from_text(CASCADE.replace("lift", "PUMP_1").replace("rising", "p1"))
    assert propose(site, ["PUMP_1", "p1"], ()).sure == {
        ("pump_flow", "PUMP_1"): "PUMP_1",
        ("link_flow", "p1"): "p1",
    }
