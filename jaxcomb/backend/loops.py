"""Loops and branches that leave a GPU working.

A GPU waits for the host at every test of a loop of unknown length, and at every branch that holds
a loop. It waits at neither a loop of fixed length nor a branch without loops. A CPU has no such
costs, so there each of these is the ordinary loop or branch.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcomb.backend.batching import any_run
from jaxcomb.backend.programs import operations
from jaxcomb.backend.switch import SERIAL
from jaxcomb.pytrees import is_concrete

T = TypeVar("T")


def short_scan(step: Callable[[T, Any], tuple[T, Any]], state: T, inputs: Any) -> tuple[T, Any]:
    """As `lax.scan`, for a few dozen small steps. Written out, they fuse into fewer kernels."""
    return lax.scan(step, state, inputs, unroll=not SERIAL.on)


def short_loop(steps: int, step: Callable[[Any, T], T], state: T) -> T:
    """As `short_scan`, in the form of `lax.fori_loop`."""
    return lax.fori_loop(0, steps, step, state, unroll=not SERIAL.on)


def masked(wanted: Array, new: T, old: T) -> T:
    """Return `new` if it is wanted, and else `old`, without a branch."""
    return jax.tree.map(lambda x, y: jnp.where(wanted, x, y), new, old)


def iterate(
    unfinished: Callable[[T], Array],
    step: Callable[[T], T],
    state: T,
    steps: int,
    *,
    always: bool = False,
) -> T:
    """As `lax.while_loop`, for a loop that usually ends within `steps`, or `always` does.

    That many steps are taken, and those past the end change nothing. If they were too few for any
    run of the batch, the ordinary loop takes over, so no answer is cut short.
    """
    if SERIAL.on:
        return lax.while_loop(unfinished, step, state)
    state = lax.fori_loop(0, steps, lambda _, old: masked(unfinished(old), step(old), old), state)
    if always:
        return state
    return if_any_run(unfinished(state), lambda: lax.while_loop(unfinished, step, state), state)


def if_any_run(flag: Array, compute: Callable[[], T], otherwise: T) -> T:
    """Return ``compute()``, or skip it and return `otherwise` if no run raises the flag.

    `compute` must itself give `otherwise` to a run whose flag is false.
    """
    if is_concrete(flag):  # Outside `jit`, a branch would be compiled anew in every call.
        return compute() if flag else otherwise
    if not SERIAL.on and operations(compute) & {"scan", "while"} == {"scan"}:
        return compute()  # the branch would be the round's only wait
    return lax.cond(any_run(flag), compute, lambda: otherwise)
