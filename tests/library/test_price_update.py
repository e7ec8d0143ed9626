"""The trust region, the search effort and Newton's method, on figures that are worked by hand."""

import math
from dataclasses import replace

import numpy as np
import pytest
from instances import plain

import cacheplace
from cacheplace.inputs.building import build_problem
from cacheplace.optimize.methods.auction.dual_newton import evaluate_smoothed_dual, maximize_dual
from cacheplace.optimize.methods.auction.effort import SearchEffort
from cacheplace.optimize.methods.auction.restricted_master import build_master
from cacheplace.optimize.methods.auction.trust_region import PriceTrustRegion
from cacheplace.optimize.state.context import serial_context
from cacheplace.optimize.subproblem.column_pool import new_column_pools


def region(*prices, radius=1.0, smoothing=0.01):
    """Return a trust region whose resources all have a limit of 10."""
    ones = np.ones(len(prices))
    return PriceTrustRegion(10 * ones, 1e-6, np.array(prices, float), radius * ones, 0 * ones, smoothing)


def test_the_first_box_lets_a_price_of_zero_rise_but_not_fall():
    # The mean price is (0 × 10 + 200 × 30) / 40 = 150.
    first = PriceTrustRegion.at(np.array([0.0, 200]), np.array([10.0, 30]), 1e-6)
    low, high = first.box
    assert low == pytest.approx([0, -7])
    assert high == pytest.approx([3, 7])
    assert first.smoothing == pytest.approx(1.5)


@pytest.mark.parametrize(("usage", "must_move"), [([10, 4], False), ([9, 4], True), ([10, 11], True)])
def test_prices_stay_only_when_the_limits_and_complementary_slackness_hold(usage, must_move):
    assert region(5, 0).record_pricing(200, np.array(usage, float)) is must_move


def test_only_a_marked_fall_in_the_dual_halves_the_radius():
    prices, usage = region(5), np.array([12.0])
    prices.record_pricing(1060, usage)
    assert (prices.dual, prices.cost) == (1060 - 5 * 10, 1060 - 5 * 12)
    prices.record_pricing(1059, usage)
    assert prices.radius == [1]
    prices.record_pricing(1050, usage)
    assert prices.radius == [0.5]


def test_a_radius_grows_at_its_bound_and_shrinks_on_a_reversal_or_a_short_step():
    prices = region(5, 5, 5, 5)
    prices.last_step = np.ones(4)
    prices.move(np.array([1, -1, 0.4, 0]), gain=0, iterations=0)
    assert prices.prices == pytest.approx([6, 4, 5.4, 5])
    assert prices.radius == pytest.approx([1.7, 0.5, 0.6, 0.5])
    assert prices.share_at_bound == 0.5


@pytest.mark.parametrize(("step", "smoothing"), [(1, 0.15), (0.4, 0.12), (0, 0.04)])
def test_the_smoothing_follows_the_step_by_a_limited_factor(step, smoothing):
    prices = region(5, 5, smoothing=0.1)
    prices.move(np.array([step, -step], float), gain=0, iterations=0)
    assert prices.smoothing == pytest.approx(smoothing)


def test_a_move_of_all_prices_together_lowers_the_smoothing_and_widens_every_radius():
    prices = region(10, 10, smoothing=0.1)
    prices.radius = np.array([1, 0.1])
    prices.move(np.array([0.1, 0.1]), gain=0, iterations=0)
    assert prices.smoothing == pytest.approx(0.04)
    assert prices.radius == pytest.approx([0.5, 2 * 0.01 * 10.1])


def test_the_floor_on_the_smoothing_halves_with_each_iteration_and_holds_up_the_radius():
    prices = region(5, radius=1e-9, smoothing=1e-9)
    prices.record_pricing(1060, np.array([12.0]))
    prices.move(np.zeros(1), gain=0, iterations=2)
    assert prices.smoothing == pytest.approx(5 * 0.002 / 4)
    assert prices.radius == pytest.approx([0.005])


@pytest.mark.parametrize(
    ("gain", "share_at_bound", "extra_passes", "gap", "converged"),
    [
        pytest.param(1e-4, 0, 0, math.inf, True, id="small gain"),
        pytest.param(1e-3, 0, 0, math.inf, False, id="large gain"),
        pytest.param(1e-4, 0, 0, 0.001, False, id="large gain beside a narrow gap"),
        pytest.param(1e-4, 0.5, 1, math.inf, False, id="many steps at their bound"),
        pytest.param(1e-4, 0.5, 3, math.inf, True, id="balanced for long enough"),
        pytest.param(1e-3, 0.5, 0, 0.1, True, id="small gain beside a wide gap"),
        pytest.param(1, 1, 25, math.inf, True, id="out of passes"),
    ],
)
def test_prices_converge_when_a_step_gains_little(gain, share_at_bound, extra_passes, gap, converged):
    prices = region(5)
    prices.gain, prices.share_at_bound = gain, share_at_bound
    assert prices.has_converged(extra_passes, gap) is converged


def test_the_effort_grows_up_to_a_limit_and_needs_an_incumbent_for_a_temperature():
    effort, rng = SearchEffort(), np.random.default_rng(0)
    for _ in range(2):
        effort.increase(math.inf, 4, rng)
    assert (effort.level, effort.perturbations) == pytest.approx((1.69, 0.65))
    for _ in range(20):
        effort.increase(math.inf, 4, rng)
    assert (effort.level, effort.perturbations, effort.rounding_window) == (100, 5, 0)


def test_rounding_temperatures_range_below_the_loss_for_each_resource():
    effort, rng = SearchEffort(), np.random.default_rng(0)
    temperatures = []
    for _ in range(200):
        effort.increase(40, 4, rng)
        temperatures.append(effort.rounding_temperature)
    assert 10 * math.exp(-4) <= min(temperatures) < 0.3
    assert 7 < max(temperatures) <= 10
    assert effort.rounding_window == 8 * temperatures[-1]


def two_objects_for_one_slot(price):
    """Return a context and a master in which a copy saves 8 for one object and 4 for the other.

    With smoothing t, object ℓ takes the slot with probability 1 / (1 + exp((price − saving_ℓ) / t)). These
    add up to the capacity at a price of 6.
    """
    data = build_problem(cacheplace.Instance(**plain([[0]], [[8, 4]], [1], origin_cost=1))).data
    context, pools = serial_context(data), new_column_pools(data)
    pools.copies[:, 1] = 1
    pools.cost[:, :2] = [[8, 0], [4, 0]]
    return context, build_master(context, pools, np.array([float(price)]), np.array([100.0]), 0.0, 0.0)


def newton_steps(price, radius):
    context, master = two_objects_for_one_slot(price)
    box = replace(region(price, radius=radius, smoothing=1.0), limit=np.ones(1))
    return maximize_dual(
        lambda shift: evaluate_smoothed_dual(context, master, shift, 1.0), box, 1, context.halt
    )


def smoothed_dual(price):
    """Return D for those two objects, with a smoothing of 1."""
    return sum(-math.log(math.exp(-saving) + math.exp(-price)) for saving in (8, 4)) - price


def test_the_gradient_is_the_expected_usage_and_the_hessian_its_variance():
    model = evaluate_smoothed_dual(*two_objects_for_one_slot(4), np.zeros(1), 1.0)
    first = 1 / (1 + math.exp(-4))
    assert model.gradient == pytest.approx([first + 0.5])
    assert model.hessian[0, 0] == pytest.approx(first * (1 - first) + 0.25)


@pytest.mark.parametrize("price", [2, 5, 9])
def test_newton_steps_reach_the_price_at_which_usage_meets_capacity(price):
    step, gain = newton_steps(price, radius=5)
    assert price + step[0] == pytest.approx(6, abs=0.05)
    assert gain == pytest.approx(smoothed_dual(6) - smoothed_dual(price), abs=0.005)


def test_newton_steps_stay_within_the_box():
    step, gain = newton_steps(2, radius=1)
    assert step == pytest.approx([1])
    assert gain == pytest.approx(smoothed_dual(3) - smoothed_dual(2))
