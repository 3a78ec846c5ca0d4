"""Bills that are simple enough to work out on paper."""

import json
from datetime import UTC, datetime, timedelta

import pytest

from milops_rt.errors import InputError
from milops_rt.historian.power import load_power
from milops_rt.site.binding import load_site
from milops_rt.tariffs.bill import itemise
from milops_rt.tariffs.urdb import import_urdb
from tests.support.command import milops_rt

JUNE = datetime(2027, 6, 1, tzinfo=UTC)
CHARGES = """tariff.demand_charges=[
    {name="maximum", price_per_kw=10},
    {name="peak", price_per_kw=20, windows=[{start="16:00", end="21:00", days=["weekdays"]}]},
    {name="winter", price_per_kw=5, windows=[{months=[12, 1]}]}]"""


def spiky(time):
    """10 kW, with a quarter of an hour of 50 on a Saturday evening and of 30 on a Monday's."""
    return {"06-05 17:00": 50, "06-07 20:45": 30}.get(f"{time:%m-%d %H:%M}", 10)


@pytest.fixture
def export(tmp_path):
    def write(columns, days=30, minutes=15, start=JUNE):
        times = [start + timedelta(minutes=n * minutes) for n in range(days * 1440 // minutes)]
        rows = [",".join([t.isoformat(), *(str(kw(t)) for kw in columns.values())]) for t in times]
        (path := tmp_path / "power.csv").write_text(
            "\n".join([",".join(["time", *columns]), *rows])
        )
        return path

    return write


@pytest.fixture
def billed(bare_site, export):
    def bill(*settings, columns=None, **period):
        site = bare_site("tariff.price=0.1", *settings)
        return itemise(
            site, load_power(site, export(columns or {"meter/site/power": spiky}, **period))
        )[0]

    return bill


def test_the_command_itemises_each_charge_in_season(two_pumps_toml, export):
    settings = (CHARGES, f"tariff.hourly={[0.1] * 24}", "tariff.fixed_per_month=100")
    path = export({"pump/P1/power": spiky, "pump/P2/power": lambda _: 0})
    command = ("bill", two_pumps_toml, "--history", path, *(f"--set={s}" for s in settings))
    (period,) = json.loads(milops_rt(*command, "--json").stdout)["periods"]
    site = period["meters"]["site"]
    assert (period["start"], period["end"]) == (JUNE.isoformat(), "2027-07-01T00:00:00+00:00")
    assert (site["energy"], site["fixed"], period["total"]) == (721.5, 100, 1921.5)
    assert site["demand"] == {
        "maximum": {"kw": 50, "time": "2027-06-05T17:00:00+00:00", "billed_kw": 50, "cost": 500},
        "peak": {"kw": 30, "time": "2027-06-07T20:45:00+00:00", "billed_kw": 30, "cost": 600},
    }
    table = " ".join(milops_rt(*command).stdout.split())
    assert "Demand: peak 30.0 kW 06-07 20:45 600.00" in table and "Total 1,921.50" in table


def test_demand_is_a_mean_over_the_metering_interval(billed):
    (bill,) = billed(CHARGES, "tariff.metering_minutes=30", days=8)
    assert [line.peak.kw for line in bill.demand] == [30, 20]
    assert bill.recorded_share == pytest.approx(8 / 30)


@pytest.mark.parametrize(
    ("keys", "cost"),
    [
        ("tiers=[{above_kw=20, price_per_kw=4}, {above_kw=60, price_per_kw=1}]", 200 + 120),
        ("contracted_kw=80", 800),
        ("contracted_kw=40, excess_price_per_kw=30", 400 + 300),
        ("ratchet_percent=80, peaks_kw={2026-07=100, 2026-06=900}", 800),
        ("ratchet_percent=80, ratchet_season=[1], peaks_kw={2026-07=100}", 500),
        ("peaks_kw={2027-06=70}", 700),
    ],
)
def test_tiers_contracts_and_ratchets(billed, keys, cost):
    (bill,) = billed(f"tariff.demand_charges=[{{name='a', price_per_kw=10, {keys}}}]", days=6)
    assert bill.demand[0].cost == pytest.approx(cost)


def test_a_ratchet_looks_back_on_another_season(billed):
    charge = "{name='a', price_per_kw=1, ratchet_percent=60, windows=[{months=[7]}]}"
    june, july = billed(f"tariff.demand_charges=[{charge}]", days=31)
    assert not june.demand and (july.demand[0].peak.kw, july.demand[0].billed_kw) == (10, 30)


@pytest.mark.parametrize(
    ("tier", "cheaper_kwh"),
    [
        ("above_kwh=5000", 2200),
        ("above_kwh_per_kw=300", 4200),
        ("above_kwh=5000, end='06:00'", 550),
    ],
)
def test_energy_beyond_a_tier_has_another_price(billed, tier, cheaper_kwh):
    tiers = f"tariff.energy_tiers=[{{{tier}, extra_per_kwh=-0.02}}]"
    (bill,) = billed(tiers, columns={"meter/site/power": lambda _: 10}, minutes=60)
    assert bill.energy == pytest.approx(720 - 0.02 * cheaper_kwh)


def test_carbon_is_of_all_that_the_meter_bought(billed):
    (bill,) = billed("carbon.intensity=250", days=1)
    assert (bill.energy_kwh, bill.carbon_kg) == pytest.approx((240, 60))
    assert billed(days=1)[0].carbon_kg is None


def test_each_meter_has_its_own_pumps_load_tax_and_billing_day(billed):
    other = "meters.b={pumps=['P2'], price=1, billing_day=2, other_load_kw=3, tax_percent=10, "
    columns = {"pump/P1/power": lambda _: 10, "pump/P2/power": lambda _: 2}
    before, site, after = billed(other + "peak_price_per_kw=2}", columns=columns, days=3)
    assert (site.meter, site.total) == ("site", pytest.approx(72))
    assert (before.end, before.energy) == (after.start, pytest.approx(120))
    assert (after.energy, after.tax, after.total) == pytest.approx((240, 25, 275))


@pytest.mark.parametrize("table", ["tariff", "groups.g"])
def test_generation_is_used_first_and_the_rest_is_exported(billed, tmp_path, table):
    rows = [f"2027-06-01 {hour:02}:00,{30 * (hour == 12)}" for hour in range(24)]
    (path := tmp_path / "sun.csv").write_text("\n".join(["time,kW", *rows]))
    settings = (
        f"{table}.generation='{path}'",
        f"{table}.export_price=0.05",
        "groups.g.links=['P1']",
    )
    columns = {"pump/P1/power": lambda _: 10, "pump/P2/power": lambda _: 0}
    bills = billed(*settings, columns=columns, days=1)
    assert sum(bill.total for bill in bills) == pytest.approx(23 - 20 * 0.05)


def test_a_suppliers_file_of_energy_by_interval_is_read_as_power(billed):
    tag = "history.tags={'meter/site/power'='Import (kWh)'}"
    (bill,) = billed(CHARGES, tag, columns={"Import (kWh)": lambda t: spiky(t) / 4}, days=6)
    assert bill.demand[0].peak.kw == 50


def test_a_month_follows_the_local_clock_through_its_change(billed):
    start, columns = datetime(2027, 9, 30, 22, tzinfo=UTC), {"meter/site/power": lambda _: 1}
    october, _ = billed(
        "site.timezone=Europe/Paris", columns=columns, days=32, minutes=60, start=start
    )
    assert (october.start, october.energy_kwh) == (start, pytest.approx(31 * 24 + 1))


def test_a_pump_without_a_record_is_not_billed_as_nothing(billed):
    with pytest.raises(InputError, match="no tag for pump/P2/power or meter/site/power"):
        billed(columns={"pump/P1/power": spiky}, days=1)


EVENINGS = [[int(16 <= hour < 21 and month == 6) for hour in range(24)] for month in range(1, 13)]
NEVER = [[0] * 24] * 12
RECORD = {
    "name": "Large pumping\n[network]",
    "energyratestructure": [
        [{"rate": 0.09, "adj": 0.01, "max": 5000}, {"rate": 0.08}],
        [{"rate": 0.2, "max": 5000}, {"rate": 0.18}],
    ],
    "energyweekdayschedule": EVENINGS,
    "energyweekendschedule": NEVER,
    "demandratestructure": [[{"rate": 0}], [{"rate": 20}]],
    "demandweekdayschedule": EVENINGS,
    "demandweekendschedule": NEVER,
    "flatdemandstructure": [[{"rate": 10, "max": 20}, {"rate": 4}]],
    "flatdemandmonths": [0] * 12,
    "fixedchargefirstmeter": 1200,
    "fixedchargeunits": "$/year",
    "mincharge": 75,
    "description": "Power factor must be 90%.",
}


def test_an_imported_record_bills_as_it_reads_and_says_what_it_leaves_out(
    two_pumps_toml, export, tmp_path
):
    (record := tmp_path / "rate.json").write_text(json.dumps(json.dumps({"items": [RECORD]})))
    done = milops_rt("import-urdb", record)
    assert "minimum charge (75) is not carried" in done.stderr and "Power factor" in done.stdout
    network = f"[network]\ninp = '{two_pumps_toml.with_suffix('.inp')}'\n"
    (config := tmp_path / "site.toml").write_text(network + done.stdout)
    site = load_site(config)
    (bill,), _ = itemise(site, load_power(site, export({"meter/site/power": spiky})))
    assert bill.energy == pytest.approx(721.5 + 0.1 * (22 * 50 + 5) - 0.02 * 2215)
    assert ([line.cost for line in bill.demand], bill.fixed) == ([320, 600], 100)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("<html>", "not a rate from"),
        ('{"items": []}', "not a rate from"),
        (json.dumps({"items": [RECORD, RECORD]}), "holds 2 records"),
        (json.dumps(RECORD | {"energyweekdayschedule": [[7] * 24] * 12}), "do not fit together"),
    ],
    ids=["page", "empty", "several", "unknown period"],
)
def test_a_faulty_record_is_explained(tmp_path, text, message):
    (path := tmp_path / "rate.json").write_text(text)
    with pytest.raises(InputError, match=message):
        import_urdb(path)
