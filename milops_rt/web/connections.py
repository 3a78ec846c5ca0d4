"""Accepting HTTP connections, so that idle ones cannot take the descriptors that control needs."""

import asyncio
import contextlib
import socket
import ssl
from collections.abc import AsyncIterator, Callable

from milops_rt.runtime import race

MOST_CONNECTIONS = 64
LIFETIME_S = 30.0
"""For the handshake, one request and its answer."""


@contextlib.asynccontextmanager
async def accepting(
    host: str, port: int, protocol: Callable[[], asyncio.Protocol], tls: ssl.SSLContext | None
) -> AsyncIterator[int]:
    """Yields the port. A newcomer displaces the oldest, so a health check gets through a crowd."""
    loop, clients = asyncio.get_running_loop(), dict[socket.socket, asyncio.Task[None]]()

    async def serve(client: socket.socket) -> None:
        with contextlib.suppress(OSError):
            transport, _ = await loop.connect_accepted_socket(
                protocol, client, ssl=tls, ssl_handshake_timeout=LIFETIME_S if tls else None
            )
            try:
                await asyncio.sleep(LIFETIME_S)
            finally:
                transport.abort()

    async def accept(listener: socket.socket) -> None:
        while True:
            try:
                client, _ = await loop.sock_accept(listener)
            except OSError:  # the client has gone already, or no descriptor is free
                await asyncio.sleep(0.1)
                continue
            for closed in [old for old in clients if old.fileno() < 0]:
                clients.pop(closed).cancel()
            if len(clients) >= MOST_CONNECTIONS:
                clients.pop(next(iter(clients))).cancel()
            clients[client] = asyncio.create_task(serve(client))
            await asyncio.sleep(0)

    with contextlib.ExitStack() as stack:
        listeners = []
        found = await loop.getaddrinfo(
            host or None, port, type=socket.SOCK_STREAM, flags=socket.AI_PASSIVE
        )
        for family, address in dict.fromkeys((entry[0], entry[4]) for entry in found):
            if family == socket.AF_INET or len(found) == 1 or socket.has_dualstack_ipv6():
                listeners.append(stack.enter_context(socket.create_server(address, family=family)))
                listeners[-1].setblocking(False)
        serving = asyncio.create_task(race(*map(accept, listeners)))
        try:
            yield listeners[0].getsockname()[1]
        finally:
            for task in (tasks := [serving, *clients.values()]):
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)
