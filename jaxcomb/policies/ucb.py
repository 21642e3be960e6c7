"""The paper's baselines, which sum a confidence bound for each item."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxcomb.numerics.checks import number
from jaxcomb.policies.index import ItemIndexPolicy, ItemStats, Scaled
from jaxcomb.problem import Problem
from jaxcomb.pytrees import pytree


@pytree
class CUCB(Scaled, ItemIndexPolicy):
    """Play the arm with the largest sum of per-item upper confidence bounds.

    Item i scores ``mean_i + scale * sqrt(alpha * log(n) / pulls_i)`` in round n (Chen et al.,
    2013). With ``alpha=2`` this is OMM on a matroid, and UCB1 on single items.

    Args:
        alpha: How much to explore. The default is the constant of CUCB's proof. On single items,
            0.5 explores as much as ``ESCB2()``.
        scale: The width of the rewards' range, if they do not lie in [0, 1].

    Example:
        An array of values is a batch, with one result for each:

        >>> import jaxcomb as jc
        >>> arms, env = jc.arms.MSets(4, 2), jc.envs.Bernoulli([0.9, 0.2, 0.8, 0.1])
        >>> result = jc.simulate(jc.policies.CUCB(alpha=[0.5, 5.0]), arms, env, horizon=1000)
        >>> bold, cautious = result.mean[:, -1]
        >>> print(bold < cautious)
        True
    """

    alpha: ArrayLike = number(1.5, 0)
    monotone: ClassVar[bool] = True

    def bonus(self, problem: Problem, stats: ItemStats) -> Array:
        return self._width * jnp.sqrt(self.alpha * jnp.log(stats.round) / stats.pulls)


@pytree
class LLR(Scaled, ItemIndexPolicy):
    """Learning with linear rewards (Gai et al., 2012).

    Item i scores ``mean_i + scale * sqrt((m + 1) * log(n) / pulls_i)`` in round n. That is `CUCB`
    with ``alpha = m + 1``.

    Args:
        scale: The width of the rewards' range, if they do not lie in [0, 1].

    Example:
        >>> import jaxcomb as jc
        >>> arms, env = jc.arms.MSets(4, 2), jc.envs.Bernoulli([0.9, 0.2, 0.8, 0.1])
        >>> llr = jc.simulate(jc.policies.LLR(), arms, env, horizon=1000)
        >>> cucb = jc.simulate(jc.policies.CUCB(alpha=3), arms, env, horizon=1000)
        >>> print(abs(llr.mean[-1] - cucb.mean[-1]) < 2)
        True
    """

    monotone: ClassVar[bool] = True

    def bonus(self, problem: Problem, stats: ItemStats) -> Array:
        return self._width * jnp.sqrt((problem.arms.m + 1) * jnp.log(stats.round) / stats.pulls)
