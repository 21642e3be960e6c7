"""Rules for `vmap` that suit a CPU, which vectorises the last axis and is quick to branch."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxcomb.backend.batching import map_last
from jaxcomb.backend.switch import RULES
from jaxcomb.pytrees import from_words, is_concrete, to_words

T = TypeVar("T")


def _with_rule(single: Callable[..., T], batch: Callable[..., T], *args: Any) -> T:
    """Return ``single(*args)``, or under `vmap` ``batch(runs, batched, *args)``, runs first."""
    call = custom_vmap(single)

    @call.def_vmap
    def rule(runs: int, batched: Any, *args: Any) -> tuple[T, Any]:
        axes = jax.tree.map(lambda is_batched: 0 if is_batched else None, tuple(batched))
        plain = jax.vmap(single, axes, axis_size=runs)
        result = RULES.attempt(partial(batch, runs, tuple(batched)), plain, *args)
        return result, jax.tree.map(lambda _: True, result)

    return call(*lax.stop_gradient(args))


def _runs_last(runs: int, batched: Any, tree: T) -> T:
    """Give every leaf an axis of runs, as its last."""

    def move(leaf: Array, is_batched: bool) -> Array:
        leaf = leaf if is_batched else jnp.broadcast_to(leaf, (runs, *jnp.shape(leaf)))
        return jnp.moveaxis(leaf, 0, -1)

    return jax.tree.map(move, tree, batched)


def _runs_first(tree: T) -> T:
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), tree)


def _traced_once(compute: Callable[..., T]) -> Callable[..., T]:
    """Share one trace among calls. The lambda keeps JAX from reusing it in another program."""
    return jax.jit(lambda *args: compute(*args))


def _over_last_axis(
    compute: Callable[..., T], args: Any, batched: Any, runs: int
) -> tuple[Callable[..., T], list[Array], list[bool]]:
    """Return `compute` mapped over the last axis of its arguments' leaves, the leaves and axes."""
    given, structure = jax.tree.flatten(args)
    axes = jax.tree.leaves(batched)
    # A key's words always lie on its last axis, so keys travel as plain words.
    words = zip(map(to_words, given), axes, strict=True)
    leaves = [jnp.moveaxis(x, 0, -1) if axis else x for x, axis in words]

    def one(*leaves: Array) -> T:
        return compute(*jax.tree.unflatten(structure, map(from_words, leaves, given)))

    return lambda *xs: map_last(one, xs, axes, runs), leaves, axes


def computed_once(compute: Callable[..., T], *args: Any) -> T:
    """Store the result before it is used.

    XLA takes long chains of integer or comparison operations to be cheap, and repeats them inside
    every loop that reads their result. It cannot do so across a branch that it cannot predict.
    """
    if is_concrete(args):  # an eager call would compile anew each time
        return compute(*args)
    compute = _traced_once(compute)

    def batch(runs: int, batched: Any, *args: Any) -> T:
        together, leaves, _ = _over_last_axis(compute, args, batched, runs)
        together = _traced_once(together)
        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(together, *leaves))
        result = lax.cond(lax.optimization_barrier(True), together, lambda *_: blank, *leaves)
        return _runs_first(result)

    return _with_rule(lambda *args: compute(*args), batch, *args)


def where_needed(
    needed: Array, compute: Callable[..., T], otherwise: T, *args: Any, group: int = 8
) -> T:
    """Gather the runs in need, where `lax.cond` would compute for them all."""
    compute = _traced_once(compute)

    def single(needed: Array, otherwise: T, args: Any) -> T:
        return lax.cond(needed, lambda: compute(*args), lambda: otherwise)

    def batch(runs: int, batched: Any, needed: Array, otherwise: T, args: Any) -> T:
        size = min(group, runs)
        together, leaves, axes = _over_last_axis(compute, args, batched[2], size)

        def serve(carry: tuple[Array, T]) -> tuple[Array, T]:
            pending, result = carry
            rank = jnp.cumsum(pending, dtype=np.int32)
            # Spare places repeat a run that is in need, so that they add no iterations.
            wanted = jnp.minimum(np.arange(1, size + 1, dtype=np.int32), rank[-1])
            chosen = jnp.searchsorted(rank, wanted, method="compare_all")
            taken = (x[..., chosen] if axis else x for x, axis in zip(leaves, axes, strict=True))
            served = together(*taken)
            result = jax.tree.map(lambda old, new: old.at[..., chosen].set(new), result, served)
            return pending & (rank > size), result

        start = _runs_last(runs, batched[:2], (needed, otherwise))
        return _runs_first(lax.while_loop(lambda carry: carry[0].any(), serve, start)[1])

    return _with_rule(single, batch, jnp.asarray(needed), otherwise, args)


def in_lanes(kernel: Callable[..., Array], *args: Array) -> Array:
    """Hand the kernel all the runs. `vmap` would leave it only the short axes of one run."""

    def lanes(*args: Array) -> Array:
        return _with_rule(kernel, batch, *args)

    def batch(runs: int, batched: Any, *args: Array) -> Array:
        joined = (x.reshape(*x.shape[:-2], -1) for x in _runs_last(runs, batched, args))
        answer = lanes(*joined)
        return _runs_first(answer.reshape(*answer.shape[:-1], -1, runs))

    return lanes(*(jnp.asarray(array)[..., None] for array in args))[..., 0]


def run_by_run(function: Callable[..., T], *args: Any) -> T:
    """Take one run after another. `vmap` would add gathers, and make all wait for the slowest."""

    def batch(runs: int, batched: Any, *args: Any) -> T:
        def one(run: Array) -> T:
            own = jax.tree.map(lambda x, is_batched: x[run] if is_batched else x, args, batched)
            return run_by_run(function, *own)

        return lax.map(one, jnp.arange(runs))

    return _with_rule(function, batch, *args)


def probe() -> bool:
    def sample(x: Array) -> Array:
        x = where_needed(x > 1, lax.neg, computed_once(lax.square, x + 2), x)
        return run_by_run(lax.neg, in_lanes(lax.square, x))

    return jax.jit(jax.vmap(sample))(np.array([1, 4])).tolist() == [-81, -16]
