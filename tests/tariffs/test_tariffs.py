import json
from datetime import UTC, datetime, timedelta

import pytest

from milops_rt.errors import InputError
from milops_rt.site.cautions import cautions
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
        ("meters.a.pumps=['P3']", "no pump 'P3'. Did you mean"),
        ("meters.site.pumps=['P1']", "name is taken"),
        ("tariff.fees=[{price=1, days=['holidays']}]", r"Set holidays\.country"),
        ("tariff.demand_charges=[{name='a', price_per_kw=1, ratchet_months=3}]", "ratchet_percent"),
        ("tariff.energy_tiers=[{extra_per_kwh=1}]", "either above_kwh or"),
        ("tariff.feed={kind='json', url='file:///prices'}", "must start with https"),
        ("tariff.feed={kind='entsoe', area='a', token='b'}", "never kept in the configuration"),
        ("tariff.pumps.P1.unit=MWh", "give a price"),
        ("tariff.unit=therm", r"tariff\.unit: write"),
        ('tariff.bands=[{price=1, start="25:00"}]', "not a time of day"),
        ("tariff.timezone=Europe/Pariss", "Did you mean 'Europe/Paris'"),
    ],
)
def test_a_faulty_tariff_is_explained(bare_site, setting, message):
    with pytest.raises(InputError, match=message):
        Prices(bare_site(setting))


def test_another_meter_has_its_own_prices_and_inherits_none(bare_site, hours):
    site = bare_site("tariff.price=1", "tariff.tax_percent=50", "meters.b={pumps=['P2'], price=4}")
    assert Prices(site).actual(hours(at("2024-05-13"), 1)).tolist() == [[1.5, 4]]
    assert len(site.equal_pumps) == 2


def test_a_pump_is_behind_one_meter(bare_site):
    with pytest.raises(InputError, match=r"meters\.b\.pumps: pump 'P2' is in meters\.a\.pumps too"):
        bare_site("meters.a.pumps=['P2']", "meters.b.pumps=['P2']")


def test_timed_fees_and_tax_go_on_top_of_a_spot_price(bare_site, hours):
    fees = "tariff.fees=[{price=1}, {price=2, start='01:00', end='02:00'}]"
    prices, start = Prices(bare_site(fees, "tariff.tax_percent=10")), at("2024-05-13")
    prices.receive('{"start": "2024-05-13T00:00Z", "step_minutes": 60, "prices": [1, 2]}', start)
    assert prices.actual(hours(start, 2))[:, 0] == pytest.approx([2.2, 5.5])


@pytest.mark.parametrize(
    ("prices", "settings", "is_absurd"),
    [
        ([0.1, 1e6, 0.1], [], True),
        ([1e6], ["tariff.unit=kWh"], True),
        ([80, 90, 85], ["tariff.unit=kWh", "tariff.price=0.1"], True),
        ([0.001, 4, -0.5], [], False),
        ([1400, 1900, 900], ["tariff.unit=kWh"], False),
        ([0.1, 2, 0.1], ["tariff.plausible_price=1"], True),
    ],
)
def test_an_absurd_price_raises_an_alarm_until_it_has_passed(make_rig, prices, settings, is_absurd):
    rig = make_rig("tariff.hourly=" + str([0.0] * 24), *settings)
    message = {"start": rig.now.isoformat(), "step_minutes": 60, "prices": prices}
    rig.controller.receive_prices(json.dumps(message), rig.now)
    assert (("forecast", "") in rig.alarms) == is_absurd
    assert ("forecast", "") not in rig.wait(hours=3).alarms


def test_an_absurd_price_is_flagged_in_a_file_and_in_a_fixed_tariff(bare_site, hours, tmp_path):
    (path := tmp_path / "p.csv").write_text(
        "time,EUR/kWh\n2024-05-13 00:00,1e6\n2024-05-14 00:00,1"
    )
    for setting in (f"tariff.file='{path}'", f"tariff.hourly={[900] + [0.1] * 23}"):
        (note,) = Prices(bare_site(setting)).known(at("2024-05-13"), hours(at("2024-05-13"))).notes
        assert "2024-05-13T00:00+00:00 looks absurd" in note


def test_the_billing_day_is_idle_only_if_nothing_is_billed_by_the_month(bare_site):
    (caution,) = cautions(bare_site("tariff.billing_day=4"))
    assert "billing_day has no effect" in caution
    assert not cautions(
        bare_site("tariff.billing_day=4", "groups.g={links=['P1'], peak_price_per_kw=1}")
    )
