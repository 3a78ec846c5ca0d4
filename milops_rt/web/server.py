"""The read-only HTTP side: metrics, health and the operator page."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Callable, Sequence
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
from milops_rt.reporting.account import AccountDay
from milops_rt.reporting.operator_page import CONTENT_SECURITY_POLICY, render_page
from milops_rt.transports.status import DaemonStatus
from milops_rt.web.access import Access
from milops_rt.web.connections import accepting

log = structlog.get_logger()

_FRESH = {"Cache-Control": "no-store", "X-Content-Type-Options": "nosniff"}


@dataclass(frozen=True)
class Pages:
    status: Callable[[], DaemonStatus]
    is_alive: Callable[[], bool]
    registry: CollectorRegistry
    account: Callable[[], Sequence[AccountDay]]

    async def operator_page(self, _: web.Request) -> web.Response:
        now = self.status()
        page = await asyncio.to_thread(
            render_page, now.site, now.shown, now.link.connected, account=self.account()
        )
        headers = _FRESH | {"Content-Security-Policy": CONTENT_SECURITY_POLICY}
        return web.Response(text=page, content_type="text/html", headers=headers)

    async def metrics(self, request: web.Request) -> web.Response:
        encode, content_type = choose_encoder(request.headers.get("Accept", ""))
        return web.Response(body=encode(self.registry), headers={"Content-Type": content_type})

    async def health(self, _: web.Request) -> web.Response:
        alive = self.is_alive()
        return web.json_response({"alive": alive}, status=200 if alive else 503, headers=_FRESH)

    async def readiness(self, _: web.Request, explain: bool = True) -> web.Response:
        now = self.status()
        details = {"state": now.state, "reason": now.reason} if explain else {}
        answer = {"ready": now.ready, **details}
        return web.json_response(answer, status=200 if now.ready else 503, headers=_FRESH)


@contextlib.asynccontextmanager
async def serving(config: HttpConfig, pages: Pages, source: str) -> AsyncIterator[str]:
    """Yields the operator page's address."""
    access = Access.read(config, source)
    for caution in access.cautions(config):
        log.warning("http_open", detail=caution)

    # Open to all, for load balancers; they tell a stranger only yes or no.
    probes: dict[str, Handler] = {
        "/healthz": pages.health,
        "/readyz": partial(pages.readiness, explain=False),
    }

    @web.middleware
    async def require_login(request: web.Request, handler: Handler) -> web.StreamResponse:
        if access.admits(request.headers.get("Authorization", "")):
            return await handler(request)
        if request.path in probes:
            return await probes[request.path](request)
        if "Authorization" in request.headers:
            warnings.warning("refused", "http_login_refused", address=request.remote)
        headers = _FRESH | {"WWW-Authenticate": access.challenge}
        return web.Response(status=401, text="Log in to see this.\n", headers=headers)

    app, warnings = (
        web.Application(middlewares=[_one_request_a_connection, require_login]),
        RateLimitedLog(),
    )
    app.router.add_get("/", pages.operator_page)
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
