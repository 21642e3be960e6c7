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
    """What a policy may know: the arms, the horizon and the kind of rewards, but not their means.

    `simulate` builds one and hands it to each of a policy's methods. Build your own to call those
    methods yourself, as in a live loop.

    Args:
        arms: The arm set.
        horizon: The number of rounds T, from which some policies set their rates.
        family: The reward family, as an environment's ``family`` gives it. The default serves any
            rewards in [0, 1].
        costs: Whether the numbers are losses, so that the best arm has the smallest sum.

    Example:
        >>> import jaxcomb as jc
        >>> problem = jc.Problem(jc.arms.MSets(4, 2), horizon=1000, costs=True)
        >>> print(problem.best_arm([0.9, 0.2, 0.8, 0.1]))  # the two cheapest items
        [False  True False  True]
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
        """Return each item's optimistic score, to be maximised.

        That is ``means + bonus`` for rewards, and ``bonus - means`` for costs. On a graph with
        cycles, an optimistic cost stops at 0: no true cost is lower, and shortest paths have no
        efficient oracle once a cycle is negative.
        """
        weights = self.sign * jnp.asarray(means, float) + bonus
        return jnp.minimum(weights, 0) if self.arms.costs_only and not self.may_gain else weights

    def argmax(self, weights: Array, key: Array | None = None) -> Array:
        """Return the mask of the arm with the largest total of `weights`. Pass costs negated."""
        return (self.arms.argmax_any_sign if self.may_gain else self.arms.argmax)(weights, key)

    def best_arm(self, means: ArrayLike, bonus: ArrayLike = 0.0, key: Array | None = None) -> Array:
        """Return the best arm when each item's mean is improved by its bonus.

        With a key, ties are broken at random.
        """
        return self.argmax(self.weights(means, bonus), key)
