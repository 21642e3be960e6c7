"""Reward families: what a policy or a bound may assume about an item's law, given its mean."""

import abc
from typing import ClassVar

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxcomb.families import kl_index
from jaxcomb.pytrees import pytree


class Family(abc.ABC):
    """A one-parameter exponential family, in terms of its mean."""

    low: ClassVar[float]
    high: ClassVar[float]
    bounded: ClassVar[bool] = False  # rewards lie in [0, 1]
    convex: ClassVar[bool] = True  # one multiplier gives the index, so any multiplier bounds it

    @abc.abstractmethod
    def kl(self, p: ArrayLike, q: ArrayLike) -> Array:
        """The divergence from the law with mean `p` to the law with mean `q`."""

    @abc.abstractmethod
    def divergence(self, p: ArrayLike, shift: ArrayLike) -> Array:
        """``kl(p, p + shift)``, without the rounding of that sum."""

    @abc.abstractmethod
    def variance(self, p: ArrayLike, shift: ArrayLike = 0.0) -> Array:
        """The variance of the law with mean ``p + shift``."""

    @abc.abstractmethod
    def tilt(self, p: Array, x: Array, sign: int) -> tuple[Array, Array]:
        """Return ``|q - p|`` and ``kl(p, q)`` at the q that maximises ``sign*q - x*kl(p, q)``."""

    def index(
        self,
        means: Array,
        pulls: Array,
        budget: Array,
        sign: int,
        present: ArrayLike = True,
        method: str = "newton",
    ) -> Array:
        """Return the most that ``sign * q.sum()`` reaches with ``pulls @ kl(means, q) <= budget``.

        The arguments describe one arm, which holds the items where `present` is true.
        """
        arm = kl_index.Arm(self, means, pulls, budget, present)
        return kl_index.dual_value(arm, self.multiplier(arm, sign, method), sign)

    def multiplier(self, arm: kl_index.Arm, sign: int, method: str = "newton") -> Array:
        """Return the λ whose bound is the arm's index."""
        solve = kl_index.newton if method == "newton" else kl_index.bisection
        return solve(arm, sign)


@pytree
class BernoulliFamily(Family):
    """Bernoulli laws. Their divergence is also valid for any rewards in [0, 1]."""

    low: ClassVar[float] = 0.0
    high: ClassVar[float] = 1.0
    bounded: ClassVar[bool] = True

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
        """Theorem 4's g, solved for the shift ``g - p`` so that nothing cancels."""
        behind, ahead = (p, 1 - p) if sign > 0 else (1 - p, p)
        x = jnp.maximum(x, 1e-30)
        slope, variance = x + (behind - ahead), behind * ahead
        size = jnp.abs(slope)  # past 1e15 it is the root, and its square would overflow float32
        total = size + jnp.where(size > 1e15, size, jnp.sqrt(slope * slope + 4 * variance + 1e-36))
        shift = jnp.where(slope > 0, 2 * variance / total, total / 2)
        # At the optimum, (1 - p) / (1 - q) = 1 + q / x, which stays accurate as q nears 1.
        lost = ahead * jnp.log1p((behind + shift) / x)
        return shift, lost - behind * jnp.log1p(shift / jnp.maximum(behind, 1e-30))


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
