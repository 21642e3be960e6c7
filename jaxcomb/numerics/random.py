"""Random bits that are cheap enough to draw in every round.

JAX runs Threefry as a loop on the CPU, which costs more than a whole round of CUCB. Unrolled, the
same function fuses with its neighbours. Draws here do not depend on JAX's settings or dtype.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

U32 = np.uint32
ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))


@jax.jit  # so that its hundred operations are traced once
def threefry(key: Array, high: ArrayLike, low: ArrayLike) -> tuple[Array, Array]:
    """Return the two words of Threefry-2x32 with 20 rounds, at the counter (high, low)."""
    first, second = _words(key)
    schedule = (first, second, first ^ second ^ U32(0x1BD11BDA))
    x = jnp.asarray(high).astype(U32) + first
    y = jnp.asarray(low).astype(U32) + second
    for group in range(5):
        for bits in ROTATIONS[group % 2]:
            x = x + y
            y = ((y << U32(bits)) | (y >> U32(32 - bits))) ^ x
        x, y = x + schedule[(group + 1) % 3], y + schedule[(group + 2) % 3] + U32(group + 1)
    return x, y


def _words(key: Array) -> tuple[Array, Array]:
    data = jax.random.key_data(key)
    return data[0], data[-1]


def as_key(words: ArrayLike) -> Array:
    """Wrap two words as a key that `jax.random` takes."""
    return jax.random.wrap_key_data(jnp.asarray(words, U32), impl="threefry2x32")


def fold_in(key: Array, number: ArrayLike) -> Array:
    """Derive a key, as `jax.random.fold_in` does, but from all the bits of a 64-bit number."""
    return as_key(jnp.stack(threefry(key, *_halves(number))))


def nth_key(key: Array, number: ArrayLike) -> Array:
    """Derive a key for free. `key` must be a hashed one, as from `fold_in`, and not a bare seed.

    Threefry is a cipher, so keys that differ in any bit give independent streams.
    """
    first, second = _words(key)
    high, low = _halves(number)
    return as_key(jnp.stack([first ^ high, second ^ low]))


def _halves(number: ArrayLike) -> tuple[Array | np.uint32, Array]:
    number = jnp.asarray(number)
    return (number >> 32).astype(U32) if number.dtype.itemsize == 8 else U32(0), number.astype(U32)


def bits(key: Array, counters: ArrayLike) -> Array:
    """Return a random uint32 for each counter. Equal counters get equal bits."""
    x, y = threefry(key, 0, counters)
    return x ^ y


def uniform(key: Array, size: int) -> Array:
    """Return `size` draws from the open interval (0, 1), as finely spaced as the dtype allows."""
    return to_uniform(*threefry(key, 0, np.arange(size, dtype=U32)))


def to_uniform(x: Array, y: Array) -> Array:
    """Turn two random words into a draw from (0, 1)."""
    coarse = (x >> U32(9)).astype(np.int32).astype(float)
    if coarse.dtype == np.float32:
        return (coarse + 0.5) * 2.0**-23
    return (coarse + ((y >> U32(3)).astype(np.int32).astype(float) + 0.5) * 2.0**-29) * 2.0**-23


def priorities(key: Array | None, size: int) -> Array:
    """Return distinct int32 ranks of `size` things, for breaking ties: the highest wins.

    The order is random, or puts the first thing highest if there is no key.
    """
    position = jnp.arange(size, dtype=U32)
    if key is None:
        return ~position.astype(np.int32)
    first, second = _words(key)
    offset = _scramble(first ^ _scramble(second))
    return _scramble(_scramble(position + offset) ^ second).astype(np.int32)


def _scramble(x: Array) -> Array:
    """MurmurHash3's finaliser: one to one, and a tenth of Threefry's cost."""
    x = (x ^ (x >> U32(16))) * U32(0x85EBCA6B)
    x = (x ^ (x >> U32(13))) * U32(0xC2B2AE35)
    return x ^ (x >> U32(16))


def digest(*columns: Array) -> Array:
    """Return an int32 for each row of floats. Unequal rows almost never share one."""
    mixed = jnp.zeros(len(columns[0]), U32)
    for column in columns:
        for word in jax.lax.bitcast_convert_type(column, U32).reshape(len(column), -1).T:
            mixed = _scramble(mixed + word + U32(0x9E3779B9))
    return mixed.astype(np.int32)
