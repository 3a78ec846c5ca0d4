"""The image's health check: `python -m milops_rt.web.probe [PORT]` exits 0 if the daemon lives."""

import contextlib
import http.client
import ssl
import sys

_LOOPBACK, _WAIT_S = "127.0.0.1", 5


def is_alive(port: int) -> bool:
    """With or without TLS. The certificate is not for loopback, and no secret is sent."""
    unverified = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    unverified.check_hostname, unverified.verify_mode = False, ssl.CERT_NONE
    for connection in (
        http.client.HTTPConnection(_LOOPBACK, port, _WAIT_S),
        http.client.HTTPSConnection(_LOOPBACK, port, timeout=_WAIT_S, context=unverified),
    ):
        with (
            contextlib.closing(connection),
            contextlib.suppress(OSError, http.client.HTTPException),
        ):
            connection.request("GET", "/healthz")
            return connection.getresponse().status == 200
    return False


if __name__ == "__main__":
    sys.exit(not is_alive(int(sys.argv[1]) if sys.argv[1:] else 9465))
