"""Theorem 1's solver and Theorem 2, against references, closed forms and cutting planes."""

import jax
import numpy as np
import pytest

from experiments.benchmarks import cutting_planes
from jaxcomb import arms
from tests.bounds.instances import KINDS, gaps_of, random_means, solve
from tests.bounds.reference import REFERENCE
from tests.divergences import KL, best_split
from tests.structures import STRUCTURES

MATRICES = [arm_set.enumerate() for arm_set, _ in STRUCTURES.values() if arm_set.size > 1]
UNEVEN = np.array(
    [[1, 1, 0, 0, 0], [0, 0, 1, 1, 1], [0, 1, 1, 1, 0], [0, 0, 0, 1, 1], [1, 0, 0, 0, 0]]
)


@pytest.fixture
def float64():
    with jax.enable_x64():
        yield


def assert_meet(bound, lower, upper):
    """Two brackets of one value overlap. HiGHS's holds only to its own tolerance."""
    assert bound.lower <= upper * (1 + 2e-9)
    assert bound.upper >= lower * (1 - 2e-9)


def differences(name, matrix, theta, costs, step=1e-4):
    ahead, behind = (
        np.array([solve(name, matrix, row, costs).value for row in theta + h * np.eye(len(theta))])
        for h in (step, -step)
    )
    return (ahead - behind) / (2 * step)


def test_reference_values_and_gradients(dtype):
    for arm_set, value, theta, gradient in REFERENCE:
        bound = solve("Bernoulli", arm_set.enumerate(), theta)
        assert bound.converged
        assert bound.value == pytest.approx(value, rel=1e-4 if dtype == "float32" else 2e-7)
        assert np.linalg.norm(bound.gradient - gradient) < 0.005 * np.linalg.norm(gradient)


@pytest.mark.parametrize(
    ("best", "rest", "value"), [(0.7, 0.5, 22.9419116), (0.95, 0.3, 4.3288997)]
)
def test_the_papers_matchings(best, rest, value, float64):
    theta = np.where(np.eye(5), best, rest).ravel()
    bound = solve("Bernoulli", arms.Matchings(5).enumerate(), theta)
    assert bound.value == pytest.approx(value, rel=3e-8)
    assert bound.simplified == pytest.approx(value, rel=3e-8)  # H is the ten swaps, and is tight


@pytest.mark.parametrize(("n", "value"), [(2, 1), (3, 3)])
@pytest.mark.slow
def test_gaussian_matchings_agree_with_another_library(n, value, float64):
    """CombinatorialBandits.jl has σ² = ½. Here σ = 1, and c(θ) grows as σ²."""
    bound = solve("Gaussian", arms.Matchings(n).enumerate(), 1 + np.eye(n).ravel())
    assert bound.value / 2 == pytest.approx(value, rel=1e-8)


@pytest.mark.slow
def test_200_random_instances_agree_with_cutting_planes():
    rng, converged = np.random.default_rng(0), 0
    for i in range(200):
        matrix, kind, costs = MATRICES[i % len(MATRICES)], KINDS[i % 4], i % 7 > 4
        theta = random_means(rng, matrix, kind, costs)
        with jax.enable_x64():
            bound = solve("Bernoulli", matrix, theta, costs)
        assert bound.converged
        assert bound.upper - bound.lower <= 1.1e-8 * bound.lower
        assert_meet(bound, *cutting_planes.graves_lai(matrix, theta, costs=costs))
        assert bound.simplified <= bound.upper
        assert bound.rates @ gaps_of(matrix, theta, costs) == pytest.approx(bound.value, rel=1e-8)
        if not costs:
            rough = solve("Bernoulli", matrix, theta)
            assert rough.lower <= bound.lower <= bound.upper <= rough.upper
            converged += rough.converged
    assert converged == sum(i % 7 <= 4 for i in range(200))


def brute_force_cuts(name, matrix, theta, sign):
    """Return the function from item rates to each rival's cheapest kl(θ, λ)."""
    gaps = gaps_of(matrix, theta, sign < 0)
    own = matrix > matrix[gaps.argmin()]
    threats = [
        k for k in range(len(own)) if own[k].any() and (sign > 0 or own[k] @ theta > gaps[k])
    ]

    def cut(rates, items, gap):
        means = theta[items, None]

        def divergences(shifts):
            return KL[name](means, np.maximum(means + sign * shifts, 1e-100))

        shifts = best_split(lambda s: -rates[items, None] * divergences(s), gap, items.sum(), 40)
        return np.eye(len(theta))[:, items] @ divergences(shifts[:, None])[:, 0]

    return gaps, lambda rates: np.array([cut(rates, own[k], gaps[k]) for k in threats])


@pytest.mark.parametrize(
    ("name", "sign", "theta"),
    [
        ("Poisson", 1, [2, 1.5, 0.7, 0.2, 1.1]),
        ("Poisson", 1, [2, 1.5, 0, 0, 0.4]),  # G_M has a corner where two means are 0
        ("Poisson", 1, [2, 1.5, 0, 0, 0]),
        ("Exponential", 1, [2, 1.5, 0.7, 0.9, 1.1]),  # every λ is where kl is convex
        ("Exponential", 1, [3, 2.9, 1, 1, 1]),  # even and lopsided λ are both local optima
        ("Exponential", 1, [9, 4, 0.3, 1, 0.6]),
        ("Exponential", -1, [0.5, 0.3, 0.7, 0.2, 1.1]),
    ],
)
@pytest.mark.slow
def test_other_families_agree_with_brute_force(name, sign, theta, float64):
    theta = np.array(theta, float)
    bound = solve(name, UNEVEN, theta, sign < 0)
    gaps, cuts = brute_force_cuts(name, UNEVEN, theta, sign)
    assert bound.converged
    assert_meet(bound, *cutting_planes.minimise(UNEVEN, gaps, cuts, 1e-6))
    assert (cuts(bound.item_rates) @ bound.item_rates).min() > 1 - 1e-9
    assert 0 < bound.simplified <= bound.upper
    if len(set(theta)) == len(theta):
        expected = differences(name, UNEVEN, theta, sign < 0)
        np.testing.assert_allclose(bound.gradient, expected, atol=1e-3 * np.abs(expected).max())


def test_gradient_at_the_edges_is_the_slope_from_inside(float64):
    matrix, theta = arms.ParallelPaths(2, 3).enumerate(), np.array([0.6, 0.5, 0.5, 0, 1, 0.4])
    bound = solve("Bernoulli", matrix, theta)
    for item, step in (3, 1e-4), (4, -1e-4):
        moved = solve("Bernoulli", matrix, theta + step * np.eye(6)[item])
        assert bound.gradient[item] == pytest.approx((moved.value - bound.value) / step, rel=5e-3)


@pytest.mark.parametrize(
    ("matrix", "theta"),
    [
        ([[1, 1]], [0.2, 0.4]),
        ([[1, 1], [1, 0]], [0.2, 0.4]),  # the best arm shows every item
        ([[1, 0], [0, 1]], [1, 0.4]),
        ([[1, 1, 0], [0, 0, 1]], [0.3, 0.7, 0.9]),  # the rival can draw level, but not overtake
    ],
)
def test_no_arm_can_overtake(matrix, theta, dtype):
    bound = solve("Bernoulli", np.array(matrix), theta)
    assert bound.converged
    assert bound.lower == bound.value == bound.upper == bound.simplified == 0
    assert not bound.rates.any()
    assert not bound.gradient.any()


def test_a_small_gap_beside_a_mean_of_zero():
    """An even first split of the gap overstates the information here a thousand times."""
    matrix, theta = arms.ParallelPaths(2, 4).enumerate(), [0.8, 0.3, 0.5, 0.301, 1, 0.4, 0, 0.5]
    bound = solve("Bernoulli", matrix, theta)
    assert bound.converged
    assert bound.value == pytest.approx(cutting_planes.graves_lai(matrix, theta)[0], rel=1e-3)


def test_float32_brackets_hold_where_arms_can_barely_overtake():
    rng, matrix = np.random.default_rng(0), arms.ParallelPaths(4, 2).enumerate()
    for theta in 1 - 10 ** rng.uniform(-5, 0, (40, matrix.shape[1])).astype(np.float32):
        rough = solve("Bernoulli", matrix, theta)
        with jax.enable_x64():
            exact = solve("Bernoulli", matrix, theta).value
        assert rough.lower <= exact <= rough.upper


def test_a_mean_too_near_the_edge_for_the_dtype_is_not_certified():
    bound = solve("Bernoulli", np.eye(2, dtype=int), [1 - 2.0**-23, 0.5])
    assert not bound.converged
    assert bound.lower <= 0.5 / KL["Bernoulli"](0.5, 1 - 2.0**-23) <= bound.upper


@pytest.mark.parametrize("theta", [[0.5, 0.5], [0.5, np.nan], [0.5, 1.5]])
def test_traced_means_that_would_be_refused_give_nan(theta):
    bound = solve("Bernoulli", np.eye(2, dtype=int), theta)
    assert not bound.converged
    assert np.isnan(
        [bound.value, bound.lower, bound.upper, bound.simplified, *bound.gradient]
    ).all()
