"""KL-CUCB: a KL confidence bound for each item, then the oracle."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxcomb.policies.index import ItemIndexPolicy, ItemStats
from jaxcomb.problem import Problem
from jaxcomb.pytrees import pytree


@pytree
class KLCUCB(ItemIndexPolicy):
    """Play the arm with the largest sum of per-item KL-UCB indexes.

    Item i scores the largest q with ``pulls_i * kl(mean_i, q) <= log(n)`` in round n, in the
    divergence of the reward family. On single items this is KL-UCB (Garivier and Cappé, 2011).

    It needs only the linear oracle, and has no hyperparameters.

    Example:
        >>> import jaxcomb as jc
        >>> arms, env = jc.arms.MSets(4, 2), jc.envs.Gaussian([5.0, -1.0, 3.0, 0.0])
        >>> result = jc.simulate(jc.policies.KLCUCB(), arms, env, horizon=1000)
        >>> print(result.pulls[0] > 900)  # rewards outside [0, 1] need no scale
        [ True False  True False]
    """

    monotone: ClassVar[bool] = True

    def bonus(self, problem: Problem, stats: ItemStats) -> Array:
        budget = jnp.log(stats.round)
        return problem.family.item_bonuses(stats.means, stats.pulls, budget, problem.sign)
