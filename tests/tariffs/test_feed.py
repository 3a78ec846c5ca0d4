"""Each feed against a server on loopback that answers as its publisher does."""

import json
import threading
from datetime import UTC, datetime, timedelta
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, urlsplit

import pytest

from milops_rt.forecasting.forecaster import Forecaster
from milops_rt.tariffs.prices import Prices
from tests.support.broker import wait_for

NOW = datetime(2027, 1, 4, tzinfo=UTC)


def hour(n):
    return f"{NOW + timedelta(hours=n):%Y-%m-%dT%H:%MZ}"


class Publisher(BaseHTTPRequestHandler):
    def do_GET(self):
        query = dict(parse_qsl(urlsplit(self.path).query))
        self.server.asked.append((query, self.headers))
        answer = self.server.answer(query)
        status, body = answer if isinstance(answer, tuple) else (200, answer)
        self.send_response(status)
        self.end_headers()
        self.wfile.write((body if isinstance(body, str) else json.dumps(body)).encode())

    def log_message(self, *_):
        pass


@pytest.fixture
def server(monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with ThreadingHTTPServer(("127.0.0.1", 0), Publisher) as server:
        server.url, server.asked = f"http://127.0.0.1:{server.server_port}/prices", []
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        yield server
        server.shutdown()


@pytest.fixture
def fetched(server, bare_site):
    def fetch(keys, answer, *settings, query=""):
        server.answer = answer
        prices = Prices(bare_site(f"tariff.feed={{url='{server.url}{query}', {keys}}}", *settings))
        assert not server.asked
        prices.fetch(NOW)
        return prices

    return fetch


@pytest.fixture
def token(monkeypatch):
    monkeypatch.setenv("MILOPS_FEED_TOKEN", "s3cret")


def first(prices, count):
    known = prices.known(NOW, [(NOW + timedelta(hours=n), 3600) for n in range(count)])
    assert not known.notes
    return pytest.approx(known.per_kwh[:, 0].tolist())


def test_carbon_is_fetched_as_prices_are_and_its_failure_is_named(bare_site, server, restarted):
    fields = "records='data', start_field='from', price_field='intensity.forecast'"
    site = bare_site(
        "tariff.price=0.1", f"carbon.feed={{kind='json', url='{server.url}', {fields}}}"
    )
    rows = [{"from": hour(n), "intensity": {"forecast": g}} for n, g in enumerate((210, 95))]
    forecaster, spans = Forecaster(site), [(NOW + timedelta(hours=n), 3600) for n in range(2)]
    for answer in ({"data": rows}, (500, "")):
        server.answer = lambda _, answer=answer: answer
        forecaster.prices.fetch(NOW)
    assert "The carbon intensity feed at 127.0.0.1" in forecaster.prices.doubts(NOW)[0]
    outlook = restarted(forecaster).outlook(NOW, spans)
    assert outlook.carbon_g_per_kwh == (210, 95)
    assert outlook.prices_per_kwh == pytest.approx(0.1)


def auction(sequence, minutes, points):
    place = "classificationSequence_AttributeInstanceComponent.position"
    return (
        f"<TimeSeries><{place}>{sequence}</{place}><Period><timeInterval><start>{hour(0)}</start>"
        f"<end>{hour(4)}</end></timeInterval><resolution>PT{minutes}M</resolution>"
        + "".join(
            f"<Point><position>{n}</position><price.amount>{price}</price.amount></Point>"
            for n, price in points.items()
        )
        + "</Period></TimeSeries>"
    )


def test_entsoe_repeats_a_missing_point_and_takes_the_lowest_sequence(fetched, server, token):
    series = auction(1, 60, {1: 50, 3: -20}) + auction(2, 15, {1: 999})
    document = f'<Publication_MarketDocument xmlns="urn:a">{series}</Publication_MarketDocument>'
    prices = fetched("kind='entsoe', area='10YFR'", lambda _: document)
    assert first(prices, 4) == [0.05, 0.05, -0.02, -0.02]
    asked = {"in_Domain": "10YFR", "periodStart": "202701032300", "securityToken": "s3cret"}
    assert asked.items() <= server.asked[0][0].items()


def test_nord_pool_is_asked_day_by_day_and_tomorrow_may_be_empty(fetched, server):
    entry = {"deliveryStart": hour(0), "deliveryEnd": hour(2), "entryPerArea": {"SE3": 80}}
    days = {"2027-01-04": {"multiAreaEntries": [entry]}, "2027-01-05": (204, "")}
    prices = fetched("kind='nordpool', area='SE3'", lambda query: days[query["date"]])
    assert first(prices, 2) == [0.08, 0.08] and len(server.asked) == 2


@pytest.mark.parametrize("settings", [[], ["tariff.tax_percent=5"]])
def test_octopus_lists_the_newest_first_in_pages(fetched, server, settings):
    def page(query):
        n = 0 if "page" in query else 1
        rate = {"valid_from": hour(n), "valid_to": hour(n + 1), "value_exc_vat": 20 + 20 * n}
        rate["value_inc_vat"] = 21 + 21 * n
        return {"results": [rate], "next": f"{server.url}?page=2" if n else None}

    assert first(fetched("kind='octopus'", page, *settings), 2) == [0.21, 0.42]


def test_any_json_is_read_by_its_field_names(fetched, server, tmp_path):
    (path := tmp_path / "token").write_text("abc\n")
    rows = [{"at": hour(n + 1), "cost": {"total": 10 * n}} for n in range(2)]
    keys = "kind='json', records='data.rows', start_field='at', price_field='cost.total', "
    keys += f"token_header='Authorization', token_file='{path}'"
    prices = fetched(
        keys, lambda _: {"data": {"rows": rows}}, "tariff.unit=ct/kWh", "tariff.stamps=end"
    )
    assert first(prices, 2) == [0, 0.1] and server.asked[0][1]["Authorization"] == "Bearer abc"


def test_any_csv_is_read_as_a_price_file_and_tomorrow_may_be_missing(fetched):
    days = {"2027-01-04": f"time,EUR/MWh\n{hour(0)},70\n{hour(1)},90", "2027-01-05": (404, "")}
    prices = fetched("kind='csv'", lambda query: days[query["day"]], query="?day={date}")
    assert first(prices, 2) == [0.07, 0.09]


@pytest.mark.parametrize(
    ("answer", "reason"),
    [
        ((503, "s3cret"), "HTTP status 503"),
        ("<html>", "not that of a 'json' feed"),
        ([{"time": hour(0)}], "has no 'start'. Correct tariff.feed.start_field"),
        ([{"start": hour(-30), "price": 1}], "no price for now or later"),
        ([{"start": hour(0), "price": "dear"}], "'dear' is not a price"),
    ],
)
def test_a_failed_fetch_keeps_the_last_prices_and_says_why(fetched, server, token, answer, reason):
    good = [{"start": hour(0), "price": 0.3}]
    prices = fetched("kind='json'", lambda _: good, query="?key={token}")
    server.answer = lambda _: answer
    prices.fetch(NOW)
    (doubt,) = prices.doubts(NOW)
    assert reason in doubt and "s3cret" not in doubt
    assert prices.actual([(NOW, 3600)])[0, 0] == 0.3
    server.answer = lambda _: good
    prices.fetch(NOW)
    assert not prices.doubts(NOW)


def test_a_missing_token_is_named_and_nothing_is_sent(fetched, server):
    (doubt,) = fetched("kind='entsoe', area='10YFR'", None).doubts(NOW)
    assert "tariff.feed.token_file or $MILOPS_FEED_TOKEN" in doubt and not server.asked


def test_the_daemon_alarms_until_a_retry_succeeds_and_takes_an_operators_peak(
    server, broker, scada, start_daemon
):
    def alarms():
        return [alarm["message"] for alarm in scada.json_on("status")[-1].get("alarms", ())]

    server.answer = lambda _: (500, "")
    feed = f"tariff.feed={{kind='json', url='{server.url}'}}"
    daemon = start_daemon(broker, feed, "tariff.peak_price_per_kw=1")
    scada.first_plan()
    wait_for(lambda: any("HTTP status 500" in message for message in alarms()))
    server.answer = lambda _: [{"start": hour(n), "price": 1e6} for n in range(48)]
    scada.send("meter/site/peak", {"kw": 500})
    wait_for(lambda: daemon.metric("meter_peak_watts", charge="peak") == 500_000)
    wait_for(lambda: any("looks absurd" in message for message in alarms()))
