import re
from dataclasses import replace
from datetime import timedelta

import pytest

from milops_rt.control.alarms import Alarm
from milops_rt.control.decision import Decision
from milops_rt.control.overview import Overview
from milops_rt.estimation.levels import Level
from milops_rt.reporting.operator_page import CONTENT_SECURITY_POLICY, Room, render_page
from milops_rt.site.problem import Circumstances, LevelFloor
from milops_rt.telemetry.orders import Override
from tests.support.browser import dom, evaluate, serving
from tests.support.replaying import HOUR, plan_of, setpoint


def overview_of(site, commands, **changes):
    plan, zero = plan_of(site, commands), site.clock.time_zero
    now = zero + timedelta(minutes=10)
    setpoints = tuple(
        setpoint(p, s, zero) for p, s in zip(site.commanded, commands[0], strict=True)
    )
    overview = Overview(
        now,
        "optimised",
        "a new plan was verified",
        Decision(zero, "optimised", "", "id", plan, setpoints),
        levels={tank.id: Level(3.0, now, False) for tank in site.tanks},
        level_history={tank.id: ((zero - HOUR, 2.0), (zero, 2.9)) for tank in site.tanks},
        telemetry_age_s={("level", tank.id): 12.0 for tank in site.tanks},
        cost_today=12.345,
        setpoints=setpoints,
    )
    return replace(overview, **changes)


def words(page):
    return " ".join(re.sub(r"<(style|script).*?</\1>|<[^>]*>", " ", page, flags=re.S).split())


@pytest.fixture(scope="module")
def site(two_pumps):
    return two_pumps("horizon.hours=4", "site.timezone=Europe/Paris")


@pytest.fixture(scope="module")
def overview(site):
    return overview_of(site, [[0.84, 0], [0.84, 0], [0, 0], [0.8, 0]])


def test_it_says_what_each_pump_does_now_and_next(site, overview):
    text = words(render_page(site, overview, True))
    assert "Optimised a new plan was verified Mon 04 Jan 00:10:00 CET" in text
    assert "P1 on 84% off at 02:00 Pump P2 off no change" in text
    assert "Cost so far today 12.35" in text
    assert "tank 3.00 m" in text
    assert "Levels tank: 12 s" in text


def test_it_shows_what_is_wrong(site, overview):
    now = overview.time
    troubled = replace(
        overview,
        alarms=tuple(Alarm("frozen", "tank", f"alarm number {n}") for n in range(6)),
        overrides=(Override("unavailable", "P2", now + HOUR, now + 2 * HOUR),),
        levels={"tank": Level(0.2, now, True)},
        pumps_running={"P1": False},
    )
    text = words(render_page(site, troubled, False))
    assert all(f"Alarm number {n}" in text for n in range(6))
    assert "The broker is not connected" in text
    assert "Pump P2 out of service from Mon 4 Jan 01:10 until Mon 4 Jan 02:10" in text
    assert "on 84% is stopped" in text
    assert "estimated, below band" in text


def test_filled_prices_are_a_notice_and_no_alarm(site, overview):
    filled = replace(overview, alarms=(Alarm("forecast", "", "No price is known"),))
    page = render_page(site, filled, True)
    assert '<li class="warn">No price is known' in page
    assert "Alarms none" in words(page)


def test_a_breach_that_the_plan_expects_is_shown(two_pumps):
    site = two_pumps("horizon.hours=5")
    text = words(render_page(site, overview_of(site, [[0, 0]] * 5), True))
    assert re.search(r"Expected from Mon 4 Jan 0\d:00: tank tank falls to", text)


def test_before_any_reading_and_after_the_plans_end_pumps_are_local(site, overview):
    starting = Overview(overview.time, "starting", "waiting")
    expired = replace(overview, time=overview.time + 9 * HOUR, setpoints=())
    for shown in (starting, expired):
        assert "No plan is in force. Pump P1 local Pump P2 local" in words(
            render_page(site, shown, True)
        )
    assert "tank no reading" in words(render_page(site, starting, True))


def test_advice_is_not_shown_as_a_command(two_pumps, overview):
    site = two_pumps("horizon.hours=4", "control.mode=advisory")
    text = words(render_page(site, replace(overview, setpoints=()), True))
    assert "Advisory: no setpoints are sent" in text
    assert "Advised Next" in text


@pytest.mark.parametrize("size", [(1920, 1080), (500, 900)])
def test_eleven_pumps_and_seven_tanks_are_legible_and_ids_stay_text(big_site, big_schedule, size):
    alarms = (Alarm("frozen", "", "<img src=/alarm>"),)
    overview = overview_of(big_site, big_schedule, reason="<img src=/reason>", alarms=alarms)
    seen, fetched = evaluate(
        render_page(big_site, overview, True),
        """{
            pumps: all(".link .id").map(e => e.textContent),
            tanks: all(".tank .id").map(e => e.textContent),
            injected: all("img, [onclick], form, input, button").length + all("script").length - 2,
            overflow: document.documentElement.scrollWidth - innerWidth,
            narrowest: Math.min(...all(".plot").map(e => box(e).width)),
            bottom: Math.max(...all(".plot").map(e => box(e).bottom)),
            smallest: Math.min(...all("main *").map(e => parseFloat(getComputedStyle(e).fontSize))),
            collisions: all(".times span + span").filter(
                e => box(e).width && box(e).left < box(e.previousElementSibling).right).length,
        }""",
        size=size,
    )
    assert seen["pumps"] == [big_site.commanded[n] for n in (0, 7, 1, 8, 2, 9, 3, 10, 4, 5, 6)]
    assert seen["tanks"] == [tank.id for tank in big_site.tanks]
    assert (seen["injected"], seen["collisions"], fetched) == (0, 0, ["/"])
    assert seen["overflow"] <= 0
    assert seen["narrowest"] > 240
    assert seen["smallest"] >= 11
    assert size[0] < 1920 or seen["bottom"] < 1000


def test_trouble_comes_first_and_floors_are_drawn(big_site, big_schedule):
    noon = big_site.clock.time_zero + 12 * HOUR
    floors = (
        LevelFloor("T7", 4, noon, noon + HOUR),
        LevelFloor("007", 4, noon, noon + LevelFloor.MOMENT),
    )
    overview = overview_of(big_site, big_schedule)
    plan = plan_of(big_site, big_schedule, circumstances=Circumstances(level_floors=floors))
    alarms = (Alarm("pump_tripped", "PU7", "tripped"), Alarm("sensor_frozen", "T7", "frozen"))
    overview = replace(overview, alarms=alarms, decision=replace(overview.decision, plan=plan))
    page = render_page(big_site, overview, True, room=Room(may_ask=True, may_write=True))
    assert re.search(r"Station (\S+)", words(page))[1] == "PU7"
    first = page.split('<div class="tank">')[1]
    assert 'title="T7"' in first and '<path class="floor" d="M749.1' in first
    assert page.count(">Trust again<") == 1 == first.count(">Trust again<")
    assert page.count('<path class="floor-mark"') == 1


def test_demand_charge_windows_and_the_level_for_cover_are_drawn(two_pumps):
    charge = '{name = "peak", price_per_kw = 9, windows = [{start = "01:00", end = "02:00"}]}'
    site = two_pumps("horizon.hours=4", f"tariff.demand_charges=[{charge}]", "site.cover_hours=2")
    overview, cover = overview_of(site, [[0.84, 0]] * 4), Circumstances(cover_m=((1.5,),) * 4)
    plan = plan_of(site, [[0.84, 0]] * 4, circumstances=cover)
    page = render_page(
        site, replace(overview, decision=replace(overview.decision, plan=plan)), True
    )
    assert '<path class="charged" d="M250.00 88.0H500.00' in page
    assert re.search(r'<path class="cover" d="M\d+\.\d ', page)
    assert f"Hours of cover {plan.cover_hours(site):.1f}" in words(page)


def test_it_refreshes_itself_then_shows_that_the_daemon_is_lost(site, overview):
    pages = [render_page(site, replace(overview, reason=r), True) for r in ("first", "second")]
    with serving(pages, {"Content-Security-Policy": CONTENT_SECURITY_POLICY}) as (url, _):
        page = dom(url, wait_ms=12_000)
    assert '<span id="reason">second</span>' in page
    assert '<div id="lost" role="alert">' in page
    assert "<title>No contact" in page
    assert re.search(r'<span id="heard">[^<]*\d:\d\d', page)


def test_it_recovers_when_the_daemon_is_back(site, overview):
    first, back = (render_page(site, replace(overview, reason=r), True) for r in ("first", "back"))
    with serving([first, "<h1>Bad gateway</h1>", back]) as (url, _):
        page = dom(url, wait_ms=12_000)
    assert '<span id="reason">back</span>' in page
    assert '<div id="lost" role="alert" hidden="">' in page
