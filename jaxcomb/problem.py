"""What a policy may know."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxcomb.arms.base import ArmSet, check_arms
from jaxcomb.families.base import Family
from jaxcomb.families.bernoulli import BernoulliFamily
from jaxcomb.numerics.checks import check_range, one_of
from jaxcomb.pytrees import field, pytree


@pytree
class Problem:
    """The arms, the number of rounds, the reward family, and whether the numbers are costs.

    `family` is an environment's ``family``. The default serves any rewards in [0, 1].
    """

    arms: ArmSet
    horizon: ArrayLike
    family: Family = field(default=BernoulliFamily())
    costs: bool = one_of(False, True)

    def __post_init__(self) -> None:
        check_arms(self.arms)
        check_range("horizon", self.horizon, 1)
        if self.arms.lists_to_search(self.may_gain):
            advice = "On a graph with cycles, costs=True lists nothing if no cost is negative."
            self.arms.require_listing("Finding the best arm", advice * self.arms.costs_only)

    @property
    def sign(self) -> int:
        """1 for rewards and -1 for costs: the best arm maximises ``sign * total``."""
        return -1 if self.costs else 1

    @property
    def may_gain(self) -> bool:
        """Whether an item's weight can be above 0. It cannot if costs are never negative."""
        return not (self.costs and self.family.low >= 0)

    def weights(self, means: ArrayLike, bonus: ArrayLike = 0.0) -> Array:
        """Return each item's optimistic score: ``means + bonus``, or ``bonus - costs``.

        On a graph with cycles, optimism stops at a cost of 0, below which no cost lies and no
        oracle is efficient.
        """
        weights = self.sign * jnp.asarray(means, float) + bonus
        return jnp.minimum(weights, 0) if self.arms.costs_only and not self.may_gain else weights

    def argmax(self, weights: Array, key: Array | None = None) -> Array:
        """Return the arm with the largest total of `weights`, which already carry the sign."""
        return (self.arms.argmax_any_sign if self.may_gain else self.arms.argmax)(weights, key)

    def best_arm(self, means: ArrayLike, bonus: ArrayLike = 0.0, key: Array | None = None) -> Array:
        """Return the best arm when each item's mean is improved by its bonus.

        With a key, ties are broken at random.
        """
        return self.argmax(self.weights(means, bonus), key)
