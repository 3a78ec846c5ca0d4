"""Who may write through the page's API, on the real server and service."""

import contextlib
from dataclasses import replace
from types import SimpleNamespace

import aiohttp
import pytest
from typer.testing import CliRunner

from milops_rt.cli.app import app
from milops_rt.daemon.components import Components
from milops_rt.daemon.desk import ServiceDesk
from milops_rt.daemon.service import ControlService
from milops_rt.errors import InputError
from milops_rt.forecasting.forecaster import Forecaster
from milops_rt.reporting.account import AccountDay
from milops_rt.runtime import SteppedClock
from milops_rt.transports.interface import LinkState
from milops_rt.web.server import Pages, serving
from milops_rt.web.users import MOST_FAILURES, Users, set_account
from tests.support.control_rig import MIDNIGHT, SteadyPlanner
from tests.web.conftest import PASSWORD

OFF = {"action": "off", "minutes": 30}
WRITES = {
    "orders": {"orders": {"pump/P1/override": OFF | {"user": "someone else"}}},
    "control": {"action": "release"},
    "acknowledge": {"name": "level_missing", "id": "tank", "note": "on my way"},
}


@pytest.fixture
async def serve(two_pumps):
    async with contextlib.AsyncExitStack() as stack:

        async def start(*settings, days=()):
            site = two_pumps("http.port=0", *settings)
            room = SimpleNamespace(link=LinkState(connected=True, may_decide=True))
            parts = Components(site, Forecaster(site), SteadyPlanner(site))
            service = ControlService(parts, None, SteppedClock(MIDNIGHT), link=lambda: room.link)
            pages = Pages(
                lambda: True, service.counters.registry, ServiceDesk(service, lambda: days)
            )
            url = await stack.enter_async_context(serving(site.config.http, pages, "site.toml"))
            client = aiohttp.ClientSession(url, cookie_jar=aiohttp.CookieJar(unsafe=True))
            room.client, room.service = await stack.enter_async_context(client), service
            return room

        yield start


async def log_in(room, name, password=PASSWORD):
    return (await room.client.post("/login", data={"name": name, "password": password})).status


async def writes(room, **headers):
    """The statuses with which each kind of write is answered."""
    posts = (
        room.client.post(f"/api/{p}", json=body, headers=headers) for p, body in WRITES.items()
    )
    return {(await post).status for post in posts}


async def test_with_no_users_the_page_is_read_and_nothing_is_written(serve):
    room = await serve()
    assert "<button" not in (await (await room.client.get("/")).text()).partition("<script")[0]
    assert await writes(room) == {403}
    assert (await room.client.post("/api/what-if", json={})).status == 403
    assert not room.service.journal.events.recent


async def test_only_an_operator_writes_from_this_origin_and_not_on_a_standby(serve, users_file):
    room = await serve(f"http.users_file={users_file}")
    for path, status in {"/": 401, "/api/events": 401, "/metrics": 200, "/healthz": 200}.items():
        assert (await room.client.get(path)).status == status
    assert await writes(room) == {401}
    assert await log_in(room, "vic") == 200 and await writes(room) == {403}
    assert await log_in(room, "ana") == 200
    assert await writes(room, Origin="http://127.0.0.1:1") == {403}
    assert await writes(room, **{"Sec-Fetch-Site": "same-site"}) == {403}
    assert (await room.client.post("/api/control", data='{"action": "release"}')).status == 415
    leading, room.link = room.link, replace(room.link, may_decide=False, rival="other")
    assert await writes(room) == {409}
    assert not room.service.journal.events.recent

    room.link = leading
    assert await writes(room) == {200}
    events = (await (await room.client.get("/api/events")).json())["events"]
    assert [(event["kind"], event["user"], event["note"]) for event in events] == [
        ("order", "ana", None),
        ("control", "ana", None),
        ("alarm", None, None),
        ("acknowledged", "ana", "on my way"),
    ]
    assert "seen by ana" in await (await room.client.get("/")).text()
    set_account(users_file, "ana", None)
    assert await writes(room) == {401}


@pytest.mark.parametrize(
    ("path", "body", "words"),
    [
        ("control", {"action": "release", "staton": "P1"}, "Did you mean 'station'"),
        ("control", {"action": "release", "station": "P9"}, "no station 'P9'"),
        ("orders", {"orders": {"pump/P1/override": OFF, "pump/P2/override": "off"}}, "must expire"),
        ("orders", {"orders": {"tank/tank/level": 3}}, "not the topic of an order"),
        ("what-if", {}, "no usable level"),
        ("acknowledge", {"name": "no_plan"}, "No alarm"),
    ],
)
async def test_a_request_that_is_unclear_changes_nothing(serve, users_file, path, body, words):
    room = await serve(f"http.users_file={users_file}")
    await log_in(room, "ana")
    answer = await room.client.post(f"/api/{path}", json=body)
    assert answer.status == 400 and words in (await answer.json())["error"]
    assert room.service.status()["overrides"] == room.service.status()["released"] == []


async def test_failed_logins_are_limited_for_that_name(serve, users_file):
    room = await serve(f"http.users_file={users_file}")
    assert [await log_in(room, "ana", "wrong") for _ in range(MOST_FAILURES)] == [401] * 5
    assert (await log_in(room, "ana"), await log_in(room, "vic")) == (429, 200)


@pytest.mark.parametrize(("proxy", "status"), [("127.0.0.0/8", 200), ("192.0.2.1", 401)])
async def test_a_header_names_the_user_only_from_the_proxy(serve, users_file, proxy, status):
    header = ("http.user_header=X-User", f"http.proxies=['{proxy}']")
    room = await serve(f"http.users_file={users_file}", *header)
    assert await writes(room, **{"X-User": "nobody"}) == {401}
    assert await writes(room, **{"X-User": "ana"}) == {status}


async def test_the_command_keeps_a_hash_that_logs_in(two_pumps_toml, tmp_path):
    path = tmp_path / "users.toml"
    with pytest.raises(InputError, match="milops-rt user"):
        Users(path)
    words = [
        "user",
        str(two_pumps_toml),
        "Zoë O.",
        "--role=operator",
        f"--set=http.users_file={path}",
    ]
    assert CliRunner().invoke(app, words, input=f"{PASSWORD}\n" * 2).exit_code == 0
    assert PASSWORD not in path.read_text() and path.stat().st_mode & 0o077 == 0
    users = Users(path)
    assert users.of_session(await users.log_in("Zoë O.", PASSWORD, "")).role == "operator"


async def test_the_page_leads_to_each_months_report_behind_the_login(serve, users_file):
    day = AccountDay(MIDNIGHT.date(), "2027-01", "control", 24, 80, 500, 1, 0, 100)
    room = await serve(f"http.users_file={users_file}", days=[day])
    assert (await room.client.get("/api/report/2027-01.csv")).status == 401
    await log_in(room, "vic")
    page = await (await room.client.get("/")).text()
    for form, kind in {"html": "text/html", "csv": "text/csv", "json": "application/json"}.items():
        assert f'href="api/report/2027-01.{form}"' in page
        answer = await room.client.get(f"/api/report/2027-01.{form}")
        assert answer.content_type == kind and "not itemised" in await answer.text()
    assert (await answer.json())["months"][0]["summary"]["saving"] == 20
    assert (await room.client.get("/api/report/2027-02.html")).status == 404
