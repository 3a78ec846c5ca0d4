"""Headless Chromium, and a loopback server for it to visit."""

import base64
import html
import json
import os
import re
import subprocess
import tempfile
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from tests.support.broker import wait_for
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


class Browser:
    """One tab, worked through Chromium's own protocol on a pair of pipes."""

    def __init__(self, profile):
        (theirs_in, ours_out), (ours_in, theirs_out) = os.pipe(), os.pipe()
        options = [f"--user-data-dir={profile}", "--remote-debugging-pipe", "about:blank"]
        # It expects the pipes as descriptors 3 and 4.
        shell = ["bash", "-c", f'exec "$@" 3<&{theirs_in} 4>&{theirs_out}', "chromium"]
        self._process = subprocess.Popen(
            [*shell, require("chromium"), *_FLAGS, *options],
            pass_fds=(theirs_in, theirs_out),
            stderr=subprocess.DEVNULL,
        )
        os.close(theirs_in)
        os.close(theirs_out)
        self._out, self._in, self._unread, self._number = ours_out, ours_in, b"", 0
        self._session, self.errors = {}, []
        tab = self.send("Target.createTarget", url="about:blank")["targetId"]
        self._session = self.send("Target.attachToTarget", targetId=tab, flatten=True)
        self.send("Runtime.enable")
        self.send("Emulation.setFocusEmulationEnabled", enabled=True)

    def send(self, method, **params):
        self._number += 1
        call = {"id": self._number, "method": method, "params": params, **self._session}
        os.write(self._out, json.dumps(call).encode() + b"\0")
        while True:
            while b"\0" not in self._unread:
                more = os.read(self._in, 1 << 20)
                assert more, "Chromium has ended"
                self._unread += more
            text, _, self._unread = self._unread.partition(b"\0")
            if (message := json.loads(text)).get("id") == self._number:
                return message.get("result", {})
            if message.get("method") == "Runtime.exceptionThrown":
                self.errors.append(message["params"])

    def value(self, expression):
        """None while the page is changing, or if the expression fails."""
        found = self.send(
            "Runtime.evaluate", expression=expression, returnByValue=True, awaitPromise=True
        )
        return found.get("result", {}).get("value")

    def resize(self, width, height):
        size = {"width": width, "height": height, "deviceScaleFactor": 1, "mobile": False}
        self.send("Emulation.setDeviceMetricsOverride", **size)

    def open(self, url):
        self.send("Page.navigate", url=url)
        wait_for(lambda: self.value("document.readyState == 'complete' && location.href") == url)

    def text(self, selector):
        return self.value(f"document.querySelector({json.dumps(selector)})?.innerText") or ""

    def wait(self, selector, words):
        return wait_for(lambda: words in (text := self.text(selector)) and text)

    def fill(self, form, **values):
        for name, value in values.items():
            field = json.dumps(f"{form} [name={name}]")
            assert self.value(
                f"{{const e = document.querySelector({field}); e.value = {json.dumps(value)};"
                "e.dispatchEvent(new Event('input', {bubbles: true}))}"
            )

    def press(self, label):
        """The visible button whose name starts so, by keyboard."""
        wait_for(
            lambda: self.value(
                "[...document.querySelectorAll('button')].some(b => b.checkVisibility() && "
                f"(b.ariaLabel ?? b.innerText).startsWith({json.dumps(label)}) && "
                "(b.focus(), document.activeElement === b))"
            )
        )
        key = {"key": "Enter", "windowsVirtualKeyCode": 13}
        self.send("Input.dispatchKeyEvent", type="keyDown", text="\r", **key)
        self.send("Input.dispatchKeyEvent", type="keyUp", **key)

    def screenshot(self, path):
        path.write_bytes(base64.b64decode(self.send("Page.captureScreenshot")["data"]))

    def __enter__(self):
        return self

    def __exit__(self, *_):
        os.close(self._out)  # which ends it
        self._process.wait(20)
        os.close(self._in)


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
