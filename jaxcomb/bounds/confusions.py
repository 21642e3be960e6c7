"""The inner problem of Theorem 1: the cheapest parameters λ under which a rival arm is best.

A confusion of arm M shifts the means of M \\ M* by Δ_M in all. If items are seen at rates z, it is
told apart with the information ``z @ kl(θ, λ)``, and G_M(z) is the least of that over the shifts.
Shifts are magnitudes: means rise for rewards, and fall for costs.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcomb.families.base import Family
from jaxcomb.families.exponential import cheapest_rises
from jaxcomb.numerics.matrices import matmul

BARRIER = 0.1  # the share of a constraint's slack that keeps its shifts off 0
REACH = 0.9  # how far towards its bound a shift goes in one step
HELD = 1e-3  # a margin round the points where an exponential constraint's curvature has a pole


class Shifts(NamedTuple):
    """``[constraint, item]`` shifts, and the multipliers that keep them positive."""

    values: Array
    pressures: Array


class Model(NamedTuple):
    """The constraints near some rates z: ``[constraint, item]``, or ``[constraint]``."""

    shifts: Array
    divergences: Array  # kl(θ, λ), which is the gradient of G_M
    slopes: Array  # their derivatives in the shifts
    give: Array  # how far a shift yields to a unit of force
    drift: Array  # Newton's step on the shifts, if z stays
    prices: Array  # the information in one more unit of Δ_M
    information: Array  # never above G_M(z)

    @property
    def total_give(self) -> Array:
        total = self.give.sum(1)
        return jnp.where(total == 0, 1, total)

    def respond(self, force: Array) -> Array:
        """Return the change of the shifts under a force, given that their sum is fixed."""
        change = self.give * force
        # One give can dwarf the rest, and then the first pass leaves that item only rounding error.
        for _ in range(2):
            change -= self.give * (change.sum(1) / self.total_give)[:, None]
        return change

    def curvature(self, weights: Array) -> Array:
        """Return the ``[item, item]`` Hessian of ``-weights @ G``."""
        apart = 1 - jnp.eye(self.give.shape[1])
        lean, weights = self.give * self.slopes, weights / self.total_give
        # Summing the other items' give avoids a subtraction that would cancel.
        diagonal = matmul(weights, lean * self.slopes * matmul(self.give, apart))
        return jnp.diag(diagonal) - apart * matmul(lean.T * weights, lean)


class Confusions(NamedTuple):
    """One constraint for each arm, where the divergence is convex.

    The shifts are not solved for. They take one Newton step with each step of the rates, behind a
    barrier, which also smooths the corners that G_M has where means are 0.
    """

    family: Family
    sign: int
    theta: Array
    free: Array  # [constraint, item]: the items whose means can shift
    totals: Array  # [constraint]: Δ_M

    @property
    def active(self) -> Array:
        return self.free.any(1)

    @property
    def room(self) -> Array:
        return self.family.high - self.theta if self.sign > 0 else self.theta - self.family.low

    def divergences(self, shifts: Array) -> Array:
        return jnp.where(self.free, self.family.divergence(self.theta, self.sign * shifts), 0)

    def suffice(self, shifts: Array) -> Array:
        """Whether every λ lets its arm draw level, as it must to give a lower bound."""
        rounding = (self.free.sum(1) + 1) * jnp.finfo(shifts.dtype).eps
        return (~self.active | (shifts.sum(1) >= self.totals * (1 - rounding))).all()

    def first_shifts(self) -> Array:
        """Shift the means by about their variances, as is best for small gaps at equal rates."""
        safe = self._spread(self.totals, jnp.where(self.room < jnp.inf, self.room, 1))
        step = self._spread(self.totals, self.family.variance(self.theta, self.sign * safe)) - safe
        strain = jnp.where(self.free, step / (self.room - safe), 0).max(1, keepdims=True)
        return self._balance(safe + step / jnp.maximum(2 * strain, 1))

    def start(self, shifts: Array, slacks: Array) -> Shifts:
        return Shifts(shifts, jnp.where(self.free, self._barrier(slacks) / shifts, 0))

    def linearise(self, state: Shifts, rates: Array, slacks: Array) -> Model:
        shifts, pressures = state
        slopes, bends = self._derivatives(shifts)
        give = jnp.where(self.free, 1 / (rates * bends + pressures / shifts), 0)
        marginal = jnp.where(self.free, rates * slopes - self._barrier(slacks) / shifts, 0)
        model = Model(shifts, self.divergences(shifts), slopes, give, shifts, slacks, slacks)
        prices = (give * marginal).sum(1) / model.total_give
        information = jnp.fmax(self._dual_bound(rates, prices), self._tangent_bound(rates, model))
        drift = model.respond(prices[:, None] - marginal)
        return model._replace(drift=drift, prices=prices, information=information)

    def advance(self, state: Shifts, model: Model, change: Array, slacks: Array) -> Shifts:
        """Follow a change in the rates. Each constraint takes the longest step that it can."""
        shifts, pressures = state
        step = model.drift + model.respond(-model.slopes * change)
        strain = jnp.where(self.free, jnp.maximum(-step / shifts, step / (self.room - shifts)), 0)
        moved = shifts + step / jnp.maximum(strain.max(1, keepdims=True) / REACH, 1)
        pushed = jnp.maximum((self._barrier(slacks) - pressures * step) / shifts, pressures / 20)
        return Shifts(self._balance(moved), jnp.where(self.free, pushed, 0))

    def _balance(self, shifts: Array) -> Array:
        """Undo rounding, so that the shifts sum to the gap and stay short of the range's edge."""
        shifts += self._spread(self.totals - shifts.sum(1), shifts * (1 - shifts / self.room))
        return jnp.minimum(shifts, self.room * (1 - 2 * jnp.finfo(shifts.dtype).eps))

    def _spread(self, amounts: Array, weights: Array) -> Array:
        """Share each amount among the constraint's free items."""
        weights = jnp.where(self.free, weights, 0)
        return weights * jnp.where(self.active, amounts / weights.sum(1), 0)[:, None]

    def _barrier(self, slacks: Array) -> Array:
        return (BARRIER * slacks / jnp.maximum(self.free.sum(1), 1))[:, None]

    def _derivatives(self, shifts: Array) -> tuple[Array, Array]:
        """In every exponential family, the slope of kl(p, q) in q is (q - p) / variance(q)."""

        def slope(shifts: Array) -> Array:
            return shifts / self.family.variance(self.theta, self.sign * shifts)

        slopes, bends = jax.jvp(slope, (shifts,), (jnp.ones_like(shifts),))
        return jnp.where(self.free, slopes, 0), bends

    def _dual_bound(self, rates: Array, prices: Array) -> Array:
        """Bound G_M from below by weak duality, which holds at any positive price."""
        prices = jnp.where(prices > 0, prices, jnp.nan)
        shifts, divergences = self.family.tilt(self.theta, rates / prices[:, None], self.sign)
        missing = self.totals - jnp.where(self.free, shifts, 0).sum(1)
        return jnp.where(self.free, rates * divergences, 0).sum(1) + prices * missing

    def _tangent_bound(self, rates: Array, model: Model) -> Array:
        """Bound G_M from below by its tangent plane, which is finite where the dual is not."""
        marginal = rates * model.slopes
        least = jnp.where(self.free, marginal, jnp.inf).min(1)
        gain = (marginal * model.shifts).sum(1) - least * self.totals
        return matmul(model.divergences, rates) - gain


class SearchedConfusions(NamedTuple):
    """Rising exponential means, whose G_M has a corner wherever two local optima cost the same.

    Each local optimum is a smooth constraint of its own, and is searched for anew at every step.
    """

    plain: Confusions  # with each arm's row repeated for each leader and each of its two optima
    slots: Array  # [arm, slot]: item numbers, the arm's free ones first
    free: Array  # [arm, slot]
    totals: Array  # [arm]

    @classmethod
    def of(cls, plain: Confusions, m: int) -> "SearchedConfusions":
        slots = jnp.argsort(~plain.free, axis=1)[:, :m]
        free, repeats = jnp.take_along_axis(plain.free, slots, 1), 2 * m
        rows = plain.free.repeat(repeats, 0) & free.repeat(2)[:, None]
        repeated = plain._replace(free=rows, totals=plain.totals.repeat(repeats))
        return cls(repeated, slots, free, plain.totals)

    def start(self, shifts: Array, slacks: Array) -> Shifts:
        return Shifts(shifts, jnp.zeros(()))

    def linearise(self, state: Shifts, rates: Array, slacks: Array) -> Model:
        theta, free = self.plain.theta, self.plain.free
        shifts = self._search(rates)
        slopes, _ = self.plain._derivatives(shifts)
        excess = shifts / theta
        # The search holds at e = 1 an item that would pass it but is not the leader.
        moves = free & (jnp.abs(1 - excess) > HELD)
        give = jnp.where(moves, theta**2 * (1 + excess) ** 3 / (rates * (1 - excess)), 0)
        # At a strict local optimum, a leader on the concave side gives more than all the others.
        strict = (give.min(1) >= 0) | (give.sum(1) < HELD * give.min(1))
        divergences = self.plain.divergences(shifts)
        prices, information = (rates * slopes).max(1), matmul(divergences, rates)
        drift = jnp.zeros_like(shifts)
        return Model(
            shifts, divergences, slopes, give * strict[:, None], drift, prices, information
        )

    def advance(self, state: Shifts, model: Model, change: Array, slacks: Array) -> Shifts:
        return state

    def _search(self, rates: Array) -> Array:
        theta = self.plain.theta
        weights = jnp.where(self.free, rates[self.slots], 1)
        rises = jax.vmap(cheapest_rises)(theta[self.slots], weights, self.free, self.totals)
        places = jax.nn.one_hot(self.slots, len(theta), dtype=theta.dtype)
        shifts = matmul(rises.reshape(len(places), -1, places.shape[1]), places)
        return jnp.where(self.plain.free, shifts.reshape(self.plain.free.shape), 0)
