"""The hull of m-sets: marginals in [0, 1] that sum to m."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxcomb.arms.hulls.base import Hull, Point, Sampler
from jaxcomb.backend.loops import iterate
from jaxcomb.numerics.random import bits

_ORDERS = 8


class Systematic(Sampler):
    """Madow's systematic sampling: lay the marginals end to end, and pick at u, u + 1, ...

    One order of the items yields at most d arms, and a nearly singular second moment that makes
    estimates noisy. So the order is drawn from a few fixed ones.

    A law is the marginals as whole numbers of ``1 / one``. Whole numbers make the draw hold
    exactly m items, which rounding would not.
    """

    def __init__(self, m: int) -> None:
        self.one = 2 ** (31 - (m + 1).bit_length())

    def draw(self, law: Array, key: Array) -> Array:
        offset, choice = bits(key, np.arange(2))
        order, places = (jnp.asarray(table)[choice % _ORDERS] for table in _orders(len(law)))
        ends = jnp.cumsum(law[order])[places] + (offset % self.one).astype(law.dtype)
        return ends // self.one > (ends - law) // self.one

    def marginals(self, law: Array) -> Array:
        return law.astype(float) / self.one

    def second_moment(self, law: Array, items: np.ndarray) -> Array:
        # The u that pick an item form an arc of a circle, and two items share their arcs' overlap.
        (orders, places), lengths = _orders(len(law)), law[items]
        ends = jnp.cumsum(law[orders], axis=1)[np.arange(_ORDERS)[:, None], places[:, items]]
        starts = ends - lengths
        ahead = (starts[:, None] - starts[:, :, None]) & (self.one - 1)
        direct = jnp.clip(lengths[:, None] - ahead, 0, lengths)
        wrapped = jnp.clip(ahead - self.one + lengths, 0, lengths[:, None])
        return (direct + wrapped).astype(float).mean(axis=0) / self.one


def _orders(d: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the orders, and each item's place in each. RandomState's stream never changes."""
    orders = np.argsort(np.random.RandomState(0).random((_ORDERS, d)), axis=1)
    return orders.astype(np.int32), np.argsort(orders, axis=1).astype(np.int32)


class MSetHull(Hull):
    """The projection is ``min(1, c * weights)``, for the c that makes it sum to m."""

    sampler: Systematic

    def __init__(self, m: int) -> None:
        self.m = m
        self.sampler = Systematic(m)

    def project(self, log_weights: Array, tolerance: ArrayLike, near: Point | None = None) -> Point:
        def scale(capped: Array) -> Array:
            rest = jax.nn.log_softmax(jnp.where(capped, -jnp.inf, log_weights))
            return jnp.where(capped, 0, rest + jnp.log((self.m - capped.sum()).astype(rest.dtype)))

        def excess(log_marginals: Array) -> Array:
            return log_marginals > 4 * jnp.finfo(log_marginals.dtype).eps

        def cap(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            capped = carry[0] | excess(carry[1])
            return capped, scale(capped)

        none = jnp.zeros(log_weights.shape, bool)
        _, scaled = iterate(lambda c: excess(c[1]).any(), cap, (none, scale(none)), steps=3)
        log_marginals = jnp.minimum(scaled, 0)
        return Point(log_marginals, jnp.abs(jnp.exp(log_marginals).sum() / self.m - 1))

    def decompose(self, point: Point) -> Array:
        one = self.sampler.one
        law = jnp.round(jnp.exp(point.log_marginals) * one).astype(jnp.int32)
        # Rounding leaves a few units over or under. Items at 0 or 1 take none of them.
        missing = self.m * one - law.sum(dtype=jnp.int32)
        room = jnp.minimum(jnp.minimum(law, one - law), jnp.abs(missing)).astype(float)
        before = jnp.concatenate([jnp.zeros(1), jnp.cumsum(room[:-1])])
        taken = jnp.clip(jnp.abs(missing) - before, 0, room).astype(law.dtype)
        return law + jnp.sign(missing) * taken


def draw_subset(d: int, m: int, key: Array) -> Array:
    """Return a uniformly random m-set, as a mask."""
    ranks = bits(key, np.arange(d)) % np.arange(d, 0, -1, dtype=np.uint32)

    def decide(wanted: Array, rank: Array) -> tuple[Array, Array]:
        return wanted - (rank < wanted), rank < wanted

    return jax.lax.scan(decide, jnp.uint32(m), ranks)[1]
