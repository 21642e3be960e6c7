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
    """

    alpha: ArrayLike = number(1.5, 0)
    monotone: ClassVar[bool] = True

    def bonus(self, problem: Problem, stats: ItemStats) -> Array:
        return self._width * jnp.sqrt(self.alpha * jnp.log(stats.round) / stats.pulls)


@pytree
class LLR(Scaled, ItemIndexPolicy):
    """Learning with linear rewards (Gai et al., 2012).

    Item i scores ``mean_i + scale * sqrt((m + 1) * log(n) / pulls_i)`` in round n.
    """

    monotone: ClassVar[bool] = True

    def bonus(self, problem: Problem, stats: ItemStats) -> Array:
        return self._width * jnp.sqrt((problem.arms.m + 1) * jnp.log(stats.round) / stats.pulls)
