"""Damped Newton steps on the multipliers of a projection."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxcomb.backend.loops import iterate, masked
from jaxcomb.numerics.matrices import solve
from jaxcomb.numerics.ties import largest

MAX_STEPS, USUAL_STEPS = 500, 5
_FIRST_RADIUS, _LARGEST_RADIUS = 3.0, 1e6


class Expansion(NamedTuple):
    """A convex function around a position, which is whatever array the function finds handy."""

    position: Array
    gradient: Array
    hessian: Array


class _Descent(NamedTuple):
    here: Expansion
    moved: Array
    step: Array  # the next to try
    radius: Array  # about the longest that it may be
    residual: Array
    tries: Array


def laplacian(couplings: Array) -> Array:
    """Return the matrix with ``-couplings`` off its diagonal whose rows sum to zero.

    Every Hessian here has this form, and building it so avoids cancellation near a vertex.
    """
    diagonal = np.eye(len(couplings), dtype=bool)
    return jnp.where(diagonal, jnp.where(diagonal, 0, couplings).sum(axis=1), -couplings)


def minimise(
    move: Callable[[Array, Array], Expansion],
    start: Array,
    order: int,
    tolerance: ArrayLike,
    *,
    nonpositive: bool = False,
) -> tuple[Array, Array]:
    """Return the minimum's position, and the largest entry of the gradient there.

    Args:
        move: Takes a position and a step, and expands the function at the step's end.
        start: The first position.
        order: The length of a step.
        tolerance: The gradient entry at which to stop.
        nonpositive: Keep every coordinate at or below its start.
    """

    def advance(search: _Descent) -> _Descent:
        here, moved, radius = _judge(search, move(search.here.position, search.step))
        free = (moved < 0) | ~(here.gradient < 0) if nonpositive else np.ones(order, bool)
        residual = largest(jnp.abs(here.gradient * free))
        step = _damped_step(here, free, residual / radius)
        step = jnp.minimum(step, -moved) if nonpositive else step
        return _Descent(here, moved, step, radius, residual, search.tries + 1)

    # The first step is of length zero, so that `move` is compiled only once.
    zeros = jnp.zeros(order, start.dtype)
    here = Expansion(start, zeros, jnp.zeros((order, order), start.dtype))
    radius = jnp.asarray(_FIRST_RADIUS, start.dtype)
    # The condition must depend on a batched value, or batching takes it to be the same
    # for all runs.
    residual = largest(start) + np.inf
    search = iterate(
        lambda search: (search.residual > tolerance) & (search.tries <= MAX_STEPS),
        advance,
        _Descent(here, zeros, zeros, radius, residual, jnp.int32(0)),
        USUAL_STEPS,
    )
    return search.here.position, search.residual


def _judge(search: _Descent, there: Expansion) -> tuple[Expansion, Array, Array]:
    """Take the step or stay, and return the expansion, the distance moved and the next radius.

    The step is judged by the slope at its end, since near the minimum the function's values differ
    by less than their rounding. One that ends uphill is sure to descend only if it is at most 1.
    """
    here, moved, step, radius, _, tries = search
    descent, climb = -jnp.sum(here.gradient * step), jnp.sum(there.gradient * step)
    good = (tries == 0) | ((descent > 0) & (climb < descent / 2))
    grown = jnp.where(climb <= 0, radius * 3, jnp.maximum(radius / 2, jnp.minimum(radius, 1)))
    shrunk = jnp.fmin(radius, jnp.max(jnp.abs(step))) / 3
    taken = there, moved + step, jnp.minimum(grown, _LARGEST_RADIUS)
    return masked(good, taken, (here, moved, shrunk))


def _damped_step(here: Expansion, free: Array | np.ndarray, damping: Array) -> Array:
    # The Hessians are singular, so the damping must also outweigh their rounding.
    diagonal = here.hessian * (1 + 8 * jnp.finfo(damping.dtype).eps) + damping
    others = jnp.where(free[:, None] & free, here.hessian, 0)
    hessian = jnp.where(np.eye(len(free), dtype=bool), diagonal, others)
    return solve(hessian, jnp.where(free, -here.gradient, 0))
