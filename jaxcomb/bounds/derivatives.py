"""Derivatives of c(θ) and of its rates, from the optimality conditions and not through the solver.

c(θ) changes as the Lagrangian does with every variable held still. The variables themselves change
so as to keep the optimality conditions true, which takes one linear solve like a step of the
solver's. The two together give second derivatives of c(θ).
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcomb.backend.loops import masked
from jaxcomb.bounds.instance import Instance
from jaxcomb.bounds.newton import System, Variables
from jaxcomb.bounds.optimum import Optimum
from jaxcomb.families.base import Family
from jaxcomb.numerics.matrices import matmul

Parameters = tuple[Array, Family]  # θ and the family


class Moving(NamedTuple):
    """The parts of the solution that change with the parameters."""

    rates: Array  # [arm]
    item_rates: Array
    multipliers: Array  # [constraint]
    prices: Array  # [constraint]
    shifts: Array  # [constraint, item]


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def change_in_value(sign: int, parameters: Parameters, optimum: Optimum) -> Array:
    """Return 0, with the first and second derivatives of c(θ)."""
    return jnp.zeros_like(optimum.solution.lower)


@change_in_value.defjvp
def _envelope(sign: int, primals: Any, tangents: Any) -> tuple[Array, Array]:
    parameters, optimum = primals
    program = optimum.program(Instance._make([*parameters, sign]).frozen())
    free = optimum.by_item(program.confusions.free)
    held = parameters[0], optimum, moving(sign, *primals), free, sign
    slopes = jax.grad(_lagrangian)(parameters, *held)
    products = jax.tree.map(lambda slope, tangent: (slope * tangent).sum(), slopes, tangents[0])
    return change_in_value(sign, *primals), jax.tree.reduce(jnp.add, products)


def _lagrangian(
    parameters: Parameters, still: Array, optimum: Optimum, solution: Moving, free: Array, sign: int
) -> Array:
    """Return the terms of the Lagrangian that depend on the parameters.

    `still` is a copy of θ that is not differentiated, and `free` marks the means that can shift.
    """
    (theta, family), rivals, rates = parameters, optimum.rivals, solution.item_rates
    regret = sign * matmul(solution.rates, matmul(rivals.lacks - rivals.own, theta))
    prices = optimum.by_arm(solution.multipliers * solution.prices)
    needed = sign * matmul(prices, matmul(rivals.lacks, theta))

    inward = (still == family.low).astype(theta.dtype) - (still == family.high)
    inside = free & (inward == 0)
    shifts = jnp.where(inside, sign * solution.shifts - (theta - still), 0)  # λ stays put
    divergences = jnp.where(inside, family.divergence(theta, shifts), 0)
    # For a mean at an edge of the range, we give the slope from inside. That slope can be infinite,
    # and `share` is capped just below 1 so that a finite number stands in for it.
    owned = rivals.own.repeat(len(free) // len(rivals.own), 0) & free.any(1, keepdims=True)
    share = lax.stop_gradient(sign * inward * solution.prices[:, None] / rates)
    slopes = inward * jnp.log1p(-jnp.minimum(share, 1 - jnp.finfo(theta.dtype).eps))
    edges = jnp.where(owned & (inward != 0) & (rates > 0), slopes, 0) * theta
    return regret - needed - matmul(solution.multipliers, matmul(divergences + edges, rates))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def moving(sign: int, parameters: Parameters, optimum: Optimum) -> Moving:
    """Return the solution, with its first derivatives."""
    found = optimum.solution
    item_rates = matmul(found.rates, optimum.rivals.own.astype(found.rates.dtype))
    shifts = optimum.by_item(found.shifts)
    return Moving(found.rates, item_rates, found.multipliers, found.prices, shifts)


@moving.defjvp
def _follow(sign: int, primals: Any, tangents: Any) -> tuple[Moving, Moving]:
    parameters, optimum = primals
    instance, rivals = Instance._make([*parameters, sign]).frozen(), optimum.rivals
    program = optimum.program(instance)
    slots, family, theta = program.confusions.slots, instance.family, program.confusions.theta
    # With no constraint nothing moves, and the solver's point means nothing.
    idle = Variables(*(jnp.full_like(v, i % 2) for i, v in enumerate(optimum.point)))
    point = x, margins, y, slacks = masked(program.confusions.active.any(), optimum.point, idle)
    item_rates = matmul(program.own, x)
    model, z = program.search.linearise(optimum.shifts, item_rates, slacks), slots.take(item_rates)
    edge = (theta == family.low) | (theta == family.high)
    shifts = jnp.where(program.confusions.free & ~edge, model.shifts, 0)

    def with_shifts_held(theta: Array, family: Family) -> tuple[Array, Array, Array]:
        gaps = sign * matmul(rivals.lacks - rivals.own, theta)
        means, family = jnp.where(edge, 0.5, slots.take(theta)), slots.take(family)
        slopes = shifts / family.variance(means, sign * shifts)
        return gaps, family.divergence(means, sign * shifts), slopes

    # From here on, each new name holds the change in that quantity. We first find how each
    # constraint would change if z stood still, and then let the system settle.
    gaps, divergences, slopes = jax.jvp(with_shifts_held, instance[:2], tangents[0])[1]
    totals = gaps.repeat(len(y) // len(x))

    def inner(force: Array) -> tuple[Array, Array]:
        """Return the change in the prices and shifts, which must still sum to the gaps."""
        prices = (totals + (model.give * force).sum(0)) / model.total_give
        return prices, model.respond(-force) + model.give * (totals / model.total_give)

    information = (divergences * z).sum(0) + model.prices * totals
    x_alone = program.useful * -x / margins * gaps
    y_alone = program.confusions.active * -y / slacks * information
    drift = matmul(slots.spread(divergences + model.slopes * inner(z * slopes)[1]), y)
    z_change, worth, gained = System.at(program, point, model).settle(x_alone, y_alone, drift)
    rates, multipliers = x_alone + x / margins * worth, y_alone - y / slacks * gained
    prices, moved = inner(z * slopes + model.slopes * slots.take(z_change))
    changes = Moving(rates, z_change, multipliers, prices, optimum.by_item(moved))
    last = _no_further(parameters)
    return moving(sign, *primals), jax.tree.map(lambda change: change * last, changes)


@jax.custom_jvp
def _no_further(parameters: Parameters) -> Array:
    """Return 1, with a derivative of NaN: the derivatives of `_follow` itself would be wrong."""
    return jnp.ones((), parameters[0].dtype)


@_no_further.defjvp
def _spoilt(primals: Any, tangents: Any) -> tuple[Array, Array]:
    return _no_further(*primals), jnp.nan * jax.tree.reduce(
        jnp.add, jax.tree.map(jnp.sum, tangents)
    )
