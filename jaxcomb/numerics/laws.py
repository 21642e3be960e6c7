"""Normal and Beta draws that are cheap enough to make for every item in every round."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcomb.backend.batching import any_run, where_needed
from jaxcomb.backend.loops import iterate
from jaxcomb.numerics.random import threefry, to_uniform, uniform

MAX_ATTEMPTS = 64  # each fails less than one time in 20
USUAL_RETRIES = 5  # so about one draw in 10⁸ needs more


def normal(key: Array, size: int) -> Array:
    """Return `size` standard normal draws."""
    return _to_normal(uniform(key, size))


def _to_normal(draws: Array) -> Array:
    return 2**0.5 * lax.erf_inv(2 * draws - 1)


def beta(key: Array, a: Array, b: Array) -> Array:
    """Draw from Beta(a[i], b[i]) for each i, as the share of the first of two Gamma draws.

    The draw is NaN unless both parameters are positive and finite.
    """
    shapes = jnp.concatenate([a, b])
    small = shapes < 1
    first, second = jnp.split(_gamma(key, jnp.where(small, shapes + 1, shapes)), 2)

    def with_small_shapes() -> Array:
        # Gamma(a) is Gamma(a + 1) U^(1/a), which underflows unless it is kept as a logarithm.
        shrink = jnp.where(small, jnp.log(uniform(key, len(shapes))) / shapes, 0)
        shrink_first, shrink_second = jnp.split(jnp.where(shapes > 0, shrink, jnp.nan), 2)
        return first / (first + second * jnp.exp(shrink_second - shrink_first))

    return lax.cond(any_run(small.any()), with_small_shapes, lambda: first / (first + second))


def _gamma(key: Array, shapes: Array) -> Array:
    """Draw from Gamma laws with shapes of at least 1. Only runs with a rejection try again."""
    draws = _attempt(key, shapes, 1)
    return where_needed((draws < 0).any(), _retry, draws, key, shapes, draws)


def _retry(key: Array, shapes: Array, draws: Array) -> Array:
    def again(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        draws, number = carry
        return jnp.where(draws < 0, _attempt(key, shapes, number), draws), number + 1

    def rejected(carry: tuple[Array, Array]) -> Array:
        return (carry[0] < 0).any() & (carry[1] < MAX_ATTEMPTS)

    draws, _ = iterate(rejected, again, (draws, jnp.int32(2)), USUAL_RETRIES)
    return jnp.where(draws < 0, jnp.nan, draws)


def _attempt(key: Array, shapes: Array, number: Array | int) -> Array:
    """Make one trial of Marsaglia and Tsang's method (2000). A rejected draw is -1."""
    positions = np.arange(len(shapes), dtype=np.uint32)
    x, y = threefry(key, 2 * number, positions)
    # A float32 takes its bits from one word, and a float64 from two.
    fine_x, fine_y = threefry(key, 2 * number + 1, positions)
    centre = shapes - 1 / 3
    t = _to_normal(to_uniform(x, fine_x)) * lax.rsqrt(9 * centre)
    rejected = (t <= -1) | (jnp.log(to_uniform(y, fine_y)) > 3 * centre * _log1p_remainder(t))
    return jnp.where(rejected, -1, centre * (1 + t) ** 3)


def _log1p_remainder(t: Array) -> Array:
    """Return ``log(1 + t) - t + t²/2 - t³/3``, which would cancel as written for large shapes."""
    series = -1 / 4 + t * (1 / 5 + t * (-1 / 6 + t * (1 / 7 + t * (-1 / 8 + t * (1 / 9 - t / 10)))))
    direct = jnp.log(1 + t) - t * (1 + t * (t / 3 - 1 / 2))
    return jnp.where(jnp.abs(t) < 2 * jnp.finfo(t.dtype).eps ** (1 / 6), t**4 * series, direct)
