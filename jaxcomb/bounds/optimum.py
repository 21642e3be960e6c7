"""Theorem 1's program on some arms, and its solution with all that rounding may hide in it."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxcomb.backend.batching import run_by_run
from jaxcomb.bounds import interior
from jaxcomb.bounds.confusions import Confusions, SearchedConfusions, Shifts
from jaxcomb.bounds.instance import Contest, Instance, Rivals, compare_listed
from jaxcomb.bounds.newton import Program, Variables, by_arm
from jaxcomb.bounds.slots import Slots
from jaxcomb.families.base import Family
from jaxcomb.numerics.matrices import matmul


class Optimum(NamedTuple):
    """The arms that were compared, and where the solver ended."""

    slots: Slots
    rivals: Rivals
    contest: Contest
    known: Array  # the items of the best arms
    defined: Array  # the means are valid, and any tie is allowed
    point: Variables  # the last, from which derivatives are taken
    shifts: Shifts
    solution: interior.Solution

    def by_arm(self, values: Array) -> Array:
        return by_arm(values, len(self.rivals.gaps))

    def by_item(self, values: Array) -> Array:
        """Turn the solver's ``[slot, constraint]`` into ``[constraint, item]``."""
        return self.slots.repeat(values.shape[1] // len(self.rivals.gaps)).spread(values).T

    def program(self, instance: Instance) -> Program:
        return _program(self.slots, self.rivals, self.known, instance)


def optimise(
    masks: Array | np.ndarray,
    m: int,
    instance: Instance,
    valid: Array,
    rtol: ArrayLike,
    ties: ArrayLike,
) -> Optimum:
    """Solve the program whose arms are the rows of `masks`, of at most m items.

    A CPU solves the instances of a batch one after another, so that none waits for the slowest.
    """
    (theta, family, sign), slots = instance, Slots.of(masks, m)
    arguments = jnp.asarray(masks), slots, theta, family, valid, rtol, ties
    return Optimum(slots, *run_by_run(partial(_optimise, sign), *arguments))


@partial(jax.jit, static_argnums=0)  # so that batching does not trace the solver again
def _optimise(
    sign: int,
    masks: Array,
    slots: Slots,
    theta: Array,
    family: Family,
    valid: Array,
    rtol: Array,
    ties: Array,
) -> tuple[Rivals, Contest, Array, Array, Variables, Shifts, interior.Solution]:
    instance = Instance(theta, family, sign)
    rivals, contest = compare_listed(masks, instance.weights)
    known = contest.best | (matmul(rivals.tied.astype(theta.dtype), masks.astype(theta.dtype)) > 0)
    rivals, contest = rivals.knowing(known), contest._replace(tied=contest.tied & ~ties)
    defined = valid & ~contest.tied
    state = interior.solve(_program(slots, rivals, known, instance), rtol, defined)
    return rivals, contest, known, defined, *state


def _program(slots: Slots, rivals: Rivals, known: Array, instance: Instance) -> Program:
    gaps, threats = positive_gaps(rivals), find_threats(rivals, instance)[0]
    unknown = slots.held & ~slots.take(known)
    plain = Confusions.of(slots, instance, unknown & threats, gaps)
    search: Confusions | SearchedConfusions = plain
    if not instance.family.has_multiplier(instance.sign):
        search = SearchedConfusions.of(plain)
        plain = search.plain
    return Program(rivals.own.T.astype(gaps.dtype), unknown.any(0), gaps, plain, search)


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
    # `spare` is how far the arm would then be ahead. We do not work it out from the gaps, so that
    # it is exactly 0 when the means that the arm lacks are at the edge too.
    needed = matmul(rivals.lacks, theta)
    spare = sign * (count * edge - needed)
    terms = jnp.abs(rivals.lacks)
    noise = jnp.maximum(terms.sum(-1) - 1, 0) * matmul(terms, theta) * jnp.finfo(theta.dtype).eps
    overtakes, clear = (count > 0) & (spare > noise), spare > 4 * rivals.rounding
    return overtakes & clear, (overtakes & ~clear).any()


def hidden_share(optimum: Optimum) -> Array:
    """Bound the share of c(θ) that rounding can hide, in the gaps and in the solver's sums.

    An error in a gap matters in two ways. It changes the cost of playing that arm. It also changes
    how far the arm's means must shift, and so the information in its constraint, by the
    constraint's price for each unit.
    """
    rivals, solution = optimum.rivals, optimum.solution
    gaps = positive_gaps(rivals)
    weight = optimum.by_arm(solution.multipliers * solution.prices)
    in_shifts = jnp.where(solution.lower > 0, matmul(weight, rivals.rounding) / solution.lower, 0)
    in_costs = (rivals.rounding / gaps).max()
    return in_costs + in_shifts + (32 + len(gaps) ** 0.5) * jnp.finfo(gaps.dtype).eps
