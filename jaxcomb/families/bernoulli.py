"""The Bernoulli family."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxcomb.families.base import Family
from jaxcomb.families.poisson import poisson_kl
from jaxcomb.pytrees import pytree


@pytree
class BernoulliFamily(Family):
    """Bernoulli laws. Their divergence is also valid for any rewards in [0, 1]."""

    low: ClassVar[float] = 0.0
    high: ClassVar[float] = 1.0
    bounded: ClassVar[bool] = True
    sub_gaussian: ClassVar[float] = 0.5

    def kl(self, p: ArrayLike, q: ArrayLike) -> Array:
        p, q = jnp.asarray(p, float), jnp.asarray(q, float)
        return poisson_kl(p, q, q - p) + poisson_kl(1 - p, 1 - q, p - q)

    def divergence(self, p: ArrayLike, shift: ArrayLike) -> Array:
        p, shift = jnp.asarray(p, float), jnp.asarray(shift, float)
        return poisson_kl(p, p + shift, shift) + poisson_kl(1 - p, (1 - p) - shift, -shift)

    def variance(self, p: ArrayLike, shift: ArrayLike = 0.0) -> Array:
        p = jnp.asarray(p, float)
        return (p + shift) * ((1 - p) - shift)

    def tilt(self, p: Array, x: Array, sign: int) -> tuple[Array, Array]:
        """Solve Theorem 4's g for the shift ``g - p`` itself, since subtracting loses digits."""
        behind, ahead = (p, 1 - p) if sign > 0 else (1 - p, p)
        x = jnp.maximum(x, 1e-30)
        slope, variance = x + (behind - ahead), behind * ahead
        size = jnp.abs(slope)  # past 1e15 it is the root, and its square would overflow float32
        total = size + jnp.where(size > 1e15, size, jnp.sqrt(slope * slope + 4 * variance + 1e-36))
        shift = jnp.where(slope > 0, 2 * variance / total, total / 2)
        # At the optimum, (1 - p) / (1 - q) = 1 + q / x, which stays accurate as q nears 1.
        lost = ahead * jnp.log1p((behind + shift) / x)
        return shift, lost - behind * jnp.log1p(shift / jnp.maximum(behind, 1e-30))

    def item_bonuses(self, means: Array, pulls: Array, budget: Array, sign: int) -> Array:
        """Return each item's KL-UCB bonus, by a fixed number of Newton steps.

        With no test for convergence, the steps compile into one loop over the items. They are safe
        because the divergence is convex in ``w = log((1 - p) / (1 - q))``: from a start above the
        root, they never overshoot it.
        """
        behind, ahead = (means, 1 - means)[::sign]
        level = budget / pulls
        stuck = (ahead <= 0) | (level == 0)
        behind, ahead = jnp.where(stuck, 0, jnp.maximum(behind, 0)), jnp.where(stuck, 1, ahead)

        # Start above the root. Three lower bounds on kl(p, q) each give such a point:
        # ``(q - p)² / 2q``, ``(q - p)² / 2(1 - p)`` and ``(1 - p)(w - 1)``.
        most = jnp.minimum(
            level + jnp.sqrt(level * (level + 2 * behind)), jnp.sqrt(2 * ahead * level)
        )
        w = jnp.minimum(-jnp.log1p(-jnp.minimum(most / ahead, 1)), 1 + level / ahead)
        for _ in range(4 if w.dtype == jnp.float32 else 5):
            shift = -ahead * jnp.expm1(-w)
            divergence = ahead * w - behind * jnp.log1p(shift / jnp.maximum(behind, 1e-30))
            w -= (divergence - level) * (behind + shift) / shift
        return jnp.where(stuck, 0, -ahead * jnp.expm1(-w))
