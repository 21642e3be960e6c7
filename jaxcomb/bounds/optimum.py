"""Theorem 1's program on some arms, and its solution with all that rounding may hide in it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxcomb.bounds import interior
from jaxcomb.bounds.confusions import Confusions, SearchedConfusions, Shifts
from jaxcomb.bounds.instance import Contest, Instance, Rivals, compare_listed
from jaxcomb.numerics.matrices import matmul


class Optimum(NamedTuple):
    """The solver's end. An arm may have several constraints, in consecutive rows."""

    rivals: Rivals
    contest: Contest
    known: Array  # the items of the best arms
    defined: Array  # the means are valid, and any tie is allowed
    point: interior.Variables  # the last, from which derivatives are taken
    shifts: Shifts
    solution: interior.Solution

    def by_arm(self, values: Array) -> Array:
        return values.reshape(len(self.rivals.gaps), -1).sum(1)


def optimise(
    masks: Array, m: int, instance: Instance, valid: Array, rtol: ArrayLike, ties: ArrayLike
) -> Optimum:
    """Solve the program whose arms are the rows of `masks`, of at most m items."""
    rivals, contest = compare_listed(masks, instance.weights)
    known = contest.best | (masks & rivals.tied[:, None]).any(0)
    rivals, contest = (
        rivals.knowing(known),
        contest._replace(tied=contest.tied & ~jnp.asarray(ties)),
    )
    defined = valid & ~contest.tied
    state = interior.solve(program_of(rivals, instance, m), rtol, defined)
    return Optimum(rivals, contest, known, defined, *state)


def program_of(rivals: Rivals, instance: Instance, m: int) -> interior.Program:
    theta, family, sign = instance
    gaps, threats = positive_gaps(rivals), find_threats(rivals, instance)[0]
    plain = Confusions(family, sign, theta, rivals.own & threats[:, None], gaps)
    plain = plain._replace(free=plain.free & (plain.room > 0))
    search: Confusions | SearchedConfusions = plain
    if not family.has_multiplier(sign):
        search = SearchedConfusions.of(plain, m)
        plain = search.plain
    return interior.Program(rivals.own.astype(theta.dtype), gaps, plain, search)


def positive_gaps(rivals: Rivals) -> Array:
    """A best arm's gap is never used, so 1 stands in for it."""
    return jnp.where(rivals.differs & ~rivals.tied, rivals.gaps, 1)


def find_threats(rivals: Rivals, instance: Instance) -> tuple[Array, Array]:
    """Return the arms that would overtake the best if their own means went to the range's edge.

    Also return whether some arm would, but by too little for this dtype to place its λ. Such an arm
    is left out, which only lowers the bound.
    """
    (theta, _, sign), edge, count = instance, instance.edge, rivals.own.sum(-1)
    if abs(edge) == jnp.inf:
        return count > 0, jnp.asarray(False)
    # This is not taken from the gaps, so that it is exactly 0 where the best arm's means are edges.
    needed = matmul(rivals.lacks, theta)
    spare = sign * (count * edge - needed)
    terms = jnp.abs(rivals.lacks)
    noise = jnp.maximum(terms.sum(-1) - 1, 0) * matmul(terms, theta) * jnp.finfo(theta.dtype).eps
    overtakes, clear = (count > 0) & (spare > noise), spare > 4 * rivals.rounding
    return overtakes & clear, (overtakes & ~clear).any()


def hidden_share(optimum: Optimum) -> Array:
    """Bound the share of c(θ) that rounding can hide, in the gaps and in the solver's sums.

    A gap enters twice: as an arm's cost, and as the shift that its constraint asks for, where a
    unit is worth the constraint's price out of an information of 1.
    """
    rivals, solution = optimum.rivals, optimum.solution
    gaps = positive_gaps(rivals)
    weight = optimum.by_arm(solution.multipliers * solution.prices)
    in_shifts = jnp.where(solution.lower > 0, matmul(weight, rivals.rounding) / solution.lower, 0)
    in_costs = (rivals.rounding / gaps).max()
    return in_costs + in_shifts + (32 + len(gaps) ** 0.5) * jnp.finfo(gaps.dtype).eps
