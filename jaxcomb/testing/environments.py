"""The contract of an environment."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcomb.arms import ArmSet, MSets
from jaxcomb.envs import Environment
from jaxcomb.envs.base import has_fixed_means
from jaxcomb.testing.common import DEVIATIONS, blame, keys, require, require_pytree, trace_pure

DRAWS = 4000


def check_environment(
    env: Environment, arms: ArmSet | None = None, *, rounds: Sequence[int] = (1, 2, 3)
) -> None:
    """Check that one instance is pure, and that its draws have its means and its family's range.

    Call it in the tests of your own subclass of `Environment`. It returns nothing if all is well.

    Args:
        env: The environment, with no batch axes.
        arms: The arms that it will serve. The default is single items.
        rounds: The rounds to look at, from 1.

    Raises:
        AssertionError: With a message that says what is wrong.

    Example:
        >>> import jaxcomb as jc
        >>> @jc.pytree
        ... class Halved(jc.envs.Bernoulli):
        ...     def sample(self, key, round):  # but `means` is not halved
        ...         return super().sample(key, round) / 2
        >>> jc.testing.check_environment(Halved([1.0]))
        Traceback (most recent call last):
        AssertionError: Halved has a mean of 1 for item 0, but in round 1, sample averages 0.5
    """
    require(isinstance(env, Environment), env, "must be an instance of a subclass of Environment")
    require_pytree(env)
    served = MSets(env.d, 1) if arms is None else arms
    env.check(served, max(rounds))

    def draw(env: Environment, key: Array, round: Array) -> dict[str, Array]:
        values = {"means": env.means(round), "sample": env.sample(key, round)}
        if type(env).observe is not Environment.observe:
            values["observe"] = env.observe(key, round, served)
        return values

    for name, value in trace_pure(env, draw, env, jax.random.key(0), jnp.asarray(1)).items():
        with blame(env, f"has d = {env.d}, but {name} gives {value.shape}") as chex:
            chex.assert_shape(value, (env.d,))
    draw_many = jax.jit(jax.vmap(draw, (None, 0, None)))
    results = [jax.device_get(draw_many(env, keys(DRAWS, n), jnp.asarray(n))) for n in rounds]
    for round, result in zip(rounds, results, strict=True):
        means = result.pop("means")[0]
        for name, draws in result.items():
            _check_draws(env, draws.astype(float), means, f"in round {round}, {name}")
        if "observe" in result:
            spreads = {name: np.abs(draws - means) for name, draws in result.items()}
            gap = spreads["observe"] - spreads["sample"]
            alike = np.abs(gap.mean(0)) <= _allowed(gap)
            require(alike.all(), env, "has an observe whose spread is not that of its sample")
    if env.stationary and not has_fixed_means(env):  # It may read the round and not use it.
        later = np.r_[rounds, np.geomspace(1, 10**9, 200).astype(int)]
        means = jax.vmap(env.means)(later)
        require((means == means[0]).all(), env, "is marked stationary, but its means change")


def _check_draws(env: Environment, draws: np.ndarray, means: np.ndarray, source: str) -> None:
    low, high = env.family.low, env.family.high
    inside = np.isfinite(draws) & (low <= draws) & (draws <= high)
    fault = f"has a family on [{low}, {high}], but {source} gives {draws.flat[inside.argmin()]}"
    require(inside.all(), env, fault)
    excess = np.abs(draws.mean(0) - means) - _allowed(draws)
    item = excess.argmax()
    fault = f"has a mean of {means[item]:.4g} for item {item}, but {source} averages"
    require(excess[item] <= 0, env, f"{fault} {draws[:, item].mean():.4g}")


def _allowed(draws: np.ndarray) -> np.ndarray:
    """The error that the draws' average may have, even if a rare outcome was never drawn."""
    return DEVIATIONS * draws.std(0) / DRAWS**0.5 + DEVIATIONS**2 / DRAWS
