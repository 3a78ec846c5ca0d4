import asyncio
import socket
from urllib.parse import urlsplit

import pytest

from milops_rt.web.connections import MOST_CONNECTIONS, accepting
from milops_rt.web.probe import is_alive
from tests.support.broker import LOOPBACK, PATIENCE_S
from tests.support.peers import make_certificate


@pytest.mark.parametrize("has_tls", [False, True])
def test_idle_connections_keep_the_daemon_neither_from_its_broker_nor_from_its_health_check(
    broker, start_daemon, stack, tmp_path, has_tls
):
    resource = pytest.importorskip("resource")
    make_certificate(tmp_path, "page", "urn:test:page")
    tls = [f"http.cert_file={tmp_path / 'page.pem'}", f"http.key_file={tmp_path / 'page.key'}"]
    daemon = start_daemon(broker, *tls * has_tls)
    port, descriptors = urlsplit(daemon.wait_for_log("started")["page"]).port, 2 * MOST_CONNECTIONS
    daemon.wait_for_log("broker_connected")
    resource.prlimit(daemon.process.pid, resource.RLIMIT_NOFILE, (descriptors, descriptors))
    for _ in range(descriptors + 20):
        stack.enter_context(socket.create_connection((LOOPBACK, port), PATIENCE_S))
    assert is_alive(port)
    broker.stop()
    broker.start()
    daemon.wait_for_log("broker_connected", count=2)
    assert daemon.stop() == 0 and "Traceback" not in daemon.output and not is_alive(port)


async def test_a_connection_that_never_finishes_its_request_is_closed(monkeypatch):
    monkeypatch.setattr("milops_rt.web.connections.LIFETIME_S", 0.05)
    async with accepting(LOOPBACK, 0, asyncio.Protocol, None) as port:
        reader, writer = await asyncio.open_connection(LOOPBACK, port)
        assert await asyncio.wait_for(reader.read(), PATIENCE_S) == b""
        writer.close()
