"""Headless Chromium, and a loopback server for it to visit."""

import html
import json
import re
import subprocess
import tempfile
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from tests.support.tools import require

_FLAGS = [
    "--headless",
    "--no-sandbox",
    "--disable-gpu",
    "--disable-dev-shm-usage",
    "--disable-background-networking",
    "--no-proxy-server",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
]


def dom(url, *, size=(1366, 768), wait_ms=100):
    """The document after `wait_ms` of the page's own time, which passes at once."""
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as profile:
        options = [f"--user-data-dir={profile}", "--window-size={},{}".format(*size)]
        options += [f"--virtual-time-budget={wait_ms}", "--dump-dom"]
        command = [require("chromium"), *_FLAGS, *options, url]
        return subprocess.run(
            command, capture_output=True, encoding="utf-8", timeout=200, check=True
        ).stdout


def evaluate(page, expression, **options):
    """The value of a JavaScript expression once the page is laid out, and the paths it fetched."""
    probe = (
        "<script>const all = s => [...document.querySelectorAll(s)];"
        "const box = e => e.getBoundingClientRect();"
        f"document.documentElement.dataset.probe = JSON.stringify({expression})</script>"
    )
    with serving([page.replace("</body>", probe + "</body>")]) as (url, paths):
        found = re.search(r'data-probe="([^"]*)"', dom(url, **options))
    return json.loads(html.unescape(found[1])), paths


@contextmanager
def serving(pages, headers=None):
    """Answers with each page in turn, and after the last drops every connection."""
    left, paths = list(pages), []

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            paths.append(self.path)
            if left:
                self.send_response(200)
                for header in {"Content-Type": "text/html", **(headers or {})}.items():
                    self.send_header(*header)
                self.end_headers()
                self.wfile.write(left.pop(0).encode())

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}/", paths
        finally:
            server.shutdown()
