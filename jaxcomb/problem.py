"""What a policy may know."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxcomb.arms import ArmSet
from jaxcomb.families.base import BernoulliFamily, Family
from jaxcomb.numerics.checks import check_choice, check_range
from jaxcomb.pytrees import field, is_concrete, pytree


@pytree
class Problem:
    """The arms, the number of rounds, the reward family, and whether the numbers are costs.

    `family` is an environment's ``family``. The default serves any rewards in [0, 1].
    """

    arms: ArmSet
    horizon: ArrayLike
    family: Family = field(default=BernoulliFamily())
    costs: bool = field(default=False, static=True)

    def __post_init__(self) -> None:
        if not isinstance(self.arms, ArmSet):
            raise ValueError(f"arms must be an arm set such as MSets(10, 3), got {self.arms!r}")
        check_range("horizon", self.horizon, 1)
        check_choice("costs", self.costs, False, True)
        if self._needs_listing:
            advice = "With costs=True, and costs that are never negative, nothing is listed."
            self.arms.require_listing("Finding the best path on a graph with cycles", advice)
        elif not self.arms.has_oracle:
            self.arms.require_listing("Finding the best arm")

    @property
    def sign(self) -> int:
        """1 for rewards and -1 for costs: the best arm maximises ``sign * total``."""
        return -1 if self.costs else 1

    @property
    def _floors_costs(self) -> bool:
        return self.arms.costs_only and self.costs and self.family.low >= 0

    @property
    def _needs_listing(self) -> bool:
        return self.arms.costs_only and not self._floors_costs

    def weights(self, means: ArrayLike, bonus: ArrayLike = 0.0) -> Array:
        """Return each item's optimistic score: ``means + bonus``, or ``bonus - costs``.

        On a graph with cycles, optimism stops at a cost of 0, below which no cost lies and no
        oracle is efficient.
        """
        weights = self.sign * jnp.asarray(means, float) + bonus
        return jnp.minimum(weights, 0) if self._floors_costs else weights

    def argmax(self, weights: Array, key: Array | None = None) -> Array:
        """Return the arm with the largest total of `weights`, which already carry the sign."""
        if self._needs_listing and not is_concrete((weights, key)):
            return self.arms._argmax(weights, key, True)
        return self.arms.argmax(weights, key)

    def best_arm(self, means: ArrayLike, bonus: ArrayLike = 0.0, key: Array | None = None) -> Array:
        """Return the best arm when each item's mean is improved by its bonus.

        With a key, ties are broken at random.
        """
        return self.argmax(self.weights(means, bonus), key)
