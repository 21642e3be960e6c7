"""The Gaussian, Poisson and exponential families: divergences, indexes, and ESCB-1 on them."""

import jax
import numpy as np
import pytest
from scipy import stats

import jaxcomb as jc
from tests.divergences import KL, best_split

FAMILIES = {name: getattr(jc.envs, name)([1.0]).family for name in list(KL)[1:]}
LAWS = {
    "Gaussian": stats.norm,
    "Poisson": stats.poisson,
    "Exponential": lambda p: stats.expon(0, p),
}


@pytest.mark.parametrize("name", FAMILIES)
def test_divergence_and_variance_are_the_laws(name):
    first, second = LAWS[name](1.5), LAWS[name](2.25)
    log = "logpmf" if name == "Poisson" else "logpdf"
    expected = first.expect(lambda x: getattr(first, log)(x) - getattr(second, log)(x))
    family = FAMILIES[name]
    assert family.kl(1.5, 2.25) == pytest.approx(expected, rel=1e-5)
    assert family.variance(1.5) == pytest.approx(first.var())
    # A shift that float32 cannot add to the mean.
    assert family.divergence(1.5, 1e-8) / 1e-16 == pytest.approx(0.5 / first.var(), rel=1e-5)


def test_divergences_at_zero():
    p, q = np.array([0, 0, 2.0]), np.array([0, 3.0, 0])
    np.testing.assert_array_equal(FAMILIES["Poisson"].kl(p, q), [0, 3, np.inf])
    np.testing.assert_array_equal(FAMILIES["Exponential"].kl(p, q), [0, np.inf, np.inf])


def index_by_splitting(name, means, pulls, budget, sign):
    def reach(shares):
        p = np.broadcast_to(means[:, None], shares.shape)
        near, far = p, p + 1e7 if sign > 0 else (p - 100) * (name == "Gaussian")
        for _ in range(64):
            middle = (near + far) / 2
            within = pulls[:, None] * KL[name](p, middle) <= shares
            near, far = np.where(within, middle, near), np.where(within, far, middle)
        return near

    shares = best_split(lambda shares: sign * reach(shares), budget, len(means))
    return reach(shares[:, None]).sum()


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.slow
def test_index_matches_brute_force(name, sign):
    rng = np.random.default_rng(0)
    means, pulls = rng.uniform(0.2, 3, (24, 4)), rng.integers(1, 30, (24, 4)).astype(float)
    budgets = rng.uniform(0.5, 12, 24)
    # Like items, whose best split turns from even to lopsided as the budget grows.
    means[:8], pulls[:8], budgets[:8] = 1, 5, np.linspace(2.5, 5, 8)
    if name == "Poisson":
        means[12:] *= rng.random((12, 4)) < 0.5
        means[12], pulls[12:15] = 0, 3
    expected = [index_by_splitting(name, *c, sign) for c in zip(means, pulls, budgets, strict=True)]
    for wide, tolerance in (False, 1e-5), (True, 1e-9):
        with jax.enable_x64(wide):
            found = jc.kl_index(means, pulls, budgets, family=FAMILIES[name], costs=sign < 0)
        np.testing.assert_allclose(found, expected, rtol=tolerance, atol=tolerance)


@pytest.mark.parametrize("name", FAMILIES)
def test_index_without_pulls_or_budget(name):
    means, pulls, budgets = np.ones((24, 4)), np.full((24, 4), 2.0), np.ones(24)
    pulls[0, 1], budgets[1] = 0, 0
    found = jc.kl_index(means, pulls, budgets, family=FAMILIES[name])
    assert found[0] == np.inf
    assert found[1] == pytest.approx(4)


def test_exponential_index_has_the_right_gradient():
    def index(means):
        return jc.kl_index(means, np.array([2, 9.0]), 3.0, family=FAMILIES["Exponential"])

    with jax.enable_x64():
        means, steps = np.array([1.0, 2.0]), 1e-5 * np.eye(2)
        expected = (index(means + steps) - index(means - steps)) / 2e-5
        np.testing.assert_allclose(jax.jit(jax.grad(index))(means), expected, rtol=1e-5)


@pytest.mark.parametrize("name", ["Gaussian", "Exponential"])
@pytest.mark.slow
def test_escb1_learns(name):
    theta = np.array([2, 0.5, 0.3, 2])
    env = getattr(jc.envs, name)(theta)
    result = jc.simulate(jc.policies.ESCB1(), jc.arms.MSets(4, 2), env, horizon=300, seeds=4)
    assert result.mean[-1] < 0.15 * 300 * (4 - theta.sum() / 2)  # of uniform play's regret
