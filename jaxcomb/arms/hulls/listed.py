"""The hull of any arms of one size, from their list."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxcomb.arms.hulls.base import Hull, Point, finest_tolerance
from jaxcomb.arms.hulls.mixtures import Mixture, Mixtures
from jaxcomb.numerics.matrices import matmul, solve
from jaxcomb.numerics.ties import largest

_STEPS_PER_SLOT = 50


class _Support(NamedTuple):
    """The arms of a mixture. A slot with a log-mass of minus infinity is empty."""

    rows: Array  # [slot]
    log_masses: Array  # [slot]


class _ActiveSet(NamedTuple):
    support: _Support
    log_marginals: Array  # [item]
    error: Array  # the largest slope in the support: the divergence's derivative in a mass
    entrant: Array  # the arm with the most negative slope
    gain: Array  # minus its slope


class ListedHull(Hull):
    """An active-set method on the masses of a few arms, after Lawson and Hanson.

    Newton steps bring the slopes of the arms in the mixture to zero. An arm leaves when its mass
    reaches zero, and enters when its slope is negative. The masses need not sum to 1: with arms of
    one size, the nearest point of their cone is a multiple of the nearest point of their hull.
    Masses are kept as logs and moved in relative terms, so a marginal of 1e-300 is as accurate as
    one of 0.5.

    A point's hint is its mixture's support.
    """

    def __init__(self, arms: np.ndarray, rank: int) -> None:
        self.sampler = Mixtures()
        self.masks = arms.astype(bool)
        self.used = np.flatnonzero(arms.any(axis=0)).astype(np.int32)
        self.arms = self.masks[:, self.used]
        self.m = int(self.arms[0].sum())
        self.slots = rank + 1
        self.cover = _cover(self.arms)

    def project(self, log_weights: Array, tolerance: ArrayLike, near: Point | None = None) -> Point:
        target = log_weights[self.used]
        if near is None:
            target -= target.max()
            first = np.where(np.arange(self.slots) < len(self.cover), 0, -np.inf)
            rows = jnp.asarray(np.resize(self.cover, self.slots), jnp.int32)
            support = _Support(rows, jnp.asarray(first, target.dtype))
        else:
            support = near.hint

        def unfinished(carry: tuple[_ActiveSet, Array]) -> Array:
            search, steps = carry
            # Without a first step, a change of weights below the tolerance would be lost.
            wanted = (jnp.maximum(search.error, search.gain) > tolerance) | (steps == 0)
            return wanted & (steps < _STEPS_PER_SLOT * self.slots)

        search, _ = jax.lax.while_loop(
            unfinished,
            lambda carry: (self._examine(self._step(carry[0], target), target), carry[1] + 1),
            (self._examine(support, target), jnp.int32(0)),
        )
        rows, log_masses = search.support
        log_total = jax.nn.logsumexp(log_masses)
        logs = jnp.full_like(log_weights, -jnp.inf).at[self.used].set(search.log_marginals)
        residual = jnp.maximum(search.error, search.gain)
        return Point(logs - log_total, residual, _Support(rows, log_masses - log_total))

    def locate(self, log_marginals: Array) -> Point:
        return self.project(log_marginals, finest_tolerance())

    def decompose(self, point: Point) -> Mixture:
        return Mixture(jnp.asarray(self.masks)[point.hint.rows], jnp.exp(point.hint.log_masses))

    def _examine(self, support: _Support, target: Array) -> _ActiveSet:
        members = jnp.asarray(self.arms)[support.rows]
        log_marginals = jax.nn.logsumexp(
            jnp.where(members, support.log_masses[:, None], -jnp.inf), axis=0
        )
        arms = self.arms.astype(target.dtype)
        slopes = matmul(arms, log_marginals - target)
        # Large logs are coarse, so a slope is judged against the logs that it came from.
        judged = slopes / matmul(arms, 1 + (jnp.abs(log_marginals) + jnp.abs(target)) / 25)
        error = largest(jnp.where(support.log_masses == -jnp.inf, 0, jnp.abs(judged[support.rows])))
        entrant = jnp.argmin(judged).astype(jnp.int32)
        return _ActiveSet(support, log_marginals, error, entrant, largest(-judged))

    def _step(self, search: _ActiveSet, target: Array) -> _Support:
        rows, filled = _admit(search)
        members = jnp.asarray(self.arms)[rows] & filled[:, None]
        # An arm's mass is measured in units of its rarest item's marginal.
        logs = jnp.where(members, search.log_marginals, jnp.inf)
        log_units = jnp.where(filled, logs.min(axis=1), 0)
        masses = jnp.exp(search.support.log_masses - log_units)
        effects = jnp.exp(log_units[:, None] - logs)  # of a unit of mass on each log-marginal

        counts = members.astype(target.dtype)
        # Where arms are dependent, the ridge turns the step into an exchange of one for another.
        ridge = 20 * self.m * jnp.finfo(target.dtype).eps * jnp.eye(self.slots)
        slopes = matmul(counts, search.log_marginals - target)
        step = solve(matmul(counts, effects.T) + ridge, -slopes, symmetric=False)

        masses, rates = _follow(masses, step, masses[:, None] * effects * matmul(step, effects))
        return _Support(rows, jnp.log(masses) + rates + log_units)


def _admit(search: _ActiveSet) -> tuple[Array, Array]:
    """Return the rows and filled slots, with the entrant if the others have nearly settled."""
    filled = search.support.log_masses > -jnp.inf
    slot = ~filled & (jnp.arange(len(filled)) == jnp.argmin(filled))
    enters = slot & (search.error < search.gain / 4)
    return jnp.where(enters, search.entrant, search.support.rows), filled | enters


def _follow(masses: Array, step: Array, pulls: Array) -> tuple[Array, Array]:
    """Follow `step` until a mass reaches zero. The new masses are ``first * exp(second)``.

    The part of an arm's change that moves a whole item with it is taken in the exponent. So a
    marginal can fall by many orders in one step, and never loses its last arm.

    Args:
        pulls: ``[slot, item]``, the change of the item's log-marginal times the arm's share in it.
    """
    relative = jnp.where(masses > 0, step / masses, 0)
    pulls *= 1.001  # so that rounding leaves an item's only arm no linear part
    rates = jnp.clip(relative, pulls.min(axis=1, initial=0), pulls.max(axis=1, initial=0))
    linear = jnp.where(masses > 0, masses * (relative - rates), step)
    limits = jnp.where(linear < 0, masses / -linear, jnp.inf)
    length = jnp.minimum(1, limits.min())
    return jnp.where(limits <= length, 0, jnp.maximum(masses + length * linear, 0)), length * rates


def _cover(arms: np.ndarray) -> list[int]:
    """Return arms that hold every item between them. Each adds an item, so they are independent."""
    rows, left = [], np.ones(arms.shape[1], bool)
    while left.any():
        rows.append(int(np.argmax(arms[:, left].sum(axis=1))))
        left &= ~arms[rows[-1]]
    return rows
