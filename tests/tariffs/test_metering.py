"""What a running controller knows of its meters' peaks and other load."""

from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

from milops_rt.errors import InputError
from milops_rt.forecasting.forecaster import Forecaster

HOUR, DAY = timedelta(hours=1), timedelta(days=1)
CHARGES = """tariff.demand_charges=[
    {name="maximum", price_per_kw=10, ratchet_percent=50},
    {name="evening", price_per_kw=20, windows=[{start="16:00", end="21:00"}]}]"""


def at(text):
    return datetime.fromisoformat(text).replace(tzinfo=UTC)


def draw(forecaster, start, length, kw, **readings_kw):
    pump_kwh = np.array([kw * (length / HOUR), 0.0])
    readings = {(signal, "site"): value for signal, value in readings_kw.items()}
    forecaster.observe_power(start, start + length, pump_kwh, {}, readings)


def site_meter(forecaster, start, count=1):
    spans = [(start + n * HOUR, 3600) for n in range(count)]
    return forecaster.outlook(start, spans).meters["site"]


def test_the_peak_is_remembered_until_the_next_billing_period(bare_site, restarted):
    forecaster = Forecaster(bare_site("tariff.peak_price_per_kw=9", "tariff.billing_day=15"))
    draw(forecaster, at("2024-12-20 03:00"), HOUR, 80)
    draw(forecaster, at("2024-12-20 04:00"), HOUR, 50)
    forecaster = restarted(forecaster)
    assert site_meter(forecaster, at("2025-01-14 23:00")).paid("peak") == (80, 0)
    assert site_meter(forecaster, at("2025-01-15 00:00")).paid("peak") == (0, 0)


@pytest.mark.parametrize(("settings", "kw"), [([], 20), (["tariff.metering_minutes=15"], 80)])
def test_the_plain_peak_price_keeps_to_the_step_unless_told_otherwise(bare_site, settings, kw):
    forecaster = Forecaster(bare_site("tariff.peak_price_per_kw=2", *settings))
    for minute in (0, 5, 10):
        draw(forecaster, at(f"2024-05-20 03:{minute:02}"), HOUR / 12, 80)
    assert site_meter(forecaster, at("2024-05-20 04:00")).paid("peak")[0] == pytest.approx(kw)


def test_each_charge_has_its_own_peak_and_a_ratchet_carries_one_on(bare_site):
    forecaster = Forecaster(bare_site(CHARGES))
    draw(forecaster, at("2024-05-20 15:00"), HOUR, 80)
    draw(forecaster, at("2024-05-20 16:00"), HOUR / 12, 60)
    meter = site_meter(forecaster, at("2024-05-20 16:05"))
    assert meter.paid_kw == {"maximum": (80, 40), "evening": (20, 0)}
    assert meter.interval_kwh[900] == pytest.approx(5)
    assert site_meter(forecaster, at("2025-04-01")).paid("maximum") == (40, 0)


def test_a_peak_outlasts_its_charges_name_but_not_its_window(bare_site, restarted):
    forecaster = Forecaster(bare_site(CHARGES))
    draw(forecaster, at("2024-05-20 16:00"), HOUR, 80)
    changed = bare_site(CHARGES.replace("maximum", "all").replace("16:00", "18:00"))
    meter = site_meter(restarted(forecaster, changed), at("2024-05-21"))
    assert (meter.paid("all")[0], meter.paid("evening")[0]) == (80, 0)


def test_a_start_in_mid_month_stands_as_an_alarm_until_the_peaks_are_entered(make_rig):
    rig = make_rig(CHARGES)
    rig.start()
    assert ("peak_unknown", "site") in rig.alarms
    rig.controller.enter_peak("site", {"charge": "maximum", "kw": 70}, rig.now)
    assert ("peak_unknown", "site") in rig.alarms
    rig.controller.enter_peak("site", {"charge": "evening", "kw": 30}, rig.now)
    assert ("peak_unknown", "site") not in rig.alarms
    meter = rig.decide().plan.problem.circumstances.meter("site")
    assert (meter.paid("evening")[0], meter.seen_s) == (30, 3 * 86400)
    assert rig.overview.peaks_kw["site", "maximum"] == 70


def test_an_entry_corrects_a_faulty_reading_and_survives_a_restart(bare_site, restarted):
    forecaster, now = Forecaster(bare_site("tariff.peak_price_per_kw=2")), at("2024-05-20")
    draw(forecaster, now - HOUR, HOUR, 0, meter_power=65535)
    forecaster.enter_peak("site", 40, now)
    assert site_meter(restarted(forecaster), now).paid("peak")[0] == 40


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        (40, "must name a demand charge"),
        ({"charge": "evning", "kw": 1}, "Did you mean 'evening'"),
        ({"charge": "evening", "kw": -1}, "0 or more"),
        ({"charge": "evening", "kw": "NaN"}, "0 or more"),
        ({"charge": "evening", "kw": 1, "period": "2024-06"}, 'to "2024-05"'),
        ({"charge": "evening", "kw": 1, "month": "2024-04"}, "a peak takes"),
    ],
)
def test_a_faulty_entry_is_refused(bare_site, entry, message):
    with pytest.raises(InputError, match=message):
        Forecaster(bare_site(CHARGES)).enter_peak("site", entry, at("2024-05-20"))


def test_the_suppliers_interval_data_gives_the_peaks_before_the_start(bare_site, tmp_path):
    times = [at("2024-05-01") + n * HOUR / 4 for n in range(4 * 96)]
    rows = [f"{t:%Y-%m-%d %H:%M},{25 if (t.hour, t.minute) == (3, 15) else 5}" for t in times]
    (path := tmp_path / "meter.csv").write_text("\n".join(["time,Import (kWh)", *rows]))
    forecaster = Forecaster(bare_site(CHARGES, f"tariff.history='{path}'"))
    meter = site_meter(forecaster, at("2024-05-05"))
    assert meter.paid_kw == {"maximum": (100, 50), "evening": (20, 0)}
    assert not forecaster.unseen_peaks()


@pytest.mark.parametrize("reading", [{"meter_load": 30}, {"meter_power": 80}])
def test_a_live_load_counts_towards_the_peak_and_is_expected_again(bare_site, reading):
    forecaster, start = Forecaster(bare_site(CHARGES)), at("2024-05-20 03:00")
    draw(forecaster, start, HOUR, 50, **reading)
    draw(forecaster, start + HOUR, 2 * HOUR, 0, meter_load=10)
    meter = site_meter(forecaster, start + DAY - HOUR, 3)
    assert (meter.paid("maximum")[0], meter.load_kw) == (80, (10, 30, 10))


@pytest.mark.parametrize(("kw", "extra"), [(10, 0), (20, -0.03)])
def test_plans_use_the_tier_in_which_the_period_is_on_course_to_end(bare_site, kw, extra):
    site = bare_site("tariff.energy_tiers=[{above_kwh=10000, extra_per_kwh=-0.03}]")
    draw(forecaster := Forecaster(site), at("2024-05-01"), 2 * DAY, kw)
    assert site_meter(forecaster, at("2024-05-03")).tier_per_kwh == (extra,)


def test_only_a_higher_peak_puts_off_a_tier_that_goes_by_demand(bare_site):
    site = bare_site("tariff.energy_tiers=[{above_kwh_per_kw=300, extra_per_kwh=-0.01}]")
    draw(forecaster := Forecaster(site), at("2024-05-01"), 2 * DAY, 20)
    meter = site_meter(forecaster, at("2024-05-03"))
    assert (meter.tier_per_kw, meter.paid("")) == (3, (20, 0))
