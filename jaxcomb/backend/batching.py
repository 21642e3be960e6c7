"""Hints on how to batch a function of one run. None of them changes a result.

What is written here is the plain meaning of each. On the CPU, the function of the same name in
`backend.tuned` stands in.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcomb.backend.switch import KERNELS, LAST_AXIS, RULES, SHARED

T = TypeVar("T")


@LAST_AXIS.beside
def map_last(function: Callable[..., T], args: Any, batched: Sequence[bool], runs: int) -> T:
    """Map ``function(*args)`` over the last axis of the leaves that are marked as `batched`."""
    leaves, structure = jax.tree.flatten(args)
    axes = [-1 if is_batched else None for is_batched in batched]
    mapped = jax.vmap(
        lambda xs: function(*jax.tree.unflatten(structure, xs)), (axes,), -1, axis_size=runs
    )
    return mapped(leaves)


@RULES.beside
def computed_once(compute: Callable[..., T], *args: Any) -> T:
    """Return ``compute(*args)``, which holds integers that many later operations read."""
    return compute(*args)


@RULES.beside
def where_needed(
    needed: Array, compute: Callable[..., T], otherwise: T, *args: Any, group: int = 8
) -> T:
    """Return ``compute(*args) if needed else otherwise``, where few runs of a batch need it.

    `compute` must get all that varies between runs from `args`. No gradient passes. The CPU serves
    only the runs in need, `group` of them at a time.
    """
    return lax.stop_gradient(lax.cond(needed, lambda: compute(*args), lambda: otherwise))


@RULES.beside
def in_lanes(kernel: Callable[..., Array], *args: Array) -> Array:
    """Apply to one run a `kernel` that is written for arrays ``[..., run]``."""
    return kernel(*(jnp.asarray(array)[..., None] for array in args))[..., 0]


@RULES.beside
def run_by_run(function: Callable[..., T], *args: Any) -> T:
    """Return ``function(*args)``, a loop of many small steps. No gradient passes.

    `function` must get all that is traced from `args`.
    """
    return function(*lax.stop_gradient(args))


@KERNELS.beside
def one_kernel(function: Callable[..., T], *args: Any) -> T:
    """As `run_by_run`, for a `function` that `as_kernel` takes."""
    return run_by_run(function, *args)


@KERNELS.beside
def as_kernel(function: Callable[..., T], *args: Any) -> T:
    """Return ``function(*args)``, which the CPU compiles as one routine. Use it outside `vmap`.

    `function` must get all that is traced from `args`. It must use no operation that XLA hands to a
    library: a sort, a scatter, a product of two matrices, or a reduction of thousands of floats.
    """
    return function(*args)


@SHARED.beside
def any_run(flag: Array) -> Array:
    """Return a flag that is true if `flag` is, and that all runs of a batch can share.

    Under `vmap`, `lax.cond` runs both branches unless the runs share its condition. The true branch
    must therefore do no harm to a run that did not ask for it.
    """
    return flag
