from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

from milops_rt.errors import InputError
from milops_rt.forecasting.demand.recorded import RecordedDemand, load_demand
from milops_rt.forecasting.forecaster import Forecaster
from milops_rt.simulation.closed_loop import PerfectForecaster
from milops_rt.tariffs.prices import Prices

HOUR, DAY = timedelta(hours=1), timedelta(days=1)
MONDAY = datetime(2024, 5, 13, tzinfo=UTC)


@pytest.fixture
def write(tmp_path, two_pumps):
    """Writes the example's demand in L/s, times each factor."""
    pattern = two_pumps().network.patterns["daily"]

    def write(factors, header="total", name="demand.csv"):
        rows = [f"{MONDAY + n * HOUR},{40 * pattern[n % 24] * f}" for n, f in enumerate(factors)]
        (tmp_path / name).write_text("\n".join([f"time,{header}", *rows]), encoding="utf-8")
        return tmp_path / name

    return write


@pytest.mark.parametrize(
    ("header", "per_litre"),
    [("flow", 1), ("Q [m³/h]", 3.6), ("flow_gpm", 15.85), ("ML/d", 0.0864), ("Volume (m3)", 3.6)],
)
def test_the_headers_unit_is_converted(two_pumps, write, header, per_litre):
    recorded = load_demand(two_pumps(), write([1.1 * per_litre] * 24, header))
    assert recorded.factors(MONDAY + 7 * HOUR, 300) == pytest.approx([1.1], rel=1e-3)
    assert (recorded.start, recorded.end) == (MONDAY, MONDAY + DAY)


def test_demand_far_from_the_files_is_refused_unless_only_its_shape_is_wanted(two_pumps, write):
    path = write([100] * 24 + [300] * 24)
    with pytest.raises(InputError, match=r"averages .* L/s.*demand\.history_unit"):
        load_demand(two_pumps(), path)
    assert load_demand(two_pumps(), path, shape=True).factors(MONDAY, 3600) == pytest.approx([0.5])


def test_zones_are_found_by_their_headers(bare_site, tmp_path):
    path = tmp_path / "zones.csv"
    path.write_text(f"time,North (L/s),Works (L/s)\n{MONDAY},14.4,15\n")
    site = bare_site("demand.zones.works.tags=['works']")
    assert load_demand(site, path).factors(MONDAY, 3600) == pytest.approx([1.5, 1], rel=1e-4)
    site = bare_site("demand.zones.town={junctions=['town'], column='north'}")
    assert load_demand(site, path).factors(MONDAY, 3600) == pytest.approx([0.5, 1], rel=1e-4)
    with pytest.raises(InputError, match=r"Set demand\.history_column"):
        load_demand(bare_site(), path)


def test_short_gaps_are_interpolated_and_long_ones_repeat_an_earlier_day(two_pumps, write):
    recorded = load_demand(two_pumps(), write([1, np.nan, 2] + [1.5] * 21 + [np.nan] * 9 + [1]))
    found = [recorded.factors(MONDAY + hour * HOUR, 3600)[0] for hour in (1, 26, -5)]
    assert found == pytest.approx([1.5, 2, 1], abs=0.01)


def test_the_daemons_readings_can_be_replayed(two_pumps):
    readings = [("total", MONDAY + HOUR * n / 4, 0.04 * 0.72 * f) for n, f in enumerate([1, 2])]
    recorded = RecordedDemand.from_readings(two_pumps(), [*readings, ("gone", MONDAY, 1.0)])
    assert recorded.factors(MONDAY, 3600) == pytest.approx([1.5], rel=1e-4)
    assert not RecordedDemand.from_readings(two_pumps(), [])


@pytest.mark.parametrize("weeks_later", [0, 60])
def test_an_imported_history_teaches_the_profile_however_old(two_pumps, write, hours, weeks_later):
    day = [1.4 if hour == 8 else 1.0 for hour in range(24)]
    forecaster = Forecaster(two_pumps(f"demand.history={write(day * 14)}"))
    now = MONDAY + (14 + 7 * weeks_later) * DAY
    assert forecaster.outlook(now, hours(now)).demand_factors[:, 0] == pytest.approx(day, abs=0.02)


@pytest.mark.parametrize("now", [MONDAY + 2 * DAY, MONDAY + 2 * DAY + HOUR / 2])
def test_the_future_of_a_history_is_not_seen(two_pumps, write, hours, now):
    outlooks = []
    for future in (0.5, 2.0):
        path = write([1.1] * 48 + [future] * 48)
        taught = Forecaster(two_pumps())
        taught.learn_history(load_demand(two_pumps(), path), before=now)
        for forecaster in (taught, Forecaster(two_pumps(f"demand.history={path}"))):
            outlook = forecaster.outlook(now, hours(now))
            outlooks.append((outlook.demand_factors.tolist(), outlook.margins_m.tolist()))
    assert outlooks == [outlooks[0]] * 4


def test_perfect_foresight_has_the_true_demand_and_unpublished_prices(two_pumps, write, hours):
    prices_path = write([1] * 24 + [2] * 24, "EUR/MWh", "prices.csv")
    site = two_pumps(f"tariff.file={prices_path}")
    recorded, prices = load_demand(site, write([1.2] * 24 + [0.7] * 24)), Prices(site, replay=True)
    spans = hours(MONDAY + 23 * HOUR, 2)
    outlook = PerfectForecaster(site, recorded.factors, prices).outlook(MONDAY, spans)
    assert outlook.demand_factors[:, 0] == pytest.approx([1.2, 0.7])
    assert outlook.prices_per_kwh.tolist() == prices.actual(spans).tolist()
    assert not (outlook.prices_filled.any() or outlook.notes)
