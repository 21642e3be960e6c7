"""Branches that stay cheap under `vmap`, where `lax.cond` would run both sides for every run."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxcomb.backend.last_axis import map_last
from jaxcomb.pytrees import is_concrete

T = TypeVar("T")


def is_key(leaf: Any) -> bool:
    return jax.dtypes.issubdtype(jnp.result_type(leaf), jax.dtypes.prng_key)


def runs_last(tree: T) -> T:
    """Move the leading axis of each leaf to the end, where the CPU vectorises over it."""
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), tree)


def runs_first(tree: T) -> T:
    """Undo `runs_last`."""
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), tree)


def _traced_once(compute: Callable[..., T]) -> Callable[..., T]:
    """Share one trace among calls. The lambda keeps JAX from reusing it in another program."""
    return jax.jit(lambda *args: compute(*args))


def _over_last_axis(
    compute: Callable[..., T], args: Any, batched: Any, runs: int
) -> tuple[Callable[..., T], list[Array], list[bool]]:
    """Return `compute` mapped over the last axis of its arguments' leaves, the leaves and axes."""
    leaves, structure = jax.tree.flatten(args)
    axes = jax.tree.leaves(batched)
    # A key's words always lie on its last axis, so keys travel as plain words.
    kinds = [jax.random.key_impl(x) if is_key(x) else None for x in leaves]
    leaves = [jax.random.key_data(x) if is_key(x) else x for x in leaves]
    leaves = [runs_last(x) if axis else x for x, axis in zip(leaves, axes, strict=True)]

    def one(*leaves: Array) -> T:
        pairs = zip(leaves, kinds, strict=True)
        restored = [jax.random.wrap_key_data(x, impl=kind) if kind else x for x, kind in pairs]
        return compute(*jax.tree.unflatten(structure, restored))

    return lambda *xs: map_last(one, xs, axes, runs), leaves, axes


def computed_once(compute: Callable[..., T], *args: Any) -> T:
    """Return ``compute(*args)``. Under `vmap`, store it before use, with the runs on the last axis.

    XLA takes long chains of integer or comparison operations to be cheap, and repeats them inside
    every loop that reads their result. It cannot do so across a branch that it cannot predict.
    """
    if is_concrete(args):  # an eager call would compile anew each time
        return compute(*args)
    compute = _traced_once(compute)

    @custom_vmap
    def call(*args: Any) -> T:
        return compute(*args)

    @call.def_vmap
    def batch(runs: int, batched: Any, *args: Any) -> tuple[T, Any]:
        together, leaves, _ = _over_last_axis(compute, args, batched, runs)
        together = _traced_once(together)
        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(together, *leaves))
        result = lax.cond(lax.optimization_barrier(True), together, lambda *_: blank, *leaves)
        return runs_first(result), jax.tree.map(lambda _: True, result)

    return call(*lax.stop_gradient(args))


def where_needed(
    needed: Array, compute: Callable[..., T], otherwise: T, *args: Any, group: int = 8
) -> T:
    """Return ``compute(*args) if needed else otherwise``.

    Under `vmap`, only the runs that need it compute, `group` of them at a time (on the CPU; an
    accelerator takes them all at once). `compute` must get all that varies between runs from
    `args`. No gradient passes.
    """
    compute = _traced_once(compute)

    @custom_vmap
    def branch(needed: Array, otherwise: T, args: tuple[Any, ...]) -> T:
        return lax.cond(needed, lambda: compute(*args), lambda: otherwise)

    @branch.def_vmap
    def batch(runs: int, batched: Any, needed: Array, otherwise: T, args: Any) -> tuple[T, Any]:
        def spread(leaf: Array, is_batched: bool) -> Array:
            return leaf if is_batched else jnp.broadcast_to(leaf, (runs, *jnp.shape(leaf)))

        pending, result = runs_last(jax.tree.map(spread, (needed, otherwise), tuple(batched[:2])))
        size = min(group, runs) if jax.default_backend() == "cpu" else runs
        together, leaves, axes = _over_last_axis(compute, args, batched[2], size)

        def serve(carry: tuple[Array, T]) -> tuple[Array, T]:
            pending, result = carry
            rank = jnp.cumsum(pending, dtype=np.int32)
            # Spare places repeat a run that is in need, so that they add no iterations.
            wanted = jnp.minimum(np.arange(1, size + 1, dtype=np.int32), rank[-1])
            method = "compare_all" if size <= group else "scan"
            chosen = jnp.searchsorted(rank, wanted, method=method)
            taken = (x[..., chosen] if axis else x for x, axis in zip(leaves, axes, strict=True))
            served = together(*taken)
            result = jax.tree.map(lambda old, new: old.at[..., chosen].set(new), result, served)
            return pending & (rank > size), result

        _, result = lax.while_loop(lambda carry: carry[0].any(), serve, (pending, result))
        return runs_first(result), jax.tree.map(lambda _: True, result)

    return branch(*lax.stop_gradient((jnp.asarray(needed), otherwise, args)))


@custom_vmap
def any_run(flag: Array) -> Array:
    """Whether `flag` holds for any run of the batch: one answer for all, to use in `lax.cond`."""
    return flag


@any_run.def_vmap
def _any_in_batch(runs: int, batched: Any, flag: Array) -> tuple[Array, bool]:
    return any_run(flag.any()), False
