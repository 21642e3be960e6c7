import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import rel_entr

import jaxcomb as jc
from jaxcomb.families.base import Family
from jaxcomb.families.bernoulli import BernoulliFamily
from tests.policies.rules import chooser, counts

EDGES = np.geomspace(1e-6, 0.3, 12)
MEANS, PULLS = (
    x.ravel() for x in np.meshgrid(np.r_[0, EDGES, 0.5, 1 - EDGES, 1], 3.0 ** np.arange(17))
)


def exact_bonus(mean, level, sign):
    def excess(shift):
        q = np.clip(mean + sign * shift, 0, 1)
        return min(rel_entr(mean, q) + rel_entr(1 - mean, 1 - q), 1e3) - level

    room = 1 - mean if sign > 0 else mean
    return brentq(excess, 0, room, xtol=1e-16) if room and excess(room) > 0 else room


@pytest.mark.parametrize("sign", [1, -1])
def test_both_ways_give_the_root_of_the_divergence(sign, dtype):
    means, pulls = MEANS.astype(dtype), PULLS.astype(dtype)
    fast = jax.jit(BernoulliFamily().item_bonuses, static_argnums=3)
    rtol, atol = (1e-4, 2e-7) if dtype == "float32" else (1e-7, 1e-12)
    assert not fast(means, pulls, jnp.log(1.0), sign).any()
    for round in (2.0, 1e9):
        stats = means, pulls, jnp.log(round)
        exact = np.vectorize(exact_bonus)(means.astype(float), np.log(round) / PULLS, sign)
        np.testing.assert_allclose(fast(*stats, sign), exact, rtol, atol)
    plain = jax.jit(Family.item_bonuses, static_argnums=4)(BernoulliFamily(), *stats, sign)
    np.testing.assert_allclose(plain, exact, rtol, 2 * atol)


def test_a_rare_reward_earns_a_smaller_bonus_than_under_cucb():
    # In round 1000, the KL indexes are 0.089, 0.139 and 0.067, and CUCB's 0.332, 0.202 and 0.322.
    problem = jc.Problem(jc.arms.MSets(3, 1), 1000)
    state = counts([0.01, 0.1, 0.0], [100, 1000, 100], 1000)
    assert chooser(jc.policies.KLCUCB(), problem)(state) == [1]
    assert chooser(jc.policies.CUCB(), problem)(state) == [0]


def test_it_follows_the_reward_family():
    problem = jc.Problem(jc.arms.MSets(2, 1), 100, jc.envs.Gaussian([0, 0], 3.0).family)
    stats = counts([5.0, -1.0], [4, 9], 100).stats
    expected = 3 * np.sqrt(2 * np.log(100) / np.array([4, 9]))
    np.testing.assert_allclose(jc.policies.KLCUCB().bonus(problem, stats), expected, 1e-5)
