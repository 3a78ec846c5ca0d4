import numpy as np
import pytest

from milops_rt.errors import InputError
from milops_rt.network.head_loss import head_loss_m
from milops_rt.network.outcome import Period
from milops_rt.network.simulator import Simulator
from milops_rt.planning.piecewise.elements import Elements
from milops_rt.planning.piecewise.planes import four_planes
from milops_rt.planning.piecewise.pump_fits import describe_fits, fit_pump
from milops_rt.planning.piecewise.segments import break_points


@pytest.mark.parametrize("formula", ["H-W", "D-W", "C-M"])
def test_head_loss_is_epanets(town, formula):
    site = town(formula=formula, edit=("PRV  27", "PRV 35"))
    simulator = Simulator(site.network, site.setup)
    snapshot = simulator.snapshot(Period(0, 60), np.ones(3), site.initial_state)
    for name in ("rising", "to_east", "ring", "refill", "joins", "throttle"):
        link, flow = site.network.links[name], np.array(snapshot.flows_m3s[name])
        fall_m = snapshot.heads_m[link.start] - snapshot.heads_m[link.end]
        assert head_loss_m(site.network, link, flow, throttled=True) == pytest.approx(fall_m, 2e-3)


def test_the_papers_pump_is_recovered(two_pumps):
    site = two_pumps()
    fit = fit_pump(site, site.network.pumps[0])
    assert fit.head == pytest.approx((-0.0045, 0, 45), abs=1e-4)
    assert fit.power == pytest.approx((40, 0.2422, 0, 0), abs=1e-4)
    assert fit.run_out(0.7) == pytest.approx(70, abs=0.01)
    assert fit.speed(np.array(40.0), fit.head_m(np.array(40.0), 0.9)) == pytest.approx(0.9)


def test_fitted_curves_are_within_their_stated_error_of_epanet(town):
    site = town()
    simulator, period = Simulator(site.network, site.setup), Period(0, 60)
    snapshot = simulator.snapshot(period, np.ones(3), site.initial_state)
    power_kw = simulator.run([period], np.ones((1, 3)), site.initial_state).energy_kwh[0] * 60
    for pump, pump_kw in zip(site.network.pumps, power_kw, strict=True):
        fit, flow = fit_pump(site, pump), np.array(1000 * snapshot.flows_m3s[pump.id])
        lift_m = snapshot.heads_m[pump.end] - snapshot.heads_m[pump.start]
        assert abs(fit.head_m(flow, 1.0) - lift_m) <= fit.head_error_m + 0.01 < 2
        assert abs(fit.power_kw(flow, 1.0) - pump_kw) <= fit.power_error_kw + 0.01 < 2


@pytest.mark.parametrize("heads", [(62, 40, 25, 15), (62, 61.9, 61, 15)])
def test_an_odd_curve_still_fits_as_one_that_falls(town, heads):
    old = " big    0   62\n big    25  56\n big    50  44\n big    80  15"
    new = "\n".join(f" big {q} {h}" for q, h in zip((0, 25, 50, 80), heads, strict=True))
    site = town(edit=(old, new))
    fit = fit_pump(site, site.network.pumps[0])
    heads_m = fit.head_m(np.linspace(0, fit.run_out(1), 20), 1.0)
    assert (np.diff(heads_m) < 0).all()
    assert heads_m[-1] == pytest.approx(0, abs=1e-9)


def test_the_fits_are_reported_by_pump(town):
    main, booster = describe_fits(town("pumps.booster.power_kw=[5, 0.2, 0, 0]"))
    assert main.startswith("Pump main:") and " m of EPANET's curve" in main and " kW" in main
    assert "within 0.00 m" in booster and "as configured" in booster


@pytest.mark.parametrize("apex", [(0.85, 45), (0.7, 0), (1.2, 500)])
def test_the_triangles_tile_the_pumps_range_and_meet_its_corners(two_pumps, apex):
    site = two_pumps()
    fit = fit_pump(site, site.network.pumps[0])
    weights, planes = four_planes(fit, (0.7, 1.2), *apex)

    def holding(speed, flow):
        return np.flatnonzero((weights @ [speed, flow, 1] >= -1e-9).all(axis=1))

    for speed, share in np.random.default_rng(0).uniform([0.7, 0], [1.2, 1], (200, 2)):
        assert len(holding(speed, share * fit.run_out(speed))) == 1
    assert not any(len(holding(*point)) for point in [(0.69, 9), (1.21, 9), (1, -1), (1, 101)])
    for speed, flow in [(0.7, 0), (1.2, 0), (1.2, fit.run_out(1.2)), (0.7, fit.run_out(0.7))]:
        heads_m = planes[holding(speed, flow)] @ [speed, flow, 1]
        assert heads_m == pytest.approx([fit.head_m(flow, speed)] * 2, abs=1e-6)


@pytest.mark.parametrize("speeds", [(0.5, 1.0), (0.95, 1.0)])
@pytest.mark.parametrize("apex", [(1.0, 30), (0.97, 60), (0.5, 20)])
def test_more_speed_gives_more_head_on_every_plane(two_pumps, speeds, apex):
    site = two_pumps()
    planes = four_planes(fit_pump(site, site.network.pumps[0]), speeds, *apex)[1]
    assert (planes[:, 0] > 0).all()


def test_break_points_move_to_the_simulated_flows():
    simulated = np.array([-30.0] * 5 + [52.0] * 9)
    points = break_points(lambda q: q * abs(q), -100, 100, simulated, 3)
    assert points == pytest.approx([-100, -30, 52, 100])


@pytest.mark.parametrize("segments", [3, 4, 15])
@pytest.mark.parametrize("simulated", [[], [0.0], [7.0] * 200])
def test_break_points_always_rise(segments, simulated):
    points = break_points(lambda q: 0 * q, -0.1, 7.0, np.array(simulated), segments)
    assert len(points) == segments + 1
    assert (np.diff(points) > 1e-6).all()


@pytest.mark.parametrize(
    ("edit", "named"),
    [
        (("TCV  40", "FCV  40"), "FCV 'throttle'"),
        (("TCV  40", "GPV  cone"), "GPV 'throttle'"),
        (("HEAD small", "POWER 10"), "constant-power pump 'booster'"),
        (("[END]", "[EMITTERS]\n east 1\n[END]"), "emitter at junction 'east'"),
        (("[END]", "[LEAKAGE]\n ring 1 0\n[END]"), "leakage of pipe 'ring'"),
        (("[END]", " Demand Model PDA\n[END]"), "pressure-driven demand"),
        (("[END]", "[CONTROLS]\n LINK ring CLOSED AT TIME 2\n[END]"), "link 'ring'"),
    ],
)
def test_what_cannot_be_modelled_is_named_with_the_way_out(town, edit, named):
    with pytest.raises(InputError, match=f'{named}.*solver.formulation = "modes"'):
        Elements(town(edit=edit))
