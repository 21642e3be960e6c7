import jax
import numpy as np
import pytest

import jaxcomb as jc
from jaxcomb.policies import OLSUCB
from tests.policies.rules import chooser

ARMS = jc.arms.MSets(4, 2)
COVARIANCE = np.array([[1, 0.8, 0, -0.2], [0.8, 1, 0.1, 0], [0, 0.1, 2, 0.5], [-0.2, 0, 0.5, 1]])


def play(policy, problem, history, rewards):
    def update(state, both):
        return policy.update(problem, state, *both), None

    return jax.lax.scan(update, policy.init(problem, jax.random.key(0)), (history, rewards))[0]


@pytest.mark.parametrize("budget", ["log", "theorem"])
def test_the_index_is_the_papers_matrix_formula(budget):
    rng = np.random.default_rng(0)
    history = ARMS.enumerate()[rng.integers(6, size=30)]
    rewards = history * rng.normal(size=history.shape)
    problem = jc.Problem(ARMS, 100, jc.envs.Gaussian(np.zeros(4), covariance=COVARIANCE).family)
    policy, bound, pulls = OLSUCB(budget=budget, ridge=0.5), COVARIANCE.clip(0), history.sum(0)

    inner, f = sum(np.diag(arm) @ bound @ np.diag(arm) for arm in history), np.log(31)
    if budget == "theorem":
        inner, f = (
            inner + 0.5 * np.diag(np.diag(bound) * pulls),
            f + 4 * np.log(f) + np.log1p(2 * np.e),
        )
    scaled = ARMS.enumerate() / pulls
    expected = scaled @ rewards.sum(0) + np.sqrt(2 * f * np.diag(scaled @ inner @ scaled.T))

    state = play(policy, problem, history > 0, rewards)
    np.testing.assert_allclose(jax.jit(policy._indexes)(problem, state), expected, 1e-5)
    if budget == "log":
        best = ARMS.enumerate()[expected.argmax()]
        assert chooser(policy, problem)(state) == np.flatnonzero(best).tolist()


def test_on_independent_items_it_has_the_index_of_escb2():
    history = ARMS.enumerate()[[0, 0, 0, 1, 5, 3]]
    problem = jc.Problem(ARMS, 100)
    state = play(OLSUCB(), problem, history > 0, 0.5 * history)
    expected = 1 + np.sqrt(np.log(7) / 2 * ARMS.enumerate() @ (1 / history.sum(0)))
    np.testing.assert_allclose(jax.jit(OLSUCB()._indexes)(problem, state), expected, 1e-5)


@pytest.mark.slow
def test_knowing_the_correlation_saves_it_from_settling_on_the_wrong_path():
    """A path's 12 edges share their noise, so taking them as independent is overconfident."""
    covariance = np.kron(np.eye(2), np.ones((12, 12)))
    env = jc.envs.Gaussian(np.repeat([0.5, 0], 12), covariance=covariance)
    policy = OLSUCB([covariance, np.eye(24)])
    result = jc.simulate(
        policy, jc.arms.ParallelPaths(2, 12), env, horizon=5000, seeds=48, threads=1
    )
    informed, naive = result.regret[..., -1].max(1)
    assert informed < 0.05 * 5000 * 6 < 0.5 * 5000 * 6 < naive


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"covariance": [1, 2]}, "square matrix"),
        ({"covariance": [[1, 0.5], [0, 1]]}, r"covariance\[0, 1\] is 0.5"),
        ({"covariance": [[1, 0], [0, -1]]}, "a variance is at least 0"),
        ({"covariance": np.eye(3)}, "must be 4×4"),
        ({"covariance": np.eye(4), "sigma": 1}, "not both"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(ValueError, match=message):
        OLSUCB(**arguments).check(jc.Problem(ARMS, 10))
