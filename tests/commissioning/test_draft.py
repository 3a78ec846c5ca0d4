import re
import tomllib
from pathlib import Path

import pytest

from milops_rt.commissioning.draft import propose
from milops_rt.commissioning.own_operation import own_operation
from milops_rt.commissioning.toml_text import to_toml
from milops_rt.config.loading import parse_config
from milops_rt.config.tariffs import PLACEHOLDER_PRICES
from milops_rt.network.reading import parse_network, read_network
from milops_rt.site.binding import bind
from tests.support.networks import CASCADE, changed


def draft_of(text):
    return propose(own_operation(parse_network(text, "test.inp")))


def bound(draft, text=None):
    tables = tomllib.loads(text or to_toml(draft, "test.inp"))
    return bind(parse_config(tables, folder=Path(), source="test"), draft.network, "test")


def adding(section):
    return "[TIMES]", f"{section}\n[TIMES]"


@pytest.fixture(scope="module")
def net3(wntr_networks):
    return propose(own_operation(read_network(wntr_networks / "Net3.inp")))


def test_net3s_bypass_is_scheduled_with_its_pump(net3):
    assert net3.links == {"330": "switches with pump 335"}
    assert bound(net3).commanded == ("10", "335", "330")
    assert [g.config.never_together for g in bound(net3).groups] == [(("335", "330"),)]


def test_a_link_that_a_rule_switches_with_a_pump_is_scheduled(two_pumps_inp):
    rules = (
        "[PIPES]\n twin outlet tee 1610 200 0.01 0 Closed\n[RULES]\n"
        "RULE 1\nIF SYSTEM CLOCKTIME < 3 AM\nTHEN PUMP P2 STATUS IS OPEN\n"
        "AND PIPE twin STATUS IS OPEN\nELSE PUMP P2 STATUS IS CLOSED\n"
        "AND PIPE twin STATUS IS CLOSED"
    )
    assert draft_of(two_pumps_inp(adding(rules))).links == {"twin": "switches with pump P2"}


def test_a_valve_is_scheduled_if_a_level_opens_it_but_not_if_it_is_given_settings(two_pumps_inp):
    def links(low, high):
        valve = (
            "[VALVES]\n inlet outlet tee 100 TCV 5000 0\n[CONTROLS]\n"
            f"LINK inlet {low} IF NODE tank BELOW 2.6\nLINK inlet {high} IF NODE tank ABOVE 3"
        )
        return draft_of(two_pumps_inp(adding(valve))).links

    assert links("OPEN", "CLOSED") == {"inlet": "opens and closes on the level of tank tank"}
    assert links("10", "9000") == {}


def test_levels_and_floors_are_in_the_files_units(net3):
    tank = net3.limits.tanks["1"]  # 0.1 to 32.1 ft, from 13.1
    assert (tank.min_level, tank.max_level, tank.final_level) == (6.5, 31.46, 13.1)
    assert net3.limits.pressure_floor == 28


def test_the_band_holds_the_levels_that_the_file_uses(net3):
    assert 35.2 < net3.limits.tanks["3"].max_level < 35.5


def test_only_tanks_that_stand_full_may_fill(wntr_networks):
    draft = propose(own_operation(read_network(wntr_networks / "ky4.inp")))
    assert [tank.id for tank in bound(draft).tanks if tank.may_fill] == ["T-1", "T-2"]


def test_a_tank_that_overfills_for_want_of_controls_may_not_fill(two_pumps_inp):
    operation = own_operation(parse_network(two_pumps_inp(), "test.inp"))
    assert operation.full_s(0) > 3600
    assert not propose(operation).limits.tanks["tank"].may_fill


def test_a_node_that_cannot_meet_the_usual_floor_gets_one_that_it_can(two_pumps_inp):
    draft = draft_of(two_pumps_inp())  # the town falls to 16.4 m
    assert (draft.limits.pressure_floor, draft.limits.node_floors) == (20, {"town": 14})


def test_a_pump_that_the_file_slows_gets_a_speed_range(two_pumps_inp):
    first, second = bound(draft_of(two_pumps_inp())).pumps
    assert (first.min_speed, first.max_speed, second.variable_speed) == (0.85, 1.0, False)


@pytest.mark.parametrize(
    ("energy", "placeholder"),
    [("", True), ("Global Price 1", True), ("Global Price 0.1\nGlobal Pattern daily", False)],
)
def test_the_files_tariff_is_kept_and_a_missing_one_is_marked(two_pumps_inp, energy, placeholder):
    draft = draft_of(two_pumps_inp(adding(f"[ENERGY]\n{energy}")))
    assert ("PLACEHOLDER" in to_toml(draft, "test.inp")) == placeholder
    assert bound(draft).config.tariff.hourly == (PLACEHOLDER_PRICES if placeholder else None)


def test_awkward_ids_and_paths_survive(two_pumps_inp):
    tank, pump, path = "Rés.1/#'a\\b", "[p]=1", 'C:/it\'s "here"/réseau.inp'
    draft = draft_of(two_pumps_inp((" tank ", f" {tank} "), (" P1 ", f" ~{pump} ")))
    text = to_toml(draft, path)
    assert tomllib.loads(text)["network"]["inp"] == path
    site = bound(draft, text)
    assert (site.tanks[0].id, site.tanks[0].min_level_m) == (tank, 0.8)
    assert (site.pumps[0].id, site.pumps[0].min_speed) == (f"~{pump}", 0.85)


def test_every_commented_setting_is_valid_once_uncommented(net3):
    lines = to_toml(net3, "test.inp").splitlines()
    settings = [
        line.removeprefix("# ") if line.startswith("# [") or line.split()[2:3] == ["="] else line
        for line in lines
    ]
    config = bound(net3, "\n".join(settings)).config
    assert config.pump("10").max_starts_per_day == 6
    assert config.mqtt.topics["tank/1/level"].field == "value"


def test_a_speed_that_no_pump_has_is_not_taken_for_its_range(two_pumps_inp):
    draft = draft_of(two_pumps_inp(adding("[CONTROLS]\nLINK P2 75 AT TIME 23:55")))
    assert draft.pumps["P2"].speed is None


def test_a_pump_that_fills_a_reservoir_is_left_to_the_file(two_pumps_inp):
    works = "[RESERVOIRS]\n river 200\n[PUMPS]\n raw river source POWER 5"
    assert bound(draft_of(two_pumps_inp(adding(works)))).commanded == ("P1", "P2")


@pytest.mark.parametrize(("prices", "minutes"), [("1 1 2 2", 60), ("1 2 2 2", 30)])
def test_the_step_is_no_longer_than_the_files_prices_hold(prices, minutes):
    text = changed(CASCADE, ("Pattern Timestep 1:00", "Pattern Timestep 0:30"))
    assert draft_of(re.sub(r" tariff 1 .*", f" tariff {prices}", text)).step_minutes == minutes


def test_floors_allow_for_the_busiest_day_of_the_files_week():
    def floors(*changes):
        network = parse_network(
            changed(CASCADE, (" high_town 30 4", " high_town 42 4"), *changes), "a.inp"
        )
        return propose(own_operation(network)).limits

    usual, busy = floors(), floors((" tariff 1", f" day{' 2.4' * 6}{' 1' * 18}\n tariff 1"))
    assert busy.tanks["low"].final_level == usual.tanks["low"].final_level
    assert busy.node_floors["high_town"] < usual.node_floors["high_town"]
