"""The operator page and its JSON API: who is asking, whether they may, and each route."""

import asyncio
import csv
import io
import json
import time
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import asdict, replace
from ipaddress import ip_address, ip_network
from typing import Any, Protocol

import structlog
from aiohttp import web

from milops_rt.config.http import HttpConfig
from milops_rt.errors import InputError, suggest
from milops_rt.limits.wording import local_time
from milops_rt.logs import RateLimitedLog
from milops_rt.reporting.account import AccountDay
from milops_rt.reporting.month import month_report
from milops_rt.reporting.month_files import FORMS, months_text
from milops_rt.reporting.operator_page import CONTENT_SECURITY_POLICY, Room, render_page
from milops_rt.reporting.pages import render
from milops_rt.reporting.writing import as_text
from milops_rt.site.model import Site
from milops_rt.site.stations import stations_of
from milops_rt.store.events import Event
from milops_rt.telemetry.orders import links_to_hold
from milops_rt.transports.channels import Channel
from milops_rt.transports.decoding.orders import LONGEST_NOTE, words_at
from milops_rt.transports.decoding.payloads import Rejected
from milops_rt.transports.status import Answer, DaemonStatus, status_json
from milops_rt.transports.what_if import Inquiry, each_order
from milops_rt.web.access import Access
from milops_rt.web.preview import render_preview
from milops_rt.web.users import LOCKOUT_S, TooManyFailures, User, Users

log = structlog.get_logger()

FRESH = {"Cache-Control": "no-store", "X-Content-Type-Options": "nosniff"}
_PATIENCE_S = 20.0
"""For a what-if, within the life of a connection."""

Body = dict[str, Any]
Route = Callable[[web.Request], Awaitable[web.Response]]


class Desk(Protocol):
    """What the daemon offers the control room. Bad input raises InputError or Rejected."""

    def status(self) -> DaemonStatus: ...

    def room(self) -> Room: ...

    def account(self) -> Sequence[AccountDay]: ...

    def plan(self) -> Body | None: ...

    async def events(self) -> Sequence[Event]: ...

    def ask(self, question: Body) -> Inquiry: ...

    def inquiry(self, number: int) -> Inquiry | None: ...

    async def order(self, orders: Sequence[tuple[Channel, Any]], user: str) -> list[Answer]: ...

    async def grant(self, station: str | None, taken: bool, user: str, note: str | None) -> str: ...

    async def acknowledge(self, name: str, subject: str, user: str, note: str | None) -> None: ...


class Refusal(Exception):
    def __init__(self, status: int, why: str) -> None:
        super().__init__(why)
        self.status = status


class ControlRoom:
    def __init__(self, desk: Desk, config: HttpConfig, access: Access) -> None:
        self._desk, self._config, self._access, self._log = desk, config, access, RateLimitedLog()
        self.users: Users | None = access.users

    def routes(self) -> list[web.RouteDef]:
        """All that write are posts, and each of those names its user through `_operator`."""
        reading = {
            "/": self._page,
            "/login": self._login_page,
            "/api/status": self._status,
            "/api/site": self._site,
            "/api/plan": self._plan,
            "/api/events": self._events,
            "/api/events.csv": self._events_csv,
            r"/api/report/{month:\d{4}-\d\d}.{form:html|csv|json}": self._report,
            r"/api/what-if/{number:\d{1,9}}": self._answer,
        }
        posting = {
            "/login": self._log_in,
            "/api/logout": self._log_out,
            "/api/what-if": self._what_if,
            "/api/orders": self._orders,
            "/api/control": self._control,
            "/api/acknowledge": self._acknowledge,
        }
        return [
            *(web.get(path, _worded(route)) for path, route in reading.items()),
            *(web.post(path, _worded(route)) for path, route in posting.items()),
        ]

    def user(self, request: web.Request) -> User | None:
        if self.users is None:
            return None
        header = self._config.user_header
        if header and header in request.headers and self._is_from_proxy(request):
            names = request.headers.getall(header)
            return self.users.named(names[0]) if len(names) == 1 else None
        return self.users.of_session(request.cookies.get(_cookie(request), ""))

    def login_form(self, status: int, problem: str = "") -> web.Response:
        return self._html(render("login.html", self._desk.status().site, problem=problem), status)

    def _is_from_proxy(self, request: web.Request) -> bool:
        try:
            address = ip_address(request.remote or "")
        except ValueError:
            return False
        return any(address in ip_network(proxy) for proxy in self._config.proxies)

    def _member(self, request: web.Request) -> User:
        if self.users is None:
            raise Refusal(403, "This page is read-only until http.users_file names its users.")
        if (user := self.user(request)) is None:
            raise Refusal(401, "Log in first.")
        return user

    def _operator(self, request: web.Request) -> str:
        if (user := self._member(request)).role != "operator":
            raise Refusal(403, f"{user.name} is a viewer. Only an operator may do this.")
        self._require_charge()
        return user.name

    def _require_charge(self) -> None:
        if (link := self._desk.status().link).rival:
            raise Refusal(409, "This is the standby. Use the page of the controller in charge.")
        if not link.may_decide:
            raise Refusal(409, "This controller has not reached SCADA yet, so it is not in charge.")

    def _html(self, text: str, status: int = 200) -> web.Response:
        policy = CONTENT_SECURITY_POLICY + "; frame-ancestors 'none'" * bool(self.users)
        headers = FRESH | {"Content-Security-Policy": policy}
        return web.Response(text=text, status=status, content_type="text/html", headers=headers)

    async def _page(self, request: web.Request) -> web.Response:
        now, user = self._desk.status(), self.user(request)
        room = replace(
            self._desk.room(),
            has_users=self.users is not None,
            user=user.name if user else None,
            may_ask=user is not None and now.link.may_decide,
            may_write=user is not None and user.role == "operator" and now.link.may_decide,
        )
        account = self._desk.account()
        page = await asyncio.to_thread(
            render_page, now.site, now.shown, now.link.connected, account=account, room=room
        )
        return self._html(page)

    async def _login_page(self, _: web.Request) -> web.Response:
        if self.users is None:
            raise Refusal(404, "There are no users to log in as.")
        return self.login_form(200)

    async def _log_in(self, request: web.Request) -> web.Response:
        if self.users is None:
            raise Refusal(403, "There are no users to log in as.")
        try:
            form = await request.post()
        except (ValueError, LookupError):
            raise Refusal(400, "Send a form with a name and a password.") from None
        name, password = str(form.get("name", "")), str(form.get("password", ""))
        try:
            token = await self.users.log_in(name, password, request.remote or "")
        except TooManyFailures:
            self._log.warning("limited", "http_login_limited", address=request.remote)
            return self.login_form(429, f"Too many failed logins. Wait {LOCKOUT_S // 60} minutes.")
        if token is None:
            self._log.warning("refused", "http_login_refused", address=request.remote)
            return self.login_form(401, "The name or the password is wrong.")
        response = web.Response(status=303, headers=FRESH | {"Location": "./"})
        secure = bool(self._access.tls) or request.headers.get("Origin", "").startswith("https:")
        response.set_cookie(
            _cookie(request), token, httponly=True, samesite="Strict", secure=secure
        )
        return response

    async def _log_out(self, request: web.Request) -> web.Response:
        self._member(request)
        assert self.users
        self.users.log_out(request.cookies.get(_cookie(request), ""))
        return _json({"detail": "logged out"})

    async def _status(self, _: web.Request) -> web.Response:
        return _json(status_json(self._desk.status()))

    async def _site(self, _: web.Request) -> web.Response:
        site = self._desk.status().site
        units = site.network.units
        return _json(
            {
                "pump": [pump.id for pump in site.pumps],
                "tank": [tank.id for tank in site.tanks],
                "link": links_to_hold(site.network),
                "group": [group.name for group in site.groups if group.pumps],
                "node": [junction.id for junction in site.network.junctions],
                "stations": {station.name: station.links for station in stations_of(site)},
                "units": {"min_level": units.length, "flow": units.flow, "max_power_kw": "kW"},
            }
        )

    async def _plan(self, _: web.Request) -> web.Response:
        if (plan := self._desk.plan()) is None:
            raise Refusal(404, "No plan is in force.")
        return _json(plan)

    async def _events(self, _: web.Request) -> web.Response:
        site, events = self._desk.status().site, await self._desk.events()
        return await asyncio.to_thread(lambda: _json({"events": _event_rows(site, events)}))

    async def _events_csv(self, _: web.Request) -> web.Response:
        site, events = self._desk.status().site, await self._desk.events()
        text = await asyncio.to_thread(lambda: _csv(_event_rows(site, events)))
        headers = FRESH | {"Content-Disposition": 'attachment; filename="events.csv"'}
        return web.Response(text=text, content_type="text/csv", headers=headers)

    async def _report(self, request: web.Request) -> web.Response:
        site, days = self._desk.status().site, self._desk.account()
        month, form = request.match_info["month"], request.match_info["form"]
        if not any(day.billing_month == month for day in days):
            raise Refusal(404, f"No day of {month} is booked.")
        text = await asyncio.to_thread(
            lambda: months_text(site, [month_report(site, days, month)], form)
        )
        if form == "html":
            return self._html(text)
        headers = FRESH | {"Content-Disposition": f'attachment; filename="report-{month}.{form}"'}
        return web.Response(text=text, content_type=FORMS[form], headers=headers)

    async def _what_if(self, request: web.Request) -> web.Response:
        self._member(request)
        self._require_charge()
        return await self._when_answered(request, self._desk.ask(await _body(request)))

    async def _answer(self, request: web.Request) -> web.Response:
        self._member(request)
        if (inquiry := self._desk.inquiry(int(request.match_info["number"]))) is None:
            raise Refusal(404, "That what-if is no longer kept. Ask it again.")
        return await self._when_answered(request, inquiry)

    async def _when_answered(self, request: web.Request, inquiry: Inquiry) -> web.Response:
        deadline_s = time.monotonic() + _PATIENCE_S
        while (answer := inquiry.answer) is None:
            if time.monotonic() > deadline_s:
                return _json({"number": inquiry.number, "id": inquiry.id}, 202)
            await asyncio.sleep(0.05)
        if inquiry.comparison and "html" in request.query:
            preview = await asyncio.to_thread(render_preview, inquiry.comparison, answer)
            answer = answer | {"html": preview}
        return _json(answer, 400 if "error" in answer else 200)

    async def _orders(self, request: web.Request) -> web.Response:
        user, body = self._operator(request), await _body(request, "orders")
        orders = each_order(self._desk.status().site, body.get("orders"))
        answers = await self._desk.order(orders, user)
        refused = "; ".join(f"{a.topic}: {a.detail}" for a in answers if not a.accepted)
        found: Body = {"answers": [asdict(answer) for answer in answers]}
        return _json(found | {"error": refused}, 400) if refused else _json(found)

    async def _control(self, request: web.Request) -> web.Response:
        user, body = self._operator(request), await _body(request, "action", "station", "note")
        if body.get("action") not in ("take", "release"):
            raise Refusal(400, '"action" must be "take" or "release".')
        station = str(body["station"]) if "station" in body else None
        note, taken = words_at(body, "note", LONGEST_NOTE), body["action"] == "take"
        return _json({"detail": await self._desk.grant(station, taken, user, note)})

    async def _acknowledge(self, request: web.Request) -> web.Response:
        user, body = self._operator(request), await _body(request, "name", "id", "note")
        name, subject = str(body.get("name")), str(body.get("id", ""))
        await self._desk.acknowledge(name, subject, user, words_at(body, "note", LONGEST_NOTE))
        return _json({"detail": "acknowledged"})


def _worded(route: Route) -> Route:
    """Refuses a post from another origin, and answers bad input with a sentence."""

    async def answer(request: web.Request) -> web.Response:
        try:
            if request.method == "POST" and not _is_same_origin(request):
                raise Refusal(403, "A request from another origin is refused.")
            return await route(request)
        except (Refusal, InputError, Rejected) as error:
            return _json({"error": str(error)}, error.status if isinstance(error, Refusal) else 400)

    return answer


def _is_same_origin(request: web.Request) -> bool:
    """A browser says where a post comes from; a program has no origin, nor others' cookies."""
    if relation := request.headers.get("Sec-Fetch-Site"):
        return relation == "same-origin"
    if (origin := request.headers.get("Origin")) is None:
        return True
    return origin.partition("://")[2].lower() == request.host.lower()


async def _body(request: web.Request, *keys: str) -> Body:
    """With `keys`, any other is refused: a mistyped station must not mean the whole site."""
    if request.content_type != "application/json":
        raise Refusal(415, "Send JSON, with Content-Type: application/json.")
    try:
        body = json.loads(await request.read())
    except (ValueError, RecursionError):
        body = None
    if not isinstance(body, dict):
        raise Refusal(400, "Send a JSON object.")
    if keys and (unknown := [key[:40] for key in body if key not in keys]):
        raise Refusal(400, f"Unknown key {unknown[0]!r}. {suggest(unknown[0], keys)}")
    return body


def _json(body: Body, status: int = 200) -> web.Response:
    return web.json_response(body, status=status, headers=FRESH)


def _cookie(request: web.Request) -> str:
    """A browser sends a host's cookies to all its ports, and one host may run several sites."""
    address = request.get_extra_info("sockname")
    return f"milops-{address[1] if address else 0}"


def _event_rows(site: Site, events: Sequence[Event]) -> list[Body]:
    return [vars(event) | {"time": local_time(site, event.time)} for event in events]


def _csv(rows: Sequence[Body]) -> str:
    writer = csv.writer(text := io.StringIO("\ufeff"))
    text.seek(1)
    writer.writerow(["time", "kind", "user", "text", "note"])
    for row in rows:
        cells = (as_text(row[key] or "") for key in ("user", "text", "note"))
        writer.writerow([row["time"], row["kind"], *cells])
    return text.getvalue()
