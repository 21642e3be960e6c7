"""The Poisson family."""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxcomb.families import kl_index
from jaxcomb.families.base import Family, poisson_kl
from jaxcomb.pytrees import pytree


@pytree
class PoissonFamily(Family):
    """Poisson laws, for counts."""

    low: ClassVar[float] = 0.0
    high: ClassVar[float] = np.inf

    def kl(self, p: ArrayLike, q: ArrayLike) -> Array:
        p, q = jnp.asarray(p, float), jnp.asarray(q, float)
        return poisson_kl(p, q, q - p)

    def divergence(self, p: ArrayLike, shift: ArrayLike) -> Array:
        p, shift = jnp.asarray(p, float), jnp.asarray(shift, float)
        return poisson_kl(p, p + shift, shift)

    def variance(self, p: ArrayLike, shift: ArrayLike = 0.0) -> Array:
        return jnp.asarray(p, float) + shift

    def tilt(self, p: Array, x: Array, sign: int) -> tuple[Array, Array]:
        """Here q / p = x / (x - sign). A mean that rises has no best q unless x > 1."""
        finite = x > sign
        x = jnp.where(finite, jnp.maximum(x, 1e-30), 2)
        step = 1 / (x - sign)
        divergence = p * poisson_kl(jnp.ones_like(x), x * step, sign * step)
        # A finite stand-in for the divergence keeps `shift - x * divergence` infinite, not NaN.
        huge = jnp.finfo(divergence.dtype).max / 4
        return jnp.where(finite, p * step, jnp.inf), jnp.where(finite, divergence, huge)

    def multiplier(self, arm: kl_index.Arm, sign: int, method: str = "newton") -> Array:
        """Keep λ above 1 / pulls.

        Since kl(0, q) = q, an item with mean 0 stays put until λ falls to 1 / pulls, and then takes
        all the budget that is left. The search closes in on that jump from either side.
        """
        found = super().multiplier(arm, sign, method)
        if sign < 0:
            return found
        fewest = jnp.where(arm.present & (arm.pulls > 0), arm.pulls, jnp.inf).min()
        return jnp.maximum(found, (1 + 4 * jnp.finfo(found.dtype).eps) / fewest)
