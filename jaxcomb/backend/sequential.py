"""Loops of many small steps, at the speed of compiled code.

XLA's CPU backend dispatches each operation of a loop body on its own, which costs more than a step
of a graph algorithm. `vmap` adds to that: it turns indexing into gathers and scatters, and makes
every run wait for the slowest.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.experimental.xla_metadata import set_xla_metadata

T = TypeVar("T")


def run_by_run(function: Callable[..., T]) -> Callable[..., T]:
    """On the CPU, make `vmap` call `function` for one run after another. No gradient passes.

    `function` must get all that is traced from its arguments.
    """
    single = custom_vmap(function)

    @single.def_vmap
    def batch(runs: int, batched: Any, *args: Any) -> tuple[T, Any]:
        def one(run: Array) -> T:
            return single(*jax.tree.map(lambda x, b: x[run] if b else x, args, tuple(batched)))

        result = lax.map(one, jnp.arange(runs))
        return result, jax.tree.map(lambda _: True, result)

    def call(*args: Any) -> T:
        return (single if jax.default_backend() == "cpu" else function)(*lax.stop_gradient(args))

    return call


def one_kernel(function: Callable[..., T]) -> Callable[..., T]:
    """As `run_by_run`, and ask XLA to compile the whole of `function` as one routine.

    XLA does that unasked only for tiny loops, which it marks with the attributes below. They change
    the speed and nothing else. `function` must not sort or scatter: write with `put`.
    """

    def marked(*args: Any) -> T:
        result = jax.jit(function)(*args)
        if jax.default_backend() != "cpu":
            return result
        return set_xla_metadata(result, xla_cpu_small_call="true", inlineable="false")

    return run_by_run(marked)


def take(array: Any, index: Array) -> Array:
    """Return ``array[index]`` for an index that is not negative."""
    return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def put(array: Array, index: Array, value: Any) -> Array:
    """Return ``array.at[index].set(value)`` for an index that is not negative."""
    value = jnp.asarray(value, array.dtype)
    return lax.dynamic_update_index_in_dim(array, value, index, 0, allow_negative_indices=False)
