"""The inner problem of Theorem 1: the cheapest parameters λ under which a rival arm is best.

We call such a λ a confusion of arm M. It shifts the means of M \\ M* by Δ_M in all, so that M draws
level with the best arm M*. If items are seen at rates z, a policy gathers the information
``z @ kl(θ, λ)`` against it. G_M(z) is the least of that over all the confusions of M, and Theorem 1
has one constraint G_M(z) ≥ 1 for each arm.

Shifts are magnitudes: means rise for rewards, and fall for costs. Arrays are ``[slot, constraint]``
unless they are marked otherwise, where a slot is one of the arm's items (see `slots.py`).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcomb.bounds.instance import Instance
from jaxcomb.bounds.slots import Slots
from jaxcomb.families.base import Family
from jaxcomb.families.exponential import cheapest_rises
from jaxcomb.numerics.matrices import matmul

BARRIER = 0.1  # the share of a constraint's slack that keeps its shifts off 0
REACH = 0.9  # how far towards its bound a shift goes in one step
HELD = 1e-3  # a margin round the points where an exponential constraint's curvature has a pole


class Shifts(NamedTuple):
    """The shifts, and the multipliers that keep them positive."""

    values: Array
    pressures: Array


class Model(NamedTuple):
    """How the constraints behave near some rates z.

    Think of a constraint's shifts as springs of a fixed total length. Seeing an item more often
    makes its shift dearer, which is a force that shortens that spring and lengthens the others.
    """

    shifts: Array
    divergences: Array  # kl(θ, λ), which is the gradient of G_M
    slopes: Array  # their derivatives in the shifts
    give: Array  # how far a shift yields to a unit of force
    drift: Array  # Newton's step on the shifts, if z stays
    prices: Array  # [constraint]: the information in one more unit of Δ_M
    told: Array  # [constraint]: the information against these shifts, never below G_M(z)
    information: Array  # [constraint]: never above G_M(z)

    @property
    def total_give(self) -> Array:
        total = self.give.sum(0)
        return jnp.where(total == 0, 1, total)

    def respond(self, force: Array) -> Array:
        """Return the change of the shifts under a force, given that their sum is fixed."""
        change = self.give * force
        # One give can dwarf the rest, and then the first pass leaves that item only rounding error.
        for _ in range(2):
            change -= self.give * (change.sum(0) / self.total_give)
        return change

    def curvature(self) -> tuple[Array, Array]:
        """Return the Hessian of each -G_M, times its total give, as a diagonal and a vector v.

        The entry for two different slots i and j is ``-v[i] * v[j]``.
        """
        lean = self.give * self.slopes
        # Summing the other items' give avoids a subtraction that would cancel.
        others = matmul(1 - np.eye(len(lean), dtype=lean.dtype), self.give)
        return lean * self.slopes * others, lean


class Confusions(NamedTuple):
    """One constraint for each arm, where the divergence is convex.

    The shifts are not solved for. They take one Newton step with each step of the rates. A barrier
    keeps them positive, and also smooths the corners that G_M has where means are 0.
    """

    slots: Slots
    family: Family
    sign: int
    theta: Array
    free: Array  # the items whose means can shift
    totals: Array  # [constraint]: Δ_M

    @classmethod
    def of(cls, slots: Slots, instance: Instance, unknown: Array, gaps: Array) -> "Confusions":
        """Let the means shift in the `unknown` slots, unless they are at the range's edge."""
        theta, family = slots.take((instance.theta, instance.family))
        return cls(slots, family, instance.sign, theta, unknown & (theta != instance.edge), gaps)

    @property
    def active(self) -> Array:
        return self.free.any(0)

    @property
    def room(self) -> Array:
        return self.family.high - self.theta if self.sign > 0 else self.theta - self.family.low

    def divergences(self, shifts: Array) -> Array:
        return jnp.where(self.free, self.family.divergence(self.theta, self.sign * shifts), 0)

    def rough_divergences(self, shifts: Array) -> Array:
        """Estimate them without logarithms, as if the variance stayed at its halfway value."""
        variances = self.family.variance(self.theta, self.sign * shifts / 2)
        return jnp.where(self.free, shifts * shifts / (2 * variances), 0)

    def fall_short(self, shifts: Array) -> Array:
        """Mark each λ that does not let its arm draw level, and so can give no lower bound."""
        rounding = (self.free.sum(0) + 1) * jnp.finfo(shifts.dtype).eps
        return self.active & ~(shifts.sum(0) >= self.totals * (1 - rounding))

    def first_shifts(self) -> Array:
        """Shift the means by about their variances, as is best for small gaps at equal rates."""
        safe = self._share(self.totals, jnp.where(self.room < jnp.inf, self.room, 1))
        step = self._share(self.totals, self.family.variance(self.theta, self.sign * safe)) - safe
        strain = jnp.where(self.free, step / (self.room - safe), 0).max(0)
        return self._balance(safe + step / jnp.maximum(2 * strain, 1))

    def start(self, shifts: Array, slacks: Array) -> Shifts:
        return Shifts(shifts, jnp.where(self.free, self._barrier(slacks) / shifts, 0))

    def linearise(self, state: Shifts, item_rates: Array, slacks: Array) -> Model:
        (shifts, pressures), rates = state, self.slots.take(item_rates)
        slopes, bends = self._derivatives(shifts)
        give = jnp.where(self.free, 1 / (rates * bends + pressures / shifts), 0)
        marginal = jnp.where(self.free, rates * slopes - self._barrier(slacks) / shifts, 0)
        divergences = self.divergences(shifts)
        told = (divergences * rates).sum(0)
        model = Model(shifts, divergences, slopes, give, shifts, told, told, told)
        prices = (give * marginal).sum(0) / model.total_give
        information = jnp.fmax(self._dual_bound(rates, prices), self._tangent_bound(rates, model))
        drift = model.respond(prices - marginal)
        return model._replace(drift=drift, prices=prices, information=information)

    def advance(self, state: Shifts, model: Model, change: Array, slacks: Array) -> Shifts:
        """Follow a change in the items' rates. Each constraint takes the longest step it can."""
        shifts, pressures = state
        step = model.drift + model.respond(-model.slopes * self.slots.take(change))
        strain = jnp.where(self.free, jnp.maximum(-step / shifts, step / (self.room - shifts)), 0)
        moved = shifts + step / jnp.maximum(strain.max(0) / REACH, 1)
        pushed = jnp.maximum((self._barrier(slacks) - pressures * step) / shifts, pressures / 20)
        return Shifts(self._balance(moved), jnp.where(self.free, pushed, 0))

    def _balance(self, shifts: Array) -> Array:
        """Undo rounding, so that the shifts sum to the gap and stay short of the range's edge."""
        shifts += self._share(self.totals - shifts.sum(0), shifts * (1 - shifts / self.room))
        return jnp.minimum(shifts, self.room * (1 - 2 * jnp.finfo(shifts.dtype).eps))

    def _share(self, amounts: Array, weights: Array) -> Array:
        """Share each amount among the constraint's free items."""
        weights = jnp.where(self.free, weights, 0)
        return weights * jnp.where(self.active, amounts / weights.sum(0), 0)

    def _barrier(self, slacks: Array) -> Array:
        return BARRIER * slacks / jnp.maximum(self.free.sum(0), 1)

    def _derivatives(self, shifts: Array) -> tuple[Array, Array]:
        """In every exponential family, the slope of kl(p, q) in q is (q - p) / variance(q)."""

        def slope(shifts: Array) -> Array:
            return shifts / self.family.variance(self.theta, self.sign * shifts)

        slopes, bends = jax.jvp(slope, (shifts,), (jnp.ones_like(shifts),))
        return jnp.where(self.free, slopes, 0), bends

    def _dual_bound(self, rates: Array, prices: Array) -> Array:
        """Bound G_M from below by weak duality, which holds at any positive price."""
        prices = jnp.where(prices > 0, prices, jnp.nan)
        shifts, divergences = self.family.tilt(self.theta, rates / prices, self.sign)
        missing = self.totals - jnp.where(self.free, shifts, 0).sum(0)
        return jnp.where(self.free, rates * divergences, 0).sum(0) + prices * missing

    def _tangent_bound(self, rates: Array, model: Model) -> Array:
        """Bound G_M from below by its tangent plane, which is finite where the dual is not."""
        marginal = rates * model.slopes
        least = jnp.where(self.free, marginal, jnp.inf).min(0)
        gain = (marginal * model.shifts).sum(0) - least * self.totals
        return model.told - gain


class SearchedConfusions(NamedTuple):
    """Rising exponential means, whose G_M has a corner wherever two local optima cost the same.

    Each local optimum is a smooth constraint of its own, and is searched for anew at every step.
    An arm has two for each item that can lead the rise: see `families/exponential.py`.
    """

    arms: Confusions  # one column for each arm
    plain: Confusions  # one column for each local optimum

    @classmethod
    def of(cls, arms: Confusions) -> "SearchedConfusions":
        repeats = 2 * len(arms.free)
        theta, free, totals = (x.repeat(repeats, -1) for x in (arms.theta, arms.free, arms.totals))
        free &= arms.free.T.repeat(2)  # the leader itself must be free
        plain = Confusions(arms.slots.repeat(repeats), arms.family, arms.sign, theta, free, totals)
        return cls(arms, plain)

    def start(self, shifts: Array, slacks: Array) -> Shifts:
        return Shifts(shifts, jnp.zeros(()))

    def linearise(self, state: Shifts, item_rates: Array, slacks: Array) -> Model:
        theta, free, rates = self.plain.theta, self.plain.free, self.plain.slots.take(item_rates)
        shifts = self._search(item_rates)
        slopes, _ = self.plain._derivatives(shifts)
        excess = shifts / theta
        # An item that is not the leader cannot rise past twice its mean. The search holds it there.
        moves = free & (jnp.abs(1 - excess) > HELD)
        give = jnp.where(moves, theta**2 * (1 + excess) ** 3 / (rates * (1 - excess)), 0)
        # At a strict local optimum, a leader on the concave side gives more than all the others.
        strict = (give.min(0) >= 0) | (give.sum(0) < HELD * give.min(0))
        divergences = self.plain.divergences(shifts)
        prices, told = (rates * slopes).max(0), (divergences * rates).sum(0)
        drift = jnp.zeros_like(shifts)
        return Model(shifts, divergences, slopes, give * strict, drift, prices, told, told)

    def advance(self, state: Shifts, model: Model, change: Array, slacks: Array) -> Shifts:
        return state

    def _search(self, item_rates: Array) -> Array:
        arms = self.arms
        weights = jnp.where(arms.free, arms.slots.take(item_rates), 1)
        rises = jax.vmap(cheapest_rises, -1)(arms.theta, weights, arms.free, arms.totals)
        return jnp.where(self.plain.free, rises.reshape(-1, len(weights)).T, 0)
