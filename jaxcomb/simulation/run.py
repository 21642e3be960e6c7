"""One run: its state, one round of it, and its regret."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcomb.arms import ArmSet
from jaxcomb.backend.batching import map_last
from jaxcomb.envs import Bernoulli, Environment
from jaxcomb.envs.base import has_fixed_means
from jaxcomb.numerics.checks import check_choice
from jaxcomb.numerics.random import as_key, fold_in, nth_key
from jaxcomb.numerics.summation import Total
from jaxcomb.policies import Policy
from jaxcomb.problem import Problem
from jaxcomb.pytrees import check_pytree

MAX_STEPPED = 2**30  # int32 counts must hold twice this, for an epoch that doubles

Axes = tuple[bool, ...]  # for each leaf of a Setup, whether it has an axis of runs


class Run(NamedTuple):
    """What changes from round to round."""

    state: Any  # the policy's
    stream: Array  # the raw words of the key from which every round's keys are derived
    pulls: Array
    # Whether a reward was NaN, or the policy gave no arm. The second is how a NaN in its scores
    # shows.
    failed: Array
    # The last two are kept only where the means change from round to round.
    offered: Total | None  # each item's means, summed over all rounds
    missed: Total | None  # the same sum, over the rounds in which the item was not played

    def keys(self, round: Array | int) -> tuple[Array, Array]:
        """Return the policy's and the environment's key for a round."""
        return round_keys(self.stream, round)


def round_keys(stream: Array, round: Array | int) -> tuple[Array, Array]:
    key = as_key(stream)
    return nth_key(key, 2 * round), nth_key(key, 2 * round + 1)


class Setup(NamedTuple):
    """What stays fixed in a run. A round's randomness depends on `key` and its number alone."""

    policy: Policy
    arms: ArmSet
    env: Environment
    horizon: Array
    key: Array

    @property
    def problem(self) -> Problem:
        return Problem(self.arms, self.horizon, self.env.family, self.env.costs)

    def start(self) -> Run:
        stream = jax.random.key_data(fold_in(self.key, 0))
        total = None if has_fixed_means(self.env) else Total.zeros(self.arms.d)
        run = Run(None, stream, jnp.zeros(self.arms.d, int), jnp.asarray(False), total, total)
        return run._replace(state=self.policy.init(self.problem, run.keys(0)[0]))

    def select(self, run: Run, key: Array) -> tuple[Array, Run]:
        """Return the policy's arm, and the run with its new state and any failure."""
        arm, state = self.policy.select(self.problem, run.state, key)
        if jnp.shape(arm) != (self.arms.d,):
            raise ValueError(
                f"{self.policy.label}.select must return a mask of shape ({self.arms.d},), "
                f"got shape {jnp.shape(arm)}"
            )
        arm = jnp.asarray(arm) > 0
        failed = ~arm.any()
        if self.arms.has_empty_arm:
            # A mask with no items may be a true choice here. So we ask again, on a copy of the arms
            # whose failed searches give all the items.
            twin = self._replace(arms=self.arms.showing_failures())
            failed &= jnp.any(self.policy.select(twin.problem, run.state, key)[0]) | has_nan(state)
        return arm, run._replace(state=state, failed=run.failed | failed)

    def tally(self, run: Run, state: Any, arm: Array, rounds: Array | int = 1) -> Run:
        """Record the policy's new state after `rounds` plays of an arm."""
        return run._replace(state=state, pulls=run.pulls + jnp.where(arm, rounds, 0))

    @jax.jit  # so that sizing a tile and running it share one trace
    def play(self, run: Run, round: Array) -> Run:
        """Play one round, numbered from 1."""
        policy_key, env_key = run.keys(round)
        arm, run = self.select(run, policy_key)
        rewards = jnp.where(arm, self.env.observe(env_key, round, self.arms), 0.0)
        # Bernoulli rewards are never NaN, and the test would slow down the most common case.
        if type(self.env) is not Bernoulli:
            run = run._replace(failed=run.failed | has_nan(rewards))
        feedback = rewards.sum() if self.policy.feedback == "bandit" else rewards
        run = self.tally(run, self.policy.update(self.problem, run.state, arm, feedback), arm)
        if run.offered is None or run.missed is None:
            return run
        means = self.env.means(round)
        missed = run.missed.add(jnp.where(arm, 0, means))
        return run._replace(offered=run.offered.add(means), missed=missed)

    def regret(self, run: Run, rounds: Array) -> Array:
        """Return the regret after so many rounds, against the best fixed arm for those rounds.

        It is summed item by item, so that the large totals of the best arm cancel exactly.
        """
        best_arm = self.problem.best_arm
        if run.offered is None or run.missed is None:
            means = self.env.means(1)
            gaps = (jnp.where(best_arm(means), rounds, 0) - run.pulls) * means
        else:
            taken = (run.offered.value - run.missed.value) + (run.offered.error - run.missed.error)
            gaps = jnp.where(best_arm(run.offered.value), run.missed.value, -taken)
        return jnp.where(run.failed, jnp.nan, (self.problem.sign * gaps).sum())


def over_runs(function: Callable[..., Any], setup: Setup, axes: Axes, *args: Any) -> Any:
    """Map ``function(setup, *args)`` over the runs of a tile."""
    batched = [*axes, *(True for _ in jax.tree.leaves(args))]
    return map_last(function, (setup, *args), batched, len(setup.key))


def has_nan(tree: Any) -> Array:
    floats = [x for x in jax.tree.leaves(tree) if jnp.issubdtype(jnp.result_type(x), jnp.floating)]
    return jnp.array([jnp.isnan(x).any() for x in floats], bool).any()


def check_parts(policy: Policy, arms: ArmSet, env: Environment, horizon: int) -> None:
    """Refuse parts that are of the wrong kind or do not fit together."""
    if not isinstance(policy, Policy):
        raise ValueError(f"policy must be a policy such as policies.CUCB(), got {policy!r}")
    if not isinstance(env, Environment):
        raise ValueError(f"env must be an environment such as envs.Bernoulli(theta), got {env!r}")
    check_pytree(policy)
    check_pytree(env)
    check_choice("feedback", policy.feedback, "semi-bandit", "bandit")
    problem = Problem(arms, horizon, env.family, env.costs)
    env.check(arms, horizon)
    policy.check(problem)


def check_steppable(horizon: int) -> None:
    if horizon >= MAX_STEPPED and not jax.enable_x64.value:
        raise ValueError(
            f"horizon {horizon:,} is more than 32-bit counts allow ({MAX_STEPPED - 1:,}). "
            "Use simulate with fast_forward=True, or JAX's 64-bit mode."
        )
