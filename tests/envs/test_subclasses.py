"""Users' environments, whose own methods must be the ones that count."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import rel_entr

import jaxcomb as jc

ARMS, KEY = jc.arms.MSets(2, 1), jax.random.key(0)


@jc.pytree
class First(jc.policies.Policy):
    """Plays item 0, and adds up its rewards' squares."""

    def init(self, problem, key):
        return jnp.zeros(())

    def select(self, problem, state, key):
        return jnp.arange(problem.arms.d) == 0, state

    def update(self, problem, state, arm, feedback):
        return state + jnp.nansum(feedback**2)

    def diagnostics(self, state):
        return {"squares": state}


class Steady:
    def sample(self, key, round):
        return self.means(round)


@jc.pytree
class OwnSample(jc.envs.Bernoulli):
    sample = Steady.sample


@jc.pytree
class MixedIn(Steady, jc.envs.Switching):
    pass


@pytest.mark.parametrize("env", [OwnSample([0.5, 0.2]), MixedIn([[0.5, 0.2]], 3)], ids=type)
def test_a_subclasss_own_sample_is_drawn_from(env):
    assert jc.rollout(First(), ARMS, env, KEY, horizon=100).diagnostics["squares"] == 25


@jc.pytree
class Turning(jc.envs.Bernoulli):
    def means(self, round):
        return jnp.where(round <= 10, self.theta, self.theta[::-1])


def test_means_that_change_give_the_right_regret_and_no_bound():
    env = Turning([0.9, 0.1])
    result = jc.simulate(First(), ARMS, env, horizon=100, checkpoints=[10], threads=1)
    np.testing.assert_allclose(result.regret[0], [0, 0.8 * (90 - 10)], atol=1e-4)
    with pytest.raises(ValueError, match="fixed means"):
        jc.bounds.gaps(ARMS, env)
    with pytest.raises(AssertionError, match="marked stationary, but its means change"):
        jc.testing.check_environment(env)


@jc.pytree
class Ranked(jc.envs.Environment):
    ranks: jax.Array = jc.field(rank=1)
    stationary, d = True, 2

    def means(self, round):
        return jnp.array([0.3, 0.6, 0.9])[self.ranks]

    def sample(self, key, round):
        return jax.random.bernoulli(key, self.means(round)).astype(float)


def test_a_users_stationary_environment_has_bounds():
    own = Ranked([[0, 1], [2, 1]])
    expected = 0.3 / (rel_entr([0.3, 0.6], [0.6, 0.9]) + rel_entr([0.7, 0.4], [0.4, 0.1]))
    np.testing.assert_allclose(jc.bounds.graves_lai(ARMS, own).value, expected, rtol=1e-5)
    np.testing.assert_allclose(jc.bounds.gaps(ARMS, own).minimum, 0.3, rtol=1e-5)


@jc.pytree
class Calmer(jc.envs.Bernoulli):
    def observe(self, key, round, arms):
        return self.means(round)


def test_an_observe_with_another_law_is_caught():
    with pytest.raises(AssertionError, match="observe whose spread"):
        jc.testing.check_environment(Calmer([0.5, 0.2]))


@jc.pytree
class Patchy(jc.envs.Bernoulli):
    def sample(self, key, round):
        return jnp.where(round == 5, jnp.nan, self.theta)


def test_a_reward_of_nan_is_a_failure_even_if_the_policy_swallows_it():
    with pytest.raises(FloatingPointError, match=r"by round 5 .* a reward"):
        jc.simulate(First(), ARMS, Patchy([0.5, 0.2]), horizon=9, checkpoints=range(1, 9))
