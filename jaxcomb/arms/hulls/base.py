"""What every structure's hull and laws provide."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxcomb.backend.switch import SERIAL

_LONGEST_SCAN = 256  # up to here, a loop over a batch's weights beats their cumulative sums

Law = Any
"""A law over arms, held in arrays whose meaning belongs to one `Sampler`."""


class Sampler(ABC):
    """A family of laws over arms, each with an exact draw and exact moments."""

    @abstractmethod
    def draw(self, law: Law, key: Array) -> Array:
        """Return one arm as a mask ``[d]``."""

    @abstractmethod
    def marginals(self, law: Law) -> Array:
        """Return ``E[M]``, of shape ``[d]``."""

    @abstractmethod
    def second_moment(self, law: Law, items: np.ndarray) -> Array:
        """Return the rows and columns `items` of ``E[M Mᵀ]``."""


class ProductSampler(Sampler):
    """A family that holds the exponential-weights laws."""

    @abstractmethod
    def product(self, log_weights: Array) -> Law:
        """Return the law whose probabilities are proportional to ``exp(M · log_weights)``."""


class Point(NamedTuple):
    """A point of the hull.

    Attributes:
        log_marginals: ``[d]``, and minus infinity for an item that is in no arm.
        residual: How far the solver stopped from its optimality conditions, relative to the
            marginals' scale of 1. NaN if it failed.
        hint: What else the solver found, to start the next projection from.
    """

    log_marginals: Array
    residual: Array
    hint: Any = ()


class Hull(ABC):
    """The convex hull of arms that all have one size."""

    sampler: Sampler

    @abstractmethod
    def project(self, log_weights: Array, tolerance: ArrayLike, near: Point | None = None) -> Point:
        """Return the x in the hull with the least ``Σ x_i (log x_i - log_weights_i)``.

        `near` is an earlier answer for similar weights.
        """

    @abstractmethod
    def decompose(self, point: Point) -> Law:
        """Return a law of `sampler` whose marginals are the point."""

    def locate(self, log_marginals: Array) -> Point:
        """Return the point for marginals that are known to lie in the hull."""
        return Point(log_marginals, jnp.zeros((), log_marginals.dtype))


def finest_tolerance() -> float:
    """Return the least residual that rounding lets a projection reach every time."""
    return max(100 * float(jnp.finfo(jnp.result_type(float)).eps), 1e-11)


def choose(weights: Array, uniform: Array) -> Array:
    """Return index i with a probability proportional to ``weights[i]``, given a draw from [0, 1).

    Rounding never yields an index of weight zero. Weights that are all NaN yield 0.
    """
    index = jnp.arange(len(weights))
    if len(weights) <= _LONGEST_SCAN and SERIAL.on:

        def spend(carry: tuple[Array, Array], entry: tuple[Array, Array]) -> tuple[Any, None]:
            (left, chosen), (position, weight) = carry, entry
            return (left - weight, jnp.where((left >= 0) & (weight > 0), position, chosen)), None

        start = uniform * weights.sum(), index[0]
        return jax.lax.scan(spend, start, (index, weights), unroll=8)[0][1]
    totals = jnp.cumsum(weights)
    last = jnp.max(jnp.where(weights > 0, index, 0))
    return jnp.min(jnp.where((weights > 0) & (totals > uniform * totals[-1]), index, last))
