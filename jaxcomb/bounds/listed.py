"""c(θ) on listed arms: Theorem 1's program, its allowance for rounding, and its gradient."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxcomb.bounds import interior
from jaxcomb.bounds.confusions import Confusions, SearchedConfusions
from jaxcomb.bounds.instance import Contest, Instance, Rivals, compare_listed, or_nan
from jaxcomb.bounds.result import GravesLai
from jaxcomb.families.base import Family
from jaxcomb.numerics.matrices import matmul


class Optimum(NamedTuple):
    """What the gradient needs. An arm may have several constraints, in consecutive rows."""

    rivals: Rivals
    free: Array
    solution: interior.Solution

    def by_arm(self, values: Array) -> Array:
        return values.reshape(len(self.rivals.gaps), -1).sum(1)


def solve_listed(
    masks: Array, m: int, instance: Instance, rtol: ArrayLike
) -> tuple[GravesLai, Contest]:
    """Return c(θ) for one instance, whose arms are the rows of `masks`, of at most m items."""
    instance, valid = instance.by_item()
    parameters = instance.theta, instance.family
    theta, family, sign = instance = instance.frozen()
    rivals, contest = compare_listed(masks, instance.weights)
    defined = valid & ~contest.tied
    threats, doubtful = find_threats(rivals, instance)

    gaps = jnp.where(rivals.differs, rivals.gaps, 1)
    plain = Confusions(family, sign, theta, rivals.own & threats[:, None], gaps)
    plain = plain._replace(free=plain.free & (plain.room > 0))
    search: Confusions | SearchedConfusions = plain
    if not family.has_multiplier(sign):
        search = SearchedConfusions.of(plain, m)
        plain = search.plain
    program = interior.Program(rivals.own.astype(theta.dtype), gaps, plain, search)
    solution = interior.solve(program, rtol, defined)

    optimum = Optimum(rivals, plain.free, solution)
    trust = jnp.maximum(1 - _rounding(optimum, gaps), 0)
    lower, upper = solution.lower * trust, jnp.where(doubtful, jnp.inf, solution.upper / trust)
    middle = jnp.where(solution.upper < jnp.inf, (solution.lower + solution.upper) / 2, jnp.nan)
    value = _with_gradient(sign, middle, parameters, optimum)
    mark = or_nan(defined)
    rates = solution.rates * mark
    converged = defined & solution.within(rtol) & (lower <= upper) & (upper < jnp.inf)
    # Rounding alone can close the bracket, which shows nothing below the resolution of the dtype.
    converged &= rtol >= jnp.finfo(value.dtype).eps
    bound = GravesLai(
        value * mark, lower * mark, upper * mark, rates, converged, matmul(rates, program.own)
    )
    return bound, contest


def find_threats(rivals: Rivals, instance: Instance) -> tuple[Array, Array]:
    """Return the arms that would overtake the best if their own means went to the range's edge.

    Also return whether some arm would, but by too little for this dtype to place its λ. Such an arm
    is left out, which only lowers the bound.
    """
    (theta, _, sign), edge, count = instance, instance.edge, rivals.own.sum(-1)
    if abs(edge) == jnp.inf:
        return count > 0, jnp.asarray(False)
    # This is not taken from the gaps, so that it is exactly 0 where the best arm's means are edges.
    needed = matmul(rivals.lacks.astype(theta.dtype), theta)
    spare = sign * (count * edge - needed)
    noise = jnp.maximum(rivals.lacks.sum(-1) - 1, 0) * needed * jnp.finfo(theta.dtype).eps
    overtakes, clear = (count > 0) & (spare > noise), spare > 4 * rivals.rounding
    return overtakes & clear, (overtakes & ~clear).any()


def _rounding(optimum: Optimum, gaps: Array) -> Array:
    """Bound the share of c(θ) that rounding can hide, in the gaps and in the solver's sums.

    A gap enters twice: as an arm's cost, and as the shift that its constraint asks for, where a
    unit is worth the constraint's price out of an information of 1.
    """
    rivals, solution = optimum.rivals, optimum.solution
    weight = optimum.by_arm(solution.multipliers * solution.prices)
    in_shifts = jnp.where(solution.lower > 0, matmul(weight, rivals.rounding) / solution.lower, 0)
    in_costs = (rivals.rounding / gaps).max()
    return in_costs + in_shifts + (32 + len(gaps) ** 0.5) * jnp.finfo(gaps.dtype).eps


Parameters = tuple[Array, Family]


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _with_gradient(sign: int, value: Array, parameters: Parameters, optimum: Optimum) -> Array:
    return value


@_with_gradient.defjvp
def _envelope(sign: int, primals: Any, tangents: Any) -> tuple[Array, Array]:
    """At the optimum, c(θ) changes as the Lagrangian does with every variable held still."""
    _, parameters, optimum = primals
    slopes = jax.grad(_lagrangian)(_first_order_only(parameters), optimum, sign)
    products = jax.tree.map(lambda slope, tangent: (slope * tangent).sum(), slopes, tangents[1])
    return _with_gradient(sign, *primals), jax.tree.reduce(jnp.add, products)


@jax.custom_jvp
def _first_order_only(parameters: Parameters) -> Parameters:
    return parameters


@_first_order_only.defjvp
def _refuse(primals: Any, tangents: Any) -> Any:
    raise NotImplementedError("graves_lai has first derivatives only, except on matroids")


def _lagrangian(parameters: Parameters, optimum: Optimum, sign: int) -> Array:
    """Return the terms of the Lagrangian that depend on θ or the family."""
    (theta, family), (rivals, free, solution) = parameters, optimum
    own, lacks = rivals.own.astype(theta.dtype), rivals.lacks.astype(theta.dtype)
    still, rates = lax.stop_gradient(theta), matmul(solution.rates, own)
    regret = sign * matmul(solution.rates, matmul(lacks - own, theta))
    prices = optimum.by_arm(solution.multipliers * solution.prices)
    needed = sign * matmul(prices, matmul(lacks, theta))

    inward = (still == family.low).astype(theta.dtype) - (still == family.high)
    inside = free & (inward == 0)
    shifts = jnp.where(inside, sign * solution.shifts - (theta - still), 0)  # λ stays put
    divergences = jnp.where(inside, family.divergence(theta, shifts), 0)
    # At an edge of the range, take the limit from inside. Where that is infinite, cut it short.
    owned = rivals.own.repeat(len(free) // len(own), 0) & free.any(1, keepdims=True) & (inward != 0)
    share = jnp.minimum(
        sign * inward * solution.prices[:, None] / rates, 1 - jnp.finfo(own.dtype).eps
    )
    edges = jnp.where(owned & (rates > 0), inward * jnp.log1p(-share), 0) * theta
    return regret - needed - matmul(solution.multipliers, matmul(divergences + edges, rates))
