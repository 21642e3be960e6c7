"""c(θ) from a working set of arms, against the cutting planes and a closed form."""

import jax
import networkx as nx
import numpy as np
import pytest

import jaxcomb as jc
from experiments.benchmarks import cutting_planes
from jaxcomb.bounds.instance import Instance
from jaxcomb.bounds.working_set import solve_working_set
from tests.bounds.instances import KINDS, gaps_of, random_means

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    ("arms", "costs"),
    [(jc.arms.Matchings(5), False), (jc.arms.Paths(nx.petersen_graph(), 0, 7), True)],
    ids=["matchings", "routes"],
)
def test_100_random_instances_agree_with_cutting_planes(arms, costs):
    @jax.jit
    def solve(theta):
        return solve_working_set(arms, Instance.of(jc.envs.Bernoulli(theta, costs)), 1e-7, False)

    rng, matrix = np.random.default_rng(0), arms.enumerate()
    for i in range(100):
        theta = random_means(rng, matrix, KINDS[i % 4], costs)
        with jax.enable_x64():
            bound, _, masks = jax.device_get(solve(theta))
        lower, upper = cutting_planes.graves_lai(matrix, theta, costs=costs)
        assert bound.converged, i
        assert bound.lower <= upper * (1 + 2e-9)
        assert bound.upper >= lower * (1 - 2e-9)
        assert bound.rates @ gaps_of(masks, theta, costs) == pytest.approx(bound.value, rel=1e-6)


def test_large_matchings_in_a_batch_with_gradients_and_ties():
    """With a on the diagonal and b elsewhere, c(θ) = n (n - 1) (a - b) / (2 kl(b, a))."""
    arms, diagonal = jc.arms.Matchings(10), np.eye(10).ravel()
    swap = np.isin(np.arange(100), [1, 10])

    def closed_form(a, b=0.5, pairs=45):
        return pairs * (a - b) / (b * np.log(b / a) + (1 - b) * np.log((1 - b) / (1 - a)))

    def value(a, tied):
        env = jc.envs.Bernoulli(0.5 + (a - 0.5) * (diagonal + tied * swap))
        bound = jc.bounds.graves_lai(arms, env, ties=True)
        return bound.value, bound

    both = jax.jit(jax.vmap(jax.value_and_grad(value, has_aux=True), (None, 0)))
    (values, bounds), slopes = both(0.7, np.array([0.0, 1.0]))
    assert bounds.converged.all()
    assert bounds.rates is None
    assert bounds.lower[0] <= 103.2386 <= bounds.upper[0]
    assert values[0] == pytest.approx(closed_form(0.7), rel=1e-4)
    assert slopes[0] == pytest.approx((closed_form(0.7001) - closed_form(0.6999)) / 2e-4, rel=1e-3)
    assert not bounds.item_rates[1, swap].any()
    assert 0.9 * values[0] < values[1] < 1.1 * values[0]


def test_ossb_explores_by_the_working_set():
    arms = jc.arms.Knapsack([1] * 18, 6)
    env = jc.envs.Bernoulli(np.where(np.arange(18) % 3 == 1, 0.9, 0.3))
    assert jc.policies.OSSB().init(jc.Problem(arms, 1), jax.random.key(0)).plan.masks is not None
    result = jc.simulate(jc.policies.OSSB(growth=0.5), arms, env, horizon=3000, threads=1)
    assert result.pulls[0, 1::3].min() > 2500
    assert result.regret[0, -1] < 600


@pytest.mark.slow
def test_a_tie_with_a_part_of_the_best_arm_is_refused():
    with pytest.raises(ValueError, match="two arms are best"):
        jc.bounds.graves_lai(jc.arms.Knapsack([1] * 15, 15), jc.envs.Bernoulli([0] + [0.5] * 14))
