"""Putting a policy in a chosen state, to test its rule."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxcomb.numerics.summation import Total
from jaxcomb.policies.index import Counts


def counts(means, pulls, round):
    """An index policy's state after its opening rounds."""
    rewards = jnp.asarray(np.multiply(means, pulls), float)
    return Counts(jnp.asarray(pulls), Total(rewards, 0 * rewards), jnp.asarray(round), np.False_)


def frequencies(policy, problem, state, draws=20_000):
    """How often `select` takes each item."""
    keys = jax.random.split(jax.random.key(0), draws)
    return np.mean(jax.jit(jax.vmap(lambda key: policy.select(problem, state, key)[0]))(keys), 0)


def chooser(policy, problem):
    """A compiled function from a state to the selected items."""
    select = jax.jit(lambda state: policy.select(problem, state, jax.random.key(0))[0])
    return lambda state: np.flatnonzero(select(state)).tolist()


def final(result):
    """The mean regret at the horizon, and its standard error."""
    return result.mean[..., -1], result.stderr[..., -1]


def play(policy, problem, theta, rounds, seed):
    """A user's own loop. Return each round's state before it, and its arm."""

    def step(state, key):
        policy_key, env_key = jax.random.split(key)
        arm, after = policy.select(problem, state, policy_key)
        rewards = arm * jax.random.bernoulli(env_key, theta).astype(float)
        return policy.update(problem, after, arm, rewards), (state, arm)

    key = jax.random.key(seed)
    return jax.lax.scan(step, policy.init(problem, key), jax.random.split(key, rounds))[1]


def trajectories(policy, problem, theta, rounds=400, runs=4):
    """Each round's arm and the statistics that it was chosen from, once the opening is over."""

    def play(state, key):
        arm, state = policy.select(problem, state, key)
        rewards = arm * jax.random.bernoulli(jax.random.fold_in(key, 1), theta)
        return policy.update(problem, state, arm, rewards), (arm, state.stats, state.opening)

    def run(keys):
        return jax.lax.scan(play, policy.init(problem, keys[0]), keys)[1]

    keys = jax.random.split(jax.random.key(0), (runs, rounds))
    arms, stats, opening = jax.device_get(jax.jit(jax.vmap(run))(keys))
    return arms[~opening], *(values[~opening].astype(float) for values in stats)
