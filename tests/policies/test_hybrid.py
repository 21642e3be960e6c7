import jax
import numpy as np
import pytest
from scipy.optimize import brentq

import jaxcomb as jc
from jaxcomb.policies import Hybrid
from jaxcomb.policies.hybrid import regularised_leader
from tests.policies.rules import frequencies


def exact_leader(losses, count, gamma):
    """One group's optimality conditions, by nested root finding."""

    def point(shift):
        def slope(x, loss):
            return loss - shift - 0.5 / np.sqrt(x) - gamma * np.log1p(-x)

        top = 1 - 1e-15
        return [brentq(slope, 1e-30, top, (x,), 1e-30) if slope(top, x) > 0 else 1 for x in losses]

    if count == len(losses):
        return np.ones(count)
    return point(brentq(lambda s: sum(point(s)) - count, losses.min() - 50, losses.max() + 50))


@pytest.mark.parametrize("arms", [jc.arms.MSets(7, 5), jc.arms.Partition([2, 1, 4])], ids=repr)
def test_the_leader_meets_its_optimality_conditions(arms, dtype):
    quotas, rng = arms.item_quotas, np.random.default_rng(0)
    solve = jax.jit(lambda losses, gamma: regularised_leader(losses, quotas, gamma)[0])
    for scale, gamma in [(0, 1.0), (1, 1.0), (3, 0.01), (30, 0.4), (1000, 1.0)]:
        losses = (scale * rng.normal(size=arms.d)).astype(dtype)
        groups = [losses[quotas.groups == g].astype(float) for g in range(len(quotas.counts))]
        exact = np.concatenate([*map(exact_leader, groups, quotas.counts, [gamma] * arms.m)])
        np.testing.assert_allclose(
            solve(losses, gamma), exact, 2e-4 if dtype == "float32" else 1e-6
        )
    assert np.isnan(solve(losses * np.nan, 1.0)).any()


def test_one_round_by_hand():
    """Rewards of 0 and 0.75 at chances of 1/2 are estimated as losses of 4 and 1."""
    policy, problem, key = Hybrid(), jc.Problem(jc.arms.MSets(4, 2), 10), jax.random.key(0)
    state = policy.init(problem, key)._replace(chances=np.full(4, 0.5))
    state = policy.update(problem, state, np.array([1, 0, 1, 0]) > 0, np.array([0, 0, 0.75, 0]))
    expected = exact_leader(np.array([4, 0, 1, 0]) / np.sqrt(2), 2, 1)
    np.testing.assert_allclose(frequencies(policy, problem, state), expected, atol=0.012)


@pytest.mark.slow
def test_regret_grows_slowly_when_stochastic_and_stays_low_when_the_means_switch():
    # In the second instance the gap stays 0.2, but the level swings between phases.
    best = np.array([0.2, 0.2, 0, 0, 0, 0])
    phases = [[best + 0.4, best + 0.4], [best + 0.8, best]]
    env = jc.envs.Switching(phases, [50, 400])
    parts = Hybrid(), jc.arms.MSets(6, 2), env
    result = jc.simulate(*parts, horizon=16_000, seeds=8, checkpoints=[4000], threads=1)
    early, late = result.mean.T
    assert (late < 1.7 * early).all()  # sqrt(T) would double
    assert (late < np.sqrt(2 * 6 * 16_000)).all()


def test_other_arms_are_refused():
    with pytest.raises(ValueError, match="m-sets or a partition, got Matchings"):
        Hybrid().check(jc.Problem(jc.arms.Matchings(3), 10))
