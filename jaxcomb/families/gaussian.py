"""The Gaussian family."""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxcomb.families.base import ArmStats, Family
from jaxcomb.pytrees import field, pytree


@pytree
class GaussianFamily(Family):
    """Gaussian laws with a known standard deviation `sigma`.

    If the items have a `covariance`, `sigma` is the largest of their standard deviations. The
    divergence and the index use `sigma` alone, and take the items to be independent.
    """

    sigma: ArrayLike = 1.0
    covariance: ArrayLike | None = field(default=None, rank=2)
    low: ClassVar[float] = -np.inf
    high: ClassVar[float] = np.inf

    def divergence(self, p: ArrayLike, shift: ArrayLike) -> Array:
        return (jnp.asarray(shift, float) / self.sigma) ** 2 / 2 + jnp.zeros_like(p, float)

    def kl(self, p: ArrayLike, q: ArrayLike) -> Array:
        return self.divergence(p, jnp.subtract(q, p))

    def variance(self, p: ArrayLike, shift: ArrayLike = 0.0) -> Array:
        return jnp.square(self.sigma) + jnp.zeros_like(jnp.add(p, shift), float)

    def tilt(self, p: Array, x: Array, sign: int) -> tuple[Array, Array]:
        shift = self.variance(p) / x
        return shift, self.divergence(p, shift)

    @property
    def sub_gaussian(self) -> ArrayLike:
        return self.sigma

    def by_item(self) -> tuple[Family, ArrayLike]:
        valid = jnp.asarray(self.sigma) > 0
        if self.covariance is None:
            return self, valid
        variances = jnp.diag(self.covariance)
        valid &= jnp.array_equal(self.covariance, jnp.diag(variances)) & (variances > 0).all()
        return GaussianFamily(jnp.sqrt(variances)), valid

    def index(self, arm: ArmStats, sign: int, method: str = "newton") -> Array:
        """The confidence region is an ellipsoid, so nothing is searched."""
        spread = arm.total(1 / arm.pulls)
        bonus = jnp.where(spread < jnp.inf, self.sigma * jnp.sqrt(2 * arm.budget * spread), jnp.inf)
        return sign * arm.total(arm.means) + bonus

    def bonus(self, arm: ArmStats, sign: int) -> Array:
        return jnp.sqrt(2 * arm.budget * arm.total(self.spreads(arm.pulls)))

    def spreads(self, pulls: Array) -> Array:
        return jnp.square(self.sigma) / pulls
