"""Reading and writing one entry, in a form that `one_kernel` accepts: with no gather or scatter."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax


def take(array: Any, index: Array) -> Array:
    """Return ``array[index]`` for an index that is not negative."""
    return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def put(array: Array, index: Array, value: Any) -> Array:
    """Return ``array.at[index].set(value)`` for an index that is not negative."""
    value = jnp.asarray(value, array.dtype)
    return lax.dynamic_update_index_in_dim(array, value, index, 0, allow_negative_indices=False)
