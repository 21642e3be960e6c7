"""c(θ) on a decision diagram, from a small working set of arms.

The program is solved on the working set alone. Two searches of the diagram then look for arms that
the solution wrongs, and those join the set:

- An arm that would explore more cheaply. The multipliers give each item a worth, and such an arm is
  worth more than its gap. That is a heaviest path.
- An arm that the rates do not tell apart from the best. Its KL index, with the rates as pulls and a
  budget of 1, is above the best arm's mean.

When there is neither, the working set's bounds hold for all the arms.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxcomb.arms import ArmSet
from jaxcomb.arms.diagrams.search import best_index
from jaxcomb.arms.oracles.routes import Network, best_path, best_through
from jaxcomb.bounds.arm_gaps import runner_up
from jaxcomb.bounds.instance import Contest, Instance, Rivals
from jaxcomb.bounds.listed import conclude
from jaxcomb.bounds.optimum import Optimum, find_threats, optimise, positive_gaps
from jaxcomb.bounds.result import GravesLai
from jaxcomb.families.base import ArmStats
from jaxcomb.numerics.matrices import matmul
from jaxcomb.numerics.ties import largest

SPARE = 3  # for each item, the set holds the best arm with that item, and so many other arms
MAX_ROUNDS = 100
ROUGH_RTOL, ROUGH_STEPS = 0.02, 2000  # for the early rounds, which only look for arms
PROOF_STEPS = 5_000_000


class _Round(NamedTuple):
    masks: Array  # the working set on which `optimum` was found
    optimum: Optimum  # with bounds that hold for all the arms
    following: Array  # the next working set
    precise: Array  # the rough rounds are over, so solve to the full tolerance
    done: Array
    number: Array


def working_set_size(d: int) -> int:
    return (1 + SPARE) * d + 1


def solve_working_set(
    arms: ArmSet, instance: Instance, rtol: ArrayLike, ties: ArrayLike
) -> tuple[GravesLai, Contest, Array]:
    """Return c(θ) for one instance, and the working set, to whose rows the `rates` belong."""
    diagram, d = arms.diagram, arms.d
    assert diagram is not None
    moving, valid = instance.by_item()
    instance = moving.frozen()
    weights = jnp.where(valid, instance.weights, 0)
    best = best_path(weights, diagram, None)
    # Each item's best arm stays in the set, so that every item has a rate.
    kept = jnp.vstack([_or_best(best_through(weights, diagram), best), best])

    def solve(masks: Array, precise: Array) -> Optimum:
        tolerance = jnp.maximum(rtol / 3, jnp.where(precise, 0, ROUGH_RTOL))
        return optimise(masks, arms.fans.most, instance, valid, tolerance, ties)

    def improve(last: _Round) -> _Round:
        masks, precise = last.following, last.precise
        optimum = solve(masks, precise)
        allowed = jnp.where(precise, rtol / 8, ROUGH_RTOL)
        cheaper, gains, lower = _cheaper_arms(diagram, instance, optimum)
        steps = jnp.where(precise, PROOF_STEPS, ROUGH_STEPS)
        confused, misses, capped = _confused_arms(arms, instance, optimum, 1 - allowed, steps)
        found = jnp.vstack([cheaper, confused])
        wrongs = jnp.where(_equal(found, masks).any(1), 0, jnp.r_[gains - allowed, misses])
        proved = ~(wrongs[d:] > 0).any() & ~capped
        upper = jnp.where(proved, optimum.solution.upper / (1 - allowed), jnp.inf)
        rates = optimum.solution.rates / (1 - allowed)
        solution = optimum.solution._replace(lower=lower, upper=upper, rates=rates)
        settled = ~(wrongs > 0).any()
        following = _admit(masks, optimum, found, wrongs, len(kept))
        done = settled & precise | ~optimum.defined
        optimum = optimum._replace(solution=solution)
        return _Round(masks, optimum, following, precise | settled, done, last.number + 1)

    masks, no = jnp.vstack([kept, jnp.tile(best, (SPARE * d, 1))]), jnp.asarray(False)
    # If one arm can lie inside another, the best arm may tie with a part of itself. That part is no
    # item's best arm, so we add the runner-up to let the tie be seen.
    if not arms.is_antichain:
        masks = masks.at[-1].set(runner_up(arms, weights).second)
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(solve, masks, no))
    first = _Round(masks, blank, masks, no, no, jnp.int32(0))
    last = lax.while_loop(lambda r: ~r.done & (r.number < MAX_ROUNDS), improve, first)
    return conclude(last.optimum, moving, rtol), last.optimum.contest, last.masks


def _or_best(masks: Array, best: Array) -> Array:
    return jnp.where(masks.any(1, keepdims=True), masks, best)


def _against(masks: Array, optimum: Optimum, instance: Instance) -> Rivals:
    return Rivals.of(masks, optimum.contest.best, instance.weights).knowing(optimum.known)


def _cheaper_arms(
    diagram: Network, instance: Instance, optimum: Optimum
) -> tuple[Array, Array, Array]:
    """Return for each item the arm whose worth most exceeds its gap, and that excess as a share.

    Also return a lower bound for all the arms, from multipliers so scaled that none has an excess.
    """
    solution, (theta, family, sign) = optimum.solution, instance
    shifts = optimum.by_item(solution.shifts)
    divergences = jnp.where(shifts > 0, family.divergence(theta, sign * shifts), 0)
    worth = matmul(solution.multipliers, divergences)
    masks = _or_best(best_through(instance.weights + worth, diagram), optimum.contest.best)
    rivals = _against(masks, optimum, instance)
    excess = jnp.maximum(matmul(rivals.own.astype(worth.dtype), worth) - positive_gaps(rivals), 0)
    # Any arm that holds item i has an excess of at most excess[i]. Its gap is at least that of the
    # best arm with i, which is row i of the set. So their ratio bounds the share for all such arms.
    least_gaps = positive_gaps(optimum.rivals)[: len(theta)]
    shares = jnp.where(optimum.known, 0, excess / least_gaps)
    return masks, shares, solution.multipliers.sum() / (1 + largest(shares))


def _confused_arms(
    arms: ArmSet, instance: Instance, optimum: Optimum, budget: Array, steps: Array
) -> tuple[Array, Array, Array]:
    """Return for each item the arm with the best index, and the share by which that is too high.

    Also return whether a search was cut short, so that such an arm may have been missed.
    """
    (theta, family, sign), best, own = instance, optimum.contest.best, optimum.rivals.own
    unknown, rates = own.any(0), matmul(optimum.solution.rates, own.astype(theta.dtype))
    items = ArmStats(theta, jnp.where(unknown, jnp.maximum(rates, 1e-12), 1), budget, unknown)
    level, gaps = jnp.where(best, instance.weights, 0).sum(), positive_gaps(optimum.rivals)

    def holding(item: Array) -> tuple[Array, Array]:
        options = {"holding": np.arange(arms.d) == item, "least_bonus": gaps[item], "level": level}
        allowed = jnp.where(unknown[item] & optimum.defined, steps, -arms.fans.depth)
        found = best_index(arms.fans, family, items, sign, None, steps=allowed, **options)
        return jnp.where(found.any, found.arm, best), unknown[item] & (found.capped | found.failed)

    masks, capped = lax.map(holding, np.arange(arms.d))
    rivals = _against(masks, optimum, instance)
    bonuses = jax.vmap(lambda own: family.bonus(items._replace(present=own), sign))(rivals.own)
    misses = jnp.where(find_threats(rivals, instance)[0], bonuses / positive_gaps(rivals) - 1, 0)
    return masks, misses, capped.any() | jnp.isnan(misses).any()


def _equal(arms: Array, others: Array) -> Array:
    """Return ``[arm, other]``: whether the two masks are the same."""
    shared = matmul(arms.astype(float), others.T.astype(float))
    return (shared == others.sum(1)) & (shared == arms.sum(1)[:, None])


def _admit(masks: Array, optimum: Optimum, found: Array, wrongs: Array, kept: int) -> Array:
    """Put the most wronged arms in place of those that matter least to the solution."""
    solution, d = optimum.solution, masks.shape[1]
    use = solution.rates * optimum.rivals.gaps + solution.multipliers
    places = kept + jnp.argsort(use[kept:])[:d]
    repeated = jnp.tril(_equal(found, found) & (wrongs > 0), -1).any(1)
    wrongs = jnp.where(repeated, 0, wrongs)
    chosen = jnp.argsort(-wrongs)[:d]
    return masks.at[places].set(jnp.where(wrongs[chosen, None] > 0, found[chosen], masks[places]))
