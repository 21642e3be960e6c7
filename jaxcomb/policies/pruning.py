"""The fast path of ESCB-1: the arm with the best KL index, found by solving few arms.

Any multiplier λ bounds the index of every arm from above, at the cost of `d` terms and a matrix
product. A few such bounds usually rule out all arms but the empirical leader.
"""

from functools import partial, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcomb.backend.batching import where_needed
from jaxcomb.families.base import ArmStats, gaussian_log_multiplier, rough_variances
from jaxcomb.numerics.ties import best_position, tie_margin
from jaxcomb.problem import Problem

# The multipliers to try, as shares of the guessed range of the rivals' log λ. They only affect
# speed.
PLACES = (0.0, 0.2, 0.36, 0.56, 0.76)
AROUND = (-0.4, -0.12, -0.04, 0.04, 0.3)  # added to the guess of log λ, to bracket the best one


class Evidence(NamedTuple):
    """All that the indexes depend on."""

    problem: Problem
    means: Array
    pulls: Array
    budget: Array

    def arm(self, position: Array) -> ArmStats:
        slots = jnp.asarray(self.problem.arms.listing.slots)[position]
        return ArmStats(self.means[slots], self.pulls[slots], self.budget, slots >= 0)

    def solve(self, position: Array) -> Array:
        """Return one arm's index, negated for costs."""
        return self.problem.family.index(self.arm(position), self.problem.sign)

    def floor(self, position: Array) -> Array:
        """Bound one arm's index from below, without a search. It is close if the guess of λ is.

        Each multiplier moves the means. The divergence is convex, so a blend of two such moves is
        within the budget if the same blend of their costs is.
        """
        arm, family, sign = self.arm(position), self.problem.family, self.problem.sign
        places = family.guess(arm) + np.array(AROUND)
        shift, spent = jax.vmap(lambda at: family.spending(arm, at, sign))(places)
        within = spent <= arm.budget
        share = (arm.budget - spent[1:]) / (spent[:-1] - spent[1:])
        blend = jnp.where(within[:-1], shift[:-1], shift[1:] + share * (shift[:-1] - shift[1:]))
        return (
            arm.total(sign * arm.means)
            + jnp.where(within[1:] & jnp.isfinite(blend), blend, 0).max()
        )

    def bounds(self, multipliers: Array) -> Array:
        """Bound every arm's index from above, by the least that the multipliers give."""
        problem = self.problem
        items = ArmStats(self.means, self.pulls, self.budget)
        terms = problem.family.item_terms(items, multipliers[:, None], problem.sign)
        # A multiplier too small for one item must not spoil the arms that lack it.
        totals = map(problem.arms.listing.totals, jnp.minimum(terms, 1e30))
        each = (x * self.budget + total for x, total in zip(multipliers, totals, strict=True))
        least = reduce(jnp.minimum, each)
        # No cost is below 0, so the bounds stop there. Arms that may cost nothing then tie exactly.
        return least if problem.may_gain else jnp.minimum(least, 0)


def best_arm(evidence: Evidence, key: Array) -> Array:
    """Return the position of the best index, solving few arms.

    Bound the empirical leader from below, and the others from above. Most often that settles it.
    Otherwise `_race` solves the rivals one at a time, highest bound first.
    """
    problem = evidence.problem
    leader = best_position(problem.arms.listing.totals(problem.sign * evidence.means), None)
    floor = evidence.floor(leader)
    floor -= 2 * tie_margin(floor)
    bounds = _rivals_bounds(evidence, leader)
    arguments = evidence, bounds, leader, floor, key
    return where_needed(~(bounds < floor).all(), _race, leader, *arguments, group=16)


def beats_all(evidence: Evidence, position: Array, level: Array) -> Array:
    """Whether `level` is above the index of every arm but the one at `position`."""

    def race(evidence: Evidence, bounds: Array, position: Array, level: Array) -> Array:
        return _race(evidence, bounds, position, level, None, final=True) == position

    bounds = _rivals_bounds(evidence, position)
    clear = (bounds < level).all()
    return where_needed(~clear, race, clear, evidence, bounds, position, level, group=16)


def without(scores: Array, position: Array) -> Array:
    return jnp.where(jnp.arange(len(scores)) == position, -jnp.inf, scores)


def _rivals_bounds(evidence: Evidence, leader: Array) -> Array:
    """Bound the other arms, at multipliers that span a guess of their range.

    The guess takes a close rival's items to be moved as far as the leader's average item.
    """
    problem, budget, means = evidence.problem, evidence.budget, evidence.means
    arm = evidence.arm(leader)
    level = arm.total(arm.means) / problem.arms.m
    shift = problem.sign * jnp.maximum(problem.sign * (level - means), 0)
    # Gaussian items with these variances would spend as much at the same λ.
    variance = partial(problem.family.variance, means)
    variances = rough_variances(variance(shift) ** 2 / variance(shift * (2 / 3)), evidence.pulls)
    totals = problem.arms.listing.totals(variances)
    least = jnp.maximum(-without(-totals, leader).max(), variances.min())
    low, high = (gaussian_log_multiplier(x, budget) for x in (least, totals.max()))
    return without(evidence.bounds(jnp.exp(low + (high - low) * np.array(PLACES))), leader)


class _Race(NamedTuple):
    bounds: Array
    solved: Array
    next: Array  # the arm to solve, or the winner
    over: Array


def _race(
    evidence: Evidence,
    bounds: Array,
    leader: Array,
    floor: Array,
    key: Array | None,
    final: bool = False,
) -> Array:
    """Solve the arm with the top bound, and tighten every bound with its multiplier.

    Once the top arm is a solved one, no other can beat it. The leader enters at its `floor`.
    Unless that is `final`, it is solved if a rival ends above it.
    """
    problem, positions = evidence.problem, jnp.arange(len(bounds))

    def tighten(race: _Race) -> _Race:
        multiplier = problem.family.multiplier(evidence.arm(race.next), problem.sign)
        new, own = evidence.bounds(multiplier[None]), positions == race.next
        bounds = jnp.where(own & (race.next == leader), new, jnp.minimum(race.bounds, new))
        solved, top = race.solved | own, best_position(bounds, key)
        over = (top == leader) | (top < 0) | solved[top] & (final | solved[leader])
        return _Race(bounds, solved, jnp.where(solved[top] & ~over, leader, top), over)

    failed = leader < 0
    rival = jnp.where(failed, leader, jnp.argmax(bounds).astype(leader.dtype))
    bounds = jnp.where(positions == leader, floor, bounds)
    start = _Race(bounds, jnp.zeros(len(bounds), bool), rival, failed)
    return lax.while_loop(lambda race: ~race.over, tighten, start).next
