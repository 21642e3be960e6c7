"""KL-CUCB: a KL confidence bound for each item, then the oracle."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxcomb.families.base import BernoulliFamily, Family
from jaxcomb.policies.index import ItemIndexPolicy, ItemStats
from jaxcomb.problem import Problem
from jaxcomb.pytrees import pytree


@pytree
class KLCUCB(ItemIndexPolicy):
    """Play the arm with the largest sum of per-item KL-UCB indexes.

    Item i scores the largest q with ``pulls_i * kl(mean_i, q) <= log(n)`` in round n, in the
    divergence of the reward family. On single items this is KL-UCB (Garivier and Cappé, 2011).
    """

    monotone: ClassVar[bool] = True

    def bonus(self, problem: Problem, stats: ItemStats) -> Array:
        if type(problem.family) is BernoulliFamily:
            return bernoulli_bonus(stats, problem.sign)
        return family_bonus(problem.family, stats, problem.sign)


def family_bonus(family: Family, stats: ItemStats, sign: int) -> Array:
    """Take each item as an arm of its own, and ask the family for its index."""

    def index(mean: Array, pulls: Array) -> Array:
        return family.index(mean[None], pulls[None], jnp.log(stats.round), sign)

    return jax.vmap(index)(stats.means, stats.pulls) - sign * stats.means


def bernoulli_bonus(stats: ItemStats, sign: int) -> Array:
    """Return the same bonus from a fixed number of Newton steps, which fuse into one loop.

    The divergence is convex in ``w = log((1 - p) / (1 - q))``, so steps from above stay above.
    """
    behind, ahead = (stats.means, 1 - stats.means)[::sign]
    level = jnp.log(stats.round) / stats.pulls
    stuck = (ahead <= 0) | (level == 0)
    behind, ahead = jnp.where(stuck, 0, jnp.maximum(behind, 0)), jnp.where(stuck, 1, ahead)

    # kl(p, q) is at least (q - p)² / 2q, (q - p)² / 2(1 - p), and (1 - p)(w - 1).
    most = jnp.minimum(level + jnp.sqrt(level * (level + 2 * behind)), jnp.sqrt(2 * ahead * level))
    w = jnp.minimum(-jnp.log1p(-jnp.minimum(most / ahead, 1)), 1 + level / ahead)
    for _ in range(4 if w.dtype == jnp.float32 else 5):
        shift = -ahead * jnp.expm1(-w)
        divergence = ahead * w - behind * jnp.log1p(shift / jnp.maximum(behind, 1e-30))
        w -= (divergence - level) * (behind + shift) / shift
    return jnp.where(stuck, 0, -ahead * jnp.expm1(-w))
