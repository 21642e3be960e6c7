"""The family of exponential laws, whose divergence is not convex.

The index and the lower bound both need to raise the sum of several means p to q, at the least cost
``weights @ kl(p, q)``. Write q = (1 + e) p, and call e an item's excess. Then kl(p, q) = log(1 + e)
- e / (1 + e), which is concave beyond e = 1. So the problem has several local optima, and Theorem
4's search on one multiplier does not find the best.

At an optimum, ``weights / p * e / (1 + e)²`` is the same for all items. At most one of them has e >
1, since of two such items, one could take over some of the other's rise at less cost. We call that
item the leader. Its excess then fixes all the others. So the optima lie on one curve for each
choice of leader, and we search those curves.
"""

from collections.abc import Callable
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxcomb.families.base import ArmStats, Family
from jaxcomb.families.poisson import poisson_kl
from jaxcomb.numerics.ties import largest
from jaxcomb.pytrees import pytree

GRID = 24  # points on the part of a curve where the leader is past e = 1
LOG_RANGE = 80.0  # exp(±80) is within float32's range


@pytree
class ExponentialFamily(Family):
    """Exponential laws, for waiting times."""

    low: ClassVar[float] = 0.0
    high: ClassVar[float] = np.inf
    convex: ClassVar[bool] = False

    def kl(self, p: ArrayLike, q: ArrayLike) -> Array:
        p, q = jnp.asarray(p, float), jnp.asarray(q, float)
        return _kl(p, q, q - p)

    def divergence(self, p: ArrayLike, shift: ArrayLike) -> Array:
        p, shift = jnp.asarray(p, float), jnp.asarray(shift, float)
        return _kl(p, p + shift, shift)

    def variance(self, p: ArrayLike, shift: ArrayLike = 0.0) -> Array:
        return (jnp.asarray(p, float) + shift) ** 2

    def tilt(self, p: Array, x: Array, sign: int) -> tuple[Array, Array]:
        """For costs, the best q solves q² = x (p - q). For rewards there is no best q."""
        if sign > 0:
            return (jnp.full_like(p * x, jnp.inf),) * 2
        ratio = p / jnp.maximum(x, 1e-30)
        excess = 2 * ratio / (1 + jnp.sqrt(1 + 4 * ratio))  # p / q - 1
        return p * excess / (1 + excess), _kl(1 + excess, jnp.ones_like(excess), -excess)

    def index(self, arm: ArmStats, sign: int, method: str = "newton") -> Array:
        if sign < 0:
            return super().index(arm, sign, method)
        means, pulls, budget, present = arm
        unseen = (present & (pulls == 0)).any()
        # A mean of 0 cannot rise, since its divergence to any other mean is infinite.
        free = jnp.asarray(present) & (means > 0) & (pulls > 0)
        bonus = _most_rise(jnp.where(free, means, 1), jnp.where(free, pulls, 1), free, budget)
        return arm.total(means) + jnp.where(unseen, jnp.inf, jnp.where(budget == 0, 0, bonus))


def _kl(p: Array, q: Array, shift: Array) -> Array:
    """Return ``log(q/p) + p/q - 1``, where shift = q - p."""
    safe = jnp.where(q > 0, q, 1)
    value = poisson_kl(safe, p, -shift) / safe
    return jnp.where(q > 0, value, jnp.where(q == p, 0, jnp.where(q == 0, jnp.inf, jnp.nan)))


def _unit_kl(excess: Array) -> Array:
    """Return kl(1, 1 + e), more cheaply than `_kl`."""
    u = excess / (1 + excess)
    series = u * u * jnp.polyval(1 / jnp.arange(9.0, 1, -1), u)
    return jnp.where(u < jnp.finfo(u.dtype).eps ** (1 / 8), series, jnp.log1p(excess) - u)


def _most_rise(means: Array, pulls: Array, free: Array, budget: Array) -> Array:
    """Return the most that the sum of the means rises, within the budget."""

    def spent(excess: Array) -> Array:
        return (pulls * _unit_kl(excess)).sum(-1)

    reach = budget / pulls + 1  # kl(1, 1 + e) > log e - 1
    # The term with the multiplier below corrects an error in the leader's e to first order. So it
    # is enough to find half of its digits.
    halvings = jnp.finfo(means.dtype).nmant // 2 + 8
    excess = local_optima(pulls / means, free, lambda e: spent(e) > budget, reach, halvings)
    lead = jnp.einsum("lsl->ls", excess)
    multiplier = lax.stop_gradient((means / pulls)[:, None] * (1 + lead) * (1 + 1 / lead))
    rise = (means * excess).sum(-1) + multiplier * (budget - spent(excess))
    rise = jnp.where(reach[:, None] >= LOG_RANGE, jnp.inf, rise)
    return largest(jnp.where(free[:, None], rise, 0))


def cheapest_rises(means: Array, weights: Array, free: Array, total: Array) -> Array:
    """Return ``[leader, 2, item]`` rises that sum to `total`, among them the cheapest.

    A rise costs ``weights @ kl(means, means + rise)``. Rows of a leader not `free` mean nothing.
    """
    halvings = jnp.finfo(means.dtype).nmant + 6

    def past(excess: Array) -> Array:
        return (means * excess).sum(-1) > total

    rises = means * local_optima(weights / means, free, past, jnp.log(total / means), halvings)
    return rises * (total / rises.sum(-1, keepdims=True))


def local_optima(
    stiffness: Array, free: Array, past: Callable[[Array], Array], reach: Array, halvings: int
) -> Array:
    """Return each item's e where each leader's curve first and last passes a target.

    These are the local optima: by Descartes' rule of signs, the total rise passes a level upwards
    at most twice along the concave part of a curve. The grid can miss a pair of crossings within
    one cell, which is an optimum too shallow to differ much from its neighbour.

    Args:
        stiffness: ``[item]``, weights / means.
        free: ``[item]``, the items that may rise.
        past: Whether the ``[..., item]`` values of e are beyond the target.
        reach: ``[item]``, a log e at which that item alone is beyond it.
        halvings: The steps of bisection.

    Returns:
        ``[leader, 2, item]``, with no gradient.
    """
    stiffness, reach = lax.stop_gradient((stiffness, reach))

    def search(leader: Array) -> Array:
        def curve(log_lead: Array) -> Array:
            lead = jnp.exp(log_lead)[..., None]
            x = jnp.minimum(stiffness[leader] / stiffness / ((1 + lead) * (1 + 1 / lead)), 0.25)
            others = 2 * x / (1 - 2 * x + jnp.sqrt(1 - 4 * x))
            return free * jnp.where(jnp.arange(len(free)) == leader, lead, others)

        def halve(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (bracket[0] + bracket[1]) / 2
            over = past(curve(middle))
            return jnp.where(over, bracket[0], middle), jnp.where(over, middle, bracket[1])

        end = jnp.clip(reach[leader] + 0.01, 0.01, LOG_RANGE)
        # Optima crowd together near e = 1, so the grid is finest there.
        grid = jnp.append(-LOG_RANGE / 2, end * np.linspace(0, 1, GRID) ** 2)
        over = past(curve(grid)).at[0].set(False).at[-1].set(True)
        cells = jnp.stack([over.argmax() - 1, GRID - (~over)[::-1].argmax()])
        low, high = lax.fori_loop(0, halvings, halve, (grid[cells], grid[cells + 1]))
        return curve((low + high) / 2)

    return lax.stop_gradient(jax.vmap(search)(jnp.arange(len(free))))
