"""The Gaussian family."""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxcomb.families.base import Family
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

    def index(
        self,
        means: Array,
        pulls: Array,
        budget: Array,
        sign: int,
        present: ArrayLike = True,
        method: str = "newton",
    ) -> Array:
        """The confidence region is an ellipsoid, so nothing is searched."""
        spread = jnp.where(present, 1 / pulls, 0).sum()
        bonus = jnp.where(spread < jnp.inf, self.sigma * jnp.sqrt(2 * budget * spread), jnp.inf)
        return sign * jnp.where(present, means, 0).sum() + bonus
