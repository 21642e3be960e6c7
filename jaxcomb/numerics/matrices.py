"""Products of matrices, and small positive definite systems."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxcomb.backend.batching import in_lanes
from jaxcomb.backend.loops import short_loop

MAX_ORDER = 2500
"""The largest system that a policy may solve in every round."""

# LAPACK takes one matrix at a time, and up to this order its overhead outweighs the arithmetic.
_LARGEST_SMALL = 24


def matmul(left: ArrayLike, right: ArrayLike) -> Array:
    """Multiply at full precision, which is not a GPU's default."""
    return jnp.matmul(left, right, precision="highest")


def solve(matrix: Array, vector: Array, *, symmetric: bool = True) -> Array:
    """Solve a positive definite system, or if not `symmetric`, one with its columns rescaled."""
    if len(vector) <= _LARGEST_SMALL:
        return in_lanes(_eliminate, matrix, vector)
    if not symmetric:
        return jnp.linalg.solve(matrix, vector)
    # LAPACK reads by columns, so it takes the transpose without a copy.
    factor = jax.lax.linalg.cholesky(matrix.T, symmetrize_input=False)
    return jax.scipy.linalg.cho_solve((factor, True), vector)


def _eliminate(matrix: Array, vector: Array) -> Array:
    """Gauss-Jordan elimination, which needs no pivoting on a positive definite matrix."""
    rows = jnp.arange(len(vector))[:, None, None]
    pick = functools.partial(jax.lax.dynamic_index_in_dim, allow_negative_indices=False)

    def clear(at: Any, system: Array) -> Array:
        row = pick(system, at, 0)
        column = pick(system, at, 1)
        row /= pick(row, at, 1)
        return jnp.where(rows == at, row, system - column * row)

    system = jnp.concatenate([matrix, vector[:, None]], axis=1)
    return short_loop(len(vector), clear, system)[:, -1]
