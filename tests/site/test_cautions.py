import pytest

from milops_rt.network.corrections import metric_power_excess
from milops_rt.site.cautions import cautions
from tests.support.networks import CASCADE, changed


@pytest.mark.parametrize(
    "settings",
    [
        ["tariff.surcharge_per_kwh=0.1"],
        ["tariff.unit=MWh"],
        ["tariff.column=price"],
        ["tariff.date_order=dmy"],
        ["tariff.billing_day=5"],
        ["carbon.unit=kg/kWh", "carbon.intensity=200"],
        ["tariff.price=1", f"tariff.hourly={[1] * 24}"],
        ["tariff.pumps.lift.surcharge_per_kwh=0.1", "tariff.pumps.lift.price=1"],
        ["pumps.lift.max_starts_per_day=2", "pumps.lift.scheduled=false"],
        ["tanks.low.may_fill=true", "tanks.low.max_level=4"],
        ["solver.pipe_segments=5"],
    ],
    ids=lambda settings: settings[0],
)
def test_a_setting_that_does_nothing_is_named(site_from_text, settings):
    (caution,) = cautions(site_from_text(CASCADE, *settings))
    assert caution.startswith(f"{settings[0].partition('=')[0]} has no effect, because")


def test_settings_that_act_are_not(site_from_text):
    settings = [
        "tariff.from_mqtt=true",
        "tariff.surcharge_per_kwh=0.1",
        'pumps."*".max_starts_per_day=2',
        "pumps.lift.scheduled=false",
        "tanks.low.may_fill=true",
    ]
    assert not cautions(site_from_text(CASCADE, *settings))


def test_a_power_in_kilowatts_is_named_if_epanet_misreads_it(site_from_text):
    found = cautions(site_from_text(changed(CASCADE, ("HEAD small", "POWER 3"))))
    assert ["POWER of pump booster" in text for text in found] == [True] * (
        metric_power_excess() != 1
    )
