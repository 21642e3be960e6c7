"""Keeping the runs of a batch on the last axis.

`vmap` moves them to the front in loops and gathers, which leaves a CPU's vector units only the
short axes of a tiny problem. None of this changes a result.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import custom_vmap

T = TypeVar("T")


def in_lanes(kernel: Callable[..., T]) -> Callable[..., T]:
    """Turn a function of arrays ``[..., run]`` into one of a single run, which `vmap` batches."""
    batched = custom_vmap(kernel)

    @batched.def_vmap
    def merge(size: int, mapped: list[Any], *args: Any) -> tuple[T, Any]:
        def join(array: Array, is_mapped: bool) -> Array:
            array = array if is_mapped else jnp.broadcast_to(array, (size, *array.shape))
            return jnp.moveaxis(array, 0, -2).reshape(*array.shape[1:-1], -1)

        def split(array: Array) -> Array:
            return jnp.moveaxis(array.reshape(*array.shape[:-1], size, -1), -2, 0)

        answer = batched(*jax.tree.map(join, args, tuple(mapped)))
        return jax.tree.map(split, answer), jax.tree.map(lambda _: True, answer)

    def one_run(*args: Any) -> T:
        answer = batched(*jax.tree.map(lambda array: jnp.asarray(array)[..., None], args))
        return jax.tree.map(lambda array: array[..., 0], answer)

    return one_run
