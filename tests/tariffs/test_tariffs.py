from datetime import UTC, datetime, timedelta

import pytest

from milops_rt.errors import InputError
from milops_rt.forecasting.forecaster import Forecaster
from milops_rt.site.ledger import PeakMeter
from milops_rt.tariffs.prices import Prices

HOUR = timedelta(hours=1)
BANDS = """tariff.bands=[
    {price=2, start="07:30", end="22:00", days=["weekdays"]},
    {price=3, start="17:00", end="19:00", days=["weekdays"], months=[12, 1]},
    {price=-1, start="23:00", end="06:00", days=["sun"]}]"""


def at(text):
    return datetime.fromisoformat(text).replace(tzinfo=UTC)


def test_without_a_tariff_each_pump_has_the_network_files_price(bare_site, hours):
    site = bare_site()
    prices = Prices(site).actual(hours(site.clock.time_zero, 2))
    assert prices.ravel() == pytest.approx([0.5, 0.5 * 0.72, 0.5, 0.5 * 0.59])


def test_a_site_without_any_price_says_so(two_pumps_toml, site_from_text, bare_site):
    assert Prices(site_from_text(two_pumps_toml.with_suffix(".inp").read_text())).is_free
    assert not Prices(bare_site()).is_free


def test_hourly_prices_follow_the_local_clock_through_its_change(bare_site, hours):
    site = bare_site(f"tariff.hourly={list(range(24))}", "site.timezone=Europe/Paris")
    assert Prices(site).actual(hours(at("2022-10-29 23:00"), 4))[:, 0].tolist() == [1, 2, 2, 3]
    assert Prices(site).actual(hours(at("2022-03-27 00:00"), 2))[:, 0].tolist() == [1, 3]


@pytest.mark.parametrize(
    ("start", "price"),
    [
        ("2024-05-13 07:00", 1.5),
        ("2024-05-13 17:00", 2),
        ("2024-01-15 17:00", 3),
        ("2024-01-13 17:00", 1),
        ("2024-05-13 22:00", 1),
        ("2024-05-12 23:00", -1),
        ("2024-05-13 05:00", -1),
        ("2024-05-12 05:00", 1),
    ],
)
def test_bands_by_time_weekday_and_season(bare_site, start, price):
    assert Prices(bare_site("tariff.price=1", BANDS)).actual([(at(start), 3600)])[0, 0] == price


def test_a_pump_may_have_its_own_tariff(bare_site, hours):
    prices = Prices(bare_site("tariff.price=1", "tariff.pumps.P2.price=4"))
    assert prices.actual(hours(at("2024-05-13"), 1)).tolist() == [[1, 4]]


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        (BANDS, r"no band covers .* on a Monday in January.*tariff\.price"),
        ("tariff.pumps.P3.price=1", "no pump 'P3'. Did you mean"),
        ("tariff.pumps.P1.unit=MWh", "give a price"),
        ("tariff.unit=therm", r"tariff\.unit: write"),
        ('tariff.bands=[{price=1, start="25:00"}]', "not a time of day"),
        ("tariff.timezone=Europe/Pariss", "Did you mean 'Europe/Paris'"),
    ],
)
def test_a_faulty_tariff_is_explained(bare_site, setting, message):
    with pytest.raises(InputError, match=message):
        Prices(bare_site(setting))


def test_the_peak_is_remembered_until_the_next_billing_period(bare_site, hours, restarted):
    forecaster = Forecaster(bare_site("tariff.peak_price_per_kw=9", "tariff.billing_day=15"))
    start = at("2024-12-20 03:00")
    forecaster.observe_power(start, start + HOUR, 80)
    forecaster.observe_power(start + HOUR, start + 2 * HOUR, 50)
    forecaster = restarted(forecaster)
    for moment, peak_kw in (("2025-01-14 23:00", 80), ("2025-01-15 00:00", 0)):
        outlook = forecaster.outlook(at(moment), hours(at(moment)))
        assert (outlook.peak_price_per_kw, outlook.peak_so_far_kw) == (9, peak_kw)


def test_the_peak_is_a_mean_over_a_step_and_is_charged_in_each_period(bare_site):
    meter, start = PeakMeter(bare_site("tariff.peak_price_per_kw=2")), at("2024-05-31 23:00")
    meter.observe(start, start + HOUR / 2, 30)
    meter.observe(start + HOUR / 2, start + HOUR * 1.5, 20)
    assert (meter.peak_kw(start), meter.peak_kw(start + HOUR), meter.charge) == (40, 10, 100)
