"""The Gaussian, Poisson and exponential environments."""

import jax
import numpy as np
import pytest
from scipy import stats

import jaxcomb as jc
from jaxcomb.envs import Exponential, Gaussian, Poisson

DRAWS = 20_000


def draw(env):
    keys = jax.random.split(jax.random.key(0), DRAWS)
    return np.asarray(jax.jit(jax.vmap(env.sample, (0, None)))(keys, 1), float)


@pytest.mark.parametrize(
    ("env", "law"),
    [
        (Gaussian([-1, 4], 0.3), lambda mean: stats.norm(mean, 0.3)),
        (Exponential([0.01, 40]), lambda mean: stats.expon(0, mean)),
    ],
)
def test_continuous_laws(env, law, dtype):
    draws = draw(env)
    for column, mean in zip(draws.T, env.theta, strict=True):
        assert stats.kstest(column, law(mean).cdf).pvalue > 1e-3
    assert abs(np.corrcoef(draws.T)[0, 1]) < 4 / DRAWS**0.5


@pytest.mark.slow
def test_poisson_law():
    theta = np.array([0, 0.05, 3, 40, 1e5])
    draws = draw(Poisson(theta))
    assert not draws[:, 0].any()
    # Spreading each count over its step of the distribution function makes it uniform.
    jitter = np.random.default_rng(0).random(draws.shape)
    levels = stats.poisson.cdf(draws, theta) - jitter * stats.poisson.pmf(draws, theta)
    assert stats.kstest(levels[:, 1:], "uniform").pvalue.min() > 1e-3


@pytest.mark.parametrize("rank", [1, 3])
def test_correlated_rewards_have_their_covariance(rank, dtype):
    root = np.array([[1, 0.5, 0], [-2, 0, 0.3], [0.5, 1, 1]])[:, :rank]
    env = Gaussian([1, 2, 3], covariance=root @ root.T)
    draws = draw(env)
    np.testing.assert_allclose(draws.mean(0), env.theta, atol=0.06)
    np.testing.assert_allclose(np.cov(draws.T), env.covariance, rtol=0.04, atol=0.06)
    assert env.family.sigma == pytest.approx(np.linalg.norm(root[1]))
    np.testing.assert_array_equal(env.family.covariance, env.covariance)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Gaussian([0, 1], 0), "sigma is 0"),
        (lambda: Gaussian([0, np.nan]), r"theta\[1\] is nan"),
        (lambda: Gaussian([0, 1], 1, covariance=np.eye(2)), "not both"),
        (lambda: Gaussian([0, 1], covariance=np.eye(3)), "must be 2×2"),
        (lambda: Gaussian([0, 1], covariance=[[1, 0], [0, 0]]), r"covariance\[1, 1\] is 0"),
        (lambda: Gaussian([0, 1], covariance=[[1, 0.5], [0, 1]]), "symmetric"),
        (lambda: Gaussian([0, 1], covariance=[[1, 2], [2, 1]]), "eigenvalue -1"),
        (lambda: Poisson([1, -0.5]), r"theta\[1\] is -0.5"),
        (lambda: Poisson([1, 2e5]).check(jc.arms.MSets(2, 1), 9), "use Gaussian"),
        (lambda: Exponential([1, 0]), r"theta\[1\] is 0"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_a_policy_for_the_unit_interval_needs_a_scale():
    parts = jc.arms.MSets(3, 1), Gaussian([0, 1, 3], sigma=2)
    with pytest.raises(ValueError, match="scale"):
        jc.simulate(jc.policies.CUCB(), *parts, horizon=500)
