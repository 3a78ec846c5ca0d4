"""A shift in the control room: Chromium, by keyboard, on the real daemon and Mosquitto."""

from datetime import datetime

from tests.support.broker import wait_for
from tests.support.browser import Browser
from tests.web.conftest import PASSWORD

NOTE = "=1+1 <img src=/x>"


def log_in(browser, daemon, name):
    browser.open(daemon.wait_for_log("started")["page"])
    browser.fill("#login", name=name, password=PASSWORD)
    browser.press("Log in")
    browser.wait("#user", name)


def test_an_operator_previews_books_takes_and_releases_and_a_viewer_cannot(
    broker, scada, start_daemon, users_file, tmp_path, stack
):
    settings = (f"http.users_file={users_file}", "control.mode=advisory")
    daemon, browser = (
        start_daemon(broker, *settings),
        stack.enter_context(Browser(tmp_path / "web")),
    )
    plan = scada.first_plan()
    log_in(browser, daemon, "ana")
    assert browser.text(".why") == plan["reasons"]["P1"]
    assert "The PLCs run the pumps" in browser.text("#control")

    browser.press("Order for pump P2")
    browser.wait("#from-word", "From")
    browser.fill("#order", **{"from": "2027-01-04T07:00"}, until="2027-01-04T09:00", note=NOTE)
    browser.press("Preview")
    assert "Pump P2 out of service from Mon 4 Jan 07:00" in browser.wait("#preview", "Extra cost")
    assert scada.wait("status")["overrides"] == []
    browser.press("Commit these orders")
    browser.wait("#orders", "Pump P2 out of service from Mon 4 Jan 07:00 until Mon 4 Jan 09:00")

    assert not scada.on("milops/pump/P1/setpoint")
    browser.press("Take control of the site")
    browser.press("Confirm")
    browser.wait("#control", "The controller commands the pumps; last taken by ana")
    scada.wait("pump/P1/setpoint", valid_until="2027-01-04T07:00:00+00:00")

    assert daemon.stop() == 0
    daemon = start_daemon(broker, *settings, at="2027-01-04T06:12:00+00:00")
    scada.wait("pump/P1/setpoint", lambda setpoint: "T06:12" in setpoint["valid_from"])
    log_in(browser, daemon, "ana")
    assert f"ana\t{NOTE}" in browser.wait("#orders", "Pump P2 out of service")

    browser.press("Release the site")
    browser.fill("#confirm", note="storm")
    browser.press("Confirm")
    last = scada.wait("pump/P1/setpoint", lambda setpoint: "T06:1" in setpoint["valid_until"])
    start, end = (datetime.fromisoformat(last[key]) for key in ("valid_from", "valid_until"))
    assert (end - start).total_seconds() == 15
    scada.wait("status", mode="advisory", released=["P1", "P2"])
    events = browser.wait("#events", "ana\tcontrol control of the site released to the PLCs\tstorm")
    assert "ana\torder pump P2 out of service" in events and NOTE in events
    assert browser.value("document.images.length") == 0
    assert f"'{NOTE}" in browser.value("fetch('api/events.csv').then(answer => answer.text())")

    browser.press("Log out")
    browser.wait("#login", "Password")
    log_in(browser, daemon, "vic")
    assert browser.value("document.querySelectorAll('[data-post], #commit').length") == 0
    forced = "call('control', {action: 'take'}).catch(error => error.message)"
    assert "Only an operator" in wait_for(lambda: browser.value(forced))
    assert scada.wait("status")["mode"] == "advisory" and not browser.errors
