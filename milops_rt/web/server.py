"""The HTTP server: metrics, health, and the way in to the control room."""

import contextlib
from collections.abc import AsyncIterator, Callable
from dataclasses import dataclass
from functools import partial

import structlog
from aiohttp import web
from aiohttp.typedefs import Handler
from prometheus_client import CollectorRegistry
from prometheus_client.exposition import choose_encoder

from milops_rt.config.http import HttpConfig
from milops_rt.errors import InputError
from milops_rt.logs import RateLimitedLog
from milops_rt.web.access import Access
from milops_rt.web.connections import accepting
from milops_rt.web.control_room import FRESH, ControlRoom, Desk

log = structlog.get_logger()


@dataclass(frozen=True)
class Pages:
    is_alive: Callable[[], bool]
    registry: CollectorRegistry
    desk: Desk

    async def metrics(self, request: web.Request) -> web.Response:
        encode, content_type = choose_encoder(request.headers.get("Accept", ""))
        return web.Response(body=encode(self.registry), headers={"Content-Type": content_type})

    async def health(self, _: web.Request) -> web.Response:
        alive = self.is_alive()
        return web.json_response({"alive": alive}, status=200 if alive else 503, headers=FRESH)

    async def readiness(self, _: web.Request, explain: bool = True) -> web.Response:
        now = self.desk.status()
        details = {"state": now.state, "reason": now.reason} if explain else {}
        answer = {"ready": now.ready, **details}
        return web.json_response(answer, status=200 if now.ready else 503, headers=FRESH)


@contextlib.asynccontextmanager
async def serving(config: HttpConfig, pages: Pages, source: str) -> AsyncIterator[str]:
    """Yields the operator page's address."""
    access = Access.read(config, source)
    for caution in access.cautions(config):
        log.warning("http_open", detail=caution)

    room = ControlRoom(pages.desk, config, access)
    # Open to all, for load balancers; they tell a stranger only yes or no.
    probes: dict[str, Handler] = {
        "/healthz": pages.health,
        "/readyz": partial(pages.readiness, explain=False),
    }

    @web.middleware
    async def require_login(request: web.Request, handler: Handler) -> web.StreamResponse:
        # With users, the page needs a login even where the metrics need none.
        is_private = access.users and not config.open_to_view and request.path != "/metrics"
        admitted = access.admits(request.headers.get("Authorization", ""))
        if (admitted and (access.is_locked or not is_private)) or room.user(request):
            return await handler(request)
        if access.users and request.path == "/login":
            return await handler(request)
        if request.path in probes:
            return await probes[request.path](request)
        if "Authorization" in request.headers:
            warnings.warning("refused", "http_login_refused", address=request.remote)
        if access.users and request.path == "/":
            form = room.login_form(401)  # a browser shows it if the shared login is cancelled
            form.headers.update({"WWW-Authenticate": access.challenge} if access.password else {})
            return form
        headers = FRESH | {"WWW-Authenticate": access.challenge}
        return web.Response(status=401, text="Log in to see this.\n", headers=headers)

    app, warnings = (
        web.Application(middlewares=[_one_request_a_connection, require_login]),
        RateLimitedLog(),
    )
    app.add_routes(room.routes())
    app.router.add_get("/metrics", pages.metrics)
    app.router.add_get("/healthz", pages.health)
    app.router.add_get("/readyz", pages.readiness)
    runner = web.AppRunner(app, access_log=None, shutdown_timeout=0.25)
    await runner.setup()
    assert runner.server
    async with contextlib.AsyncExitStack() as stack:
        stack.push_async_callback(runner.cleanup)
        try:
            port = await stack.enter_async_context(
                accepting(config.host, config.port, runner.server, access.tls)
            )
        except OSError as error:
            cause = (error.strerror or str(error)).partition(" (while")[0]
            raise InputError(
                f"{source}: cannot serve HTTP on {config.host}:{config.port}: {cause}. "
                "Is another controller running? Else choose another http.port or http.host."
            ) from None
        host = f"[{config.host}]" if ":" in config.host else config.host
        yield f"http{'s' if access.tls else ''}://{host}:{port}/"


@web.middleware
async def _one_request_a_connection(request: web.Request, handler: Handler) -> web.StreamResponse:
    """So that the end of a connection's lifetime cuts no later request short."""
    (response := await handler(request)).force_close()
    return response
