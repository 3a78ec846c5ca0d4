import pytest

from milops_rt.errors import InputError
from tests.support.networks import CASCADE, changed


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("pumps.boster.scheduled=false", "Did you mean 'booster'"),
        ("tanks.hihg.min_level=1", "Did you mean 'high'"),
        ("pressure.nodes.lowtown=1", "Did you mean 'low_town'"),
        ("horizon.hour=12", "Did you mean 'hours'"),
        ("site.timezone=Europe/Pari", "Did you mean 'Europe/Paris'"),
        ("tanks.high.max_level=9", "tanks.high.max_level: 9 is out of range"),
        ("network.scheduled_links=['lift']", "is a pump"),
        ("pumps.lift.speed=[1.2, 0.7]", "pumps.lift.speed"),
        ("horizon.step_minutes=20", "horizon.step_minutes"),
        ("tariff.hourly=[1, 2]", "tariff.hourly"),
        ('pumps."*".scheduled=false', "nothing to schedule"),
    ],
)
def test_a_bad_setting_is_named_with_its_remedy(site_from_text, override, message):
    with pytest.raises(InputError, match=r"test\.toml") as error:
        site_from_text(CASCADE, override)
    assert message in str(error.value)


def test_a_pumps_own_settings_add_to_the_defaults_for_all(site_from_text):
    site = site_from_text(
        CASCADE,
        'pumps."*".max_starts_per_day=3',
        'pumps."*".speed=[0.8, 1]',
        "pumps.lift.speed=[1, 1]",
    )
    assert [(p.max_starts_per_day, p.min_speed) for p in site.pumps] == [(3, 1.0), (3, 0.8)]


def test_limits_are_in_the_files_units(site_from_text):
    text = changed(CASCADE, ("Units LPS", "Units GPM"))
    site = site_from_text(text, "tanks.low.min_level=1", "pressure.min=10")
    assert site.tanks[0].min_level_m == pytest.approx(0.3048)
    assert site.tanks[0].final_level_m == pytest.approx(2 * 0.3048)
    assert site.pressure_floors_m == pytest.approx({"low_town": 7.03, "high_town": 7.03}, abs=0.01)


def test_pumps_are_equal_only_if_nothing_tells_them_apart(two_pumps):
    assert two_pumps().equal_pumps == ((0, 1),)
    assert two_pumps("pumps.P1.max_starts_per_day=2").equal_pumps == ((0,), (1,))
