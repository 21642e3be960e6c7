"""The Poisson family."""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxcomb.families.base import ArmStats, Family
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

    def multiplier(self, arm: ArmStats, sign: int, method: str = "newton") -> Array:
        """Keep λ above 1 / pulls.

        Since kl(0, q) = q, an item with mean 0 stays put until λ falls to 1 / pulls, and then takes
        all the budget that is left. The search closes in on that jump from either side.
        """
        found = super().multiplier(arm, sign, method)
        least = self.least_multiplier(arm, sign)
        return (
            jnp.maximum(found, (1 + 4 * jnp.finfo(found.dtype).eps) * least) if sign > 0 else found
        )

    def least_multiplier(self, arm: ArmStats, sign: int) -> ArrayLike:
        return (sign > 0) / jnp.where(arm.present & (arm.pulls > 0), arm.pulls, jnp.inf).min()


def poisson_kl(p: Array, q: Array, shift: Array) -> Array:
    """Return ``p log(p/q) + shift``, where shift = q - p, without cancelling for small shifts."""
    inside = (p > 0) & (q > 0)
    safe_p, safe_q = jnp.where(inside, p, 1), jnp.where(inside, q, 1)
    z = jnp.where(inside, shift, 0) / (safe_p + safe_q)  # log(q/p) = 2 artanh z
    artanh_less_z = z**3 * jnp.polyval(1 / jnp.arange(17.0, 2, -2), z * z)
    near = shift * z - 2 * p * artanh_less_z
    far = shift - p * jnp.log(safe_q / safe_p)
    edge = jnp.where(p > 0, jnp.inf, shift)
    value = jnp.where(inside, jnp.where(jnp.abs(z) < 0.1, near, far), edge)
    return jnp.where((p >= 0) & (q >= 0), value, jnp.nan)
