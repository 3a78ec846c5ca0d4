import json
from datetime import UTC, datetime, timedelta

import pytest

from milops_rt.commissioning.plan_checks import check_initial_levels, check_plan
from milops_rt.commissioning.review import check_pumps, review
from milops_rt.commissioning.setting_checks import (
    check_connections,
    check_network,
    check_prices,
    check_solver,
)
from milops_rt.config.tariffs import PLACEHOLDER_PRICES
from milops_rt.control.single_day import single_day_problem
from milops_rt.demo import free_port
from milops_rt.errors import InputError
from milops_rt.planning.planner import Planner
from milops_rt.site.binding import load_site
from tests.support.broker import Broker, Listener
from tests.support.command import milops_rt

NOW = datetime(2026, 6, 1, 9, 30, tzinfo=UTC)
QUICK = ["--set=solver.name=highs", "--set=horizon.hours=4"]


def said(findings, severity):
    return "\n".join(finding.text for finding in findings if finding.severity == severity)


def plan_problems(site):
    return said(
        check_plan(site, Planner(site).plan(single_day_problem(site)[0], time_limit_s=5)), "problem"
    )


def test_a_sound_site_passes(two_pumps_toml):
    done = milops_rt("check", two_pumps_toml, *QUICK)
    assert done.returncode == 0
    assert "EPANET verified a plan" in done.stdout
    assert "0 problems" in done.stdout


def test_a_problem_and_bad_input_have_their_own_exit_statuses(two_pumps_toml):
    weak = milops_rt("check", two_pumps_toml, *QUICK, "--set=pumps.P2.speed=[0.3, 0.4]")
    assert weak.returncode == 1
    assert "Pump P2 cannot lift" in weak.stdout
    typo = milops_rt("check", two_pumps_toml, "--set=tanks.tnak.min_level=1")
    assert typo.returncode == 2
    assert "Did you mean 'tank'?" in typo.stderr


@pytest.mark.parametrize(
    ("settings", "severity", "text"),
    [
        ([], "problem", "No prices"),
        (["tariff.price=0.1"], "warning", "same at all hours"),
        (["tariff.pumps.P1.price=0.1"], "warning", "No price for pump P2"),
        ([f"tariff.hourly={list(PLACEHOLDER_PRICES)}"], "warning", "placeholder"),
        (
            ["tariff.price=0.1", "tariff.bands=[{price=0.05, days=['sun']}]"],
            "ok",
            "from 0.05 to 0.1 per kWh",
        ),
    ],
)
def test_prices_are_explained(site_from_text, two_pumps_inp, settings, severity, text):
    assert text in said(check_prices(site_from_text(two_pumps_inp(), *settings), NOW), severity)


def test_a_price_file_that_has_run_out_is_flagged(two_pumps, tmp_path):
    rows = [f"2026-01-01T{hour:02}:00Z,0.{10 + hour}" for hour in range(24)]
    (tmp_path / "prices.csv").write_text("\n".join(["time,EUR/kWh", *rows]))
    site = two_pumps(f"tariff.file='{tmp_path / 'prices.csv'}'")
    assert "price" in said(check_prices(site, NOW), "warning").lower()


def test_a_pump_that_cannot_lift_is_told_the_heads(site_from_text, two_pumps_inp):
    site = site_from_text(two_pumps_inp(("tank  230", "tank  270")))
    text = said(check_pumps(site), "problem")
    assert "Pump P1 cannot lift" in text
    assert "at most 45.0 m, and the network needs 60." in text


def test_a_pump_behind_a_closed_pipe_is_told_so(site_from_text, two_pumps_inp):
    site = site_from_text(two_pumps_inp(("0.0110034  0  Open", "0.0110034  0  Closed")))
    assert "closed pipe or valve before node inlet" in said(check_pumps(site), "problem")


def test_a_least_speed_that_delivers_nothing_is_flagged(two_pumps):
    findings = list(check_pumps(two_pumps("pumps.P1.speed=[0.4, 1]")))
    assert "Pump P1 delivers nothing at its least speed" in said(findings, "warning")
    assert not said(findings, "problem")


def test_a_bypass_left_to_the_file_is_flagged(net3_toml):
    assert not said(check_pumps(load_site(net3_toml)), "warning")
    site = load_site(net3_toml, ["network.scheduled_links=[]"])
    assert "link 330 with pump 335" in said(check_pumps(site), "warning")


def test_a_tank_that_the_pumps_cannot_hold_is_named(site_from_text, two_pumps_inp):
    thirsty = two_pumps_inp(("210  40 ", "150  140 "))
    text = plan_problems(site_from_text(thirsty, "tariff.price=0.1", "horizon.hours=12"))
    assert "tank tank runs empty" in text
    assert "cannot be held: with every pump running" in text


def test_a_tank_that_fills_by_gravity_is_pointed_to_may_fill(site_from_text, two_pumps_inp):
    fed = two_pumps_inp(
        (" source  210", " source  210\n hill  260"),
        ("[PUMPS]", " spring hill tank 100 300 0.01 0 Open\n[PUMPS]"),
    )
    text = plan_problems(site_from_text(fed, "tariff.price=0.1", "horizon.hours=4"))
    assert "rises even with every scheduled pump off" in text
    assert "tanks.tank.may_fill" in text


def test_a_floor_out_of_reach_is_pointed_to_its_key(two_pumps):
    text = plan_problems(two_pumps("pressure.min=40", "horizon.hours=3"))
    assert "With every pump running all day it still falls to" in text
    assert "pressure.nodes.town" in text


def test_a_start_outside_the_band_is_flagged(two_pumps):
    assert not list(check_initial_levels(two_pumps()))
    findings = check_initial_levels(two_pumps("tanks.tank.min_level=3"))
    assert "starts at 2.5 m" in said(findings, "warning")


def test_coarse_verification_and_no_floor_are_flagged(two_pumps):
    text = said(check_network(two_pumps()), "warning")
    assert "every 60 minutes" in text
    assert "No pressure floor" in text
    careful = two_pumps("network.hydraulic_step_minutes=5", "pressure.min=10")
    assert not said(check_network(careful), "warning")


def test_the_evaluation_licence_is_named_only_where_it_would_be_used(two_pumps):
    from milops_rt.solvers.gurobi import is_size_limited

    text = said(check_solver(two_pumps("solver.name=auto")), "warning")
    assert ("evaluation licence" in text) == is_size_limited()
    assert not said(check_solver(two_pumps()), "warning")


def test_a_mode_that_is_left_unset_is_warned_of(two_pumps):
    assert "commands the pumps" in said(check_connections(two_pumps()), "warning")


def test_unsafe_connections_are_flagged(two_pumps):
    assert not said(check_connections(two_pumps("control.mode=control")), "warning")
    site = two_pumps(
        "mqtt.host=broker.example", "mqtt.username=a", "mqtt.password_file=gone", "http.host=::"
    )
    text = said(check_connections(site), "warning")
    assert all(words in text for words in ("not encrypted", "mqtt.password_file", "nor a login"))


def test_tags_are_listed_as_seen_stale_or_missing(net3_toml, tmp_path):
    def level(value, age):
        return json.dumps({"value": value, "ts": (datetime.now(UTC) - age).isoformat()})

    def survey():
        port = f"--set=mqtt.port={broker.port}"
        done = milops_rt("check", net3_toml, "--broker", "--wait=1", port, *QUICK)
        rows = [line.split() for line in done.stdout.splitlines() if line.startswith("milops/")]
        return done, {row[0]: row[1] for row in rows}

    with Broker(tmp_path) as broker, Listener(broker.port) as plant:
        plant.publish("milops/tank/1/level", level(13.5, timedelta()), retain=True)
        plant.publish("milops/tank/2/level", level(23, timedelta(hours=5)), retain=True)
        done, states = survey()
        assert [states[f"milops/tank/{n}/level"] for n in "123"] == ["seen", "stale", "missing"]
        assert done.returncode == 1
        assert "13.50 ft" in done.stdout
        assert "No usable level for tank 2, 3" in done.stdout
        for tank in "23":
            plant.publish(f"milops/tank/{tank}/level", level(25, timedelta()), retain=True)
        done, states = survey()
        assert states["milops/demand/total"] == "missing"
        assert "Every tank's level arrives" in done.stdout


@pytest.mark.parametrize(
    "setting",
    ["control.report_on_change=['tank/tnak/level']", "mqtt.topics.'tank/x/level'.scale=2"],
)
def test_what_the_daemon_would_refuse_is_bad_input(two_pumps, setting):
    with pytest.raises(InputError, match="tank/tank/level"):
        list(review(two_pumps(setting), NOW))


def test_a_broker_that_is_down_is_bad_input(two_pumps_toml):
    port = free_port()
    done = milops_rt("check", two_pumps_toml, "--broker", f"--set=mqtt.port={port}")
    assert done.returncode == 2
    assert f"broker 127.0.0.1:{port}" in done.stderr
