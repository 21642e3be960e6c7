"""`select` and `update` in a live loop, with no `jit` of the user's."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcomb as jc

PROBLEM, KEY = jc.Problem(jc.arms.MSets(4, 2), 100), jax.random.key(0)
REWARDS = np.array([1.0, 0.0, 1.0, 0.0])


def play(policy, rounds, select=None, update=None):
    state, arms = policy.init(PROBLEM, KEY), []
    for round in range(rounds):
        arm, state = (select or policy.select)(PROBLEM, state, jax.random.fold_in(KEY, round))
        state = (update or policy.update)(PROBLEM, state, arm, arm * REWARDS)
        arms.append(arm)
    return np.array(arms), state


def test_a_live_loop_is_traced_once_and_plays_as_under_jit():
    traces = []

    @jc.pytree
    class Counted(jc.policies.CUCB):
        def bonus(self, problem, stats):
            traces.append(stats)
            return super().bonus(problem, stats)

    arms, _ = play(Counted(), 20)
    assert len(traces) == 1
    policy = jc.policies.CUCB()
    expected, _ = play(policy, 20, jax.jit(policy.select), jax.jit(policy.update))
    np.testing.assert_array_equal(arms, expected)


def test_a_subclass_that_cannot_be_traced_still_plays():
    @jc.pytree
    class Branching(jc.policies.IndexPolicy):
        def choose(self, problem, stats, key):
            return jnp.array([True, True, False, False]) ^ (int(stats.round) > 3)

    arms, _ = play(Branching(), 4)
    assert arms[2:].tolist() == [[True, True, False, False], [False, False, True, True]]


def test_a_users_own_select_runs_in_every_round():
    @jc.pytree
    class Rolling(jc.policies.CUCB):
        def select(self, problem, state, key):
            return next(arms), state

    arms = iter(PROBLEM.arms.enumerate() > 0)
    np.testing.assert_array_equal(play(Rolling(), 6)[0], PROBLEM.arms.enumerate())


def test_nan_is_named():
    policy = jc.policies.CUCB()
    state = policy.update(PROBLEM, policy.init(PROBLEM, KEY), REWARDS > 0, REWARDS * np.nan)
    with pytest.raises(ValueError, match="must be a number"):
        policy.select(PROBLEM, state, KEY)
