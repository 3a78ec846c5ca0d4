"""TLS and login, on the real daemon."""

import base64
import http.client
import json
import ssl
from types import SimpleNamespace
from urllib.parse import urlsplit

import pytest

from milops_rt.errors import InputError
from milops_rt.web.access import Access
from milops_rt.web.probe import is_alive
from tests.support.broker import LOOPBACK, PATIENCE_S, free_port
from tests.support.peers import make_certificate


@pytest.fixture(scope="module")
def tls(tmp_path_factory):
    make_certificate(folder := tmp_path_factory.mktemp("tls"), "page", "urn:test:page")
    return [f"http.cert_file={folder / 'page.pem'}", f"http.key_file={folder / 'page.key'}"]


def basic(login):
    return f"Basic {base64.b64encode(login.encode()).decode()}"


def test_only_the_password_or_the_token_opens_the_pages(tls, start_daemon, tmp_path):
    (tmp_path / "http-password").write_text("pässword: long\n")
    (tmp_path / "token").write_text("t0ken\r\n")
    settings = (*tls, "http.username=operator", f"http.token_file={tmp_path / 'token'}")
    no_broker, credentials = (
        SimpleNamespace(port=free_port()),
        {"CREDENTIALS_DIRECTORY": str(tmp_path)},
    )
    daemon = start_daemon(no_broker, *settings, env=credentials)
    page = urlsplit(daemon.wait_for_log("started")["page"])
    trust = ssl.create_default_context(cafile=tls[0].partition("=")[2])
    trust.check_hostname, trust.verify_flags = False, ssl.VERIFY_DEFAULT
    browser = http.client.HTTPSConnection(LOOPBACK, page.port, timeout=PATIENCE_S, context=trust)

    def get(path, authorization=None):
        browser.request(
            "GET", path, headers={"Authorization": authorization} if authorization else {}
        )
        answer = browser.getresponse()
        return answer.status, answer.read().decode()

    assert page.scheme == "https"
    for path in ("/", "/metrics"):
        for right in (basic("operator:pässword: long"), "Bearer t0ken"):
            assert get(path, right)[0] == 200
        for wrong in (None, basic("operator:"), basic(":t0ken"), "Bearer ", "Bearer t0", "Basic é"):
            assert get(path, wrong) == (401, "Log in to see this.\n")
    assert get("/healthz")[0] == 200
    assert json.loads(get("/readyz")[1]) == {"ready": False}
    assert "reason" in json.loads(get("/readyz", "Bearer t0ken")[1])
    browser.close()
    assert is_alive(page.port)
    assert daemon.logged("http_login_refused") and "t0ken" not in daemon.output


@pytest.mark.parametrize(
    ("setting", "words"),
    [
        ("http.username=operator", "needs a password"),
        ("http.token_file={}/empty", "is empty"),
        ("http.token_file={}/absent", "http.token_file"),
        ("http.cert_file={}/empty", "http.cert_file: cannot use"),
        ("http.token=abc", "never kept in the configuration"),
    ],
)
def test_a_secret_that_is_missing_never_leaves_the_door_open(two_pumps, tmp_path, setting, words):
    (tmp_path / "empty").write_text("\n")
    with pytest.raises(InputError, match=words):
        Access.read(two_pumps(setting.format(tmp_path)).config.http, "site.toml")


def test_an_open_address_is_warned_of_until_it_has_both(two_pumps, tls, monkeypatch):
    def cautions(*settings):
        config = two_pumps(*settings).config.http
        return " ".join(Access.read(config, "site.toml").cautions(config))

    assert not cautions()
    assert "neither TLS nor a login" in cautions("http.host=0.0.0.0")
    assert "no login" in cautions("http.host=0.0.0.0", *tls)
    monkeypatch.setenv("MILOPS_HTTP_TOKEN", "t0ken")
    assert "in the clear" in cautions("http.host=0.0.0.0")
    assert not cautions("http.host=0.0.0.0", *tls)
