"""Finding the arm with the best KL index: by solving every arm, or only those that could win."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcomb.backend.batching import where_needed
from jaxcomb.families import kl_index
from jaxcomb.numerics.ties import best_position, tie_margin
from jaxcomb.problem import Problem

# Where the multipliers lie in the rivals' range. They only affect speed.
PLACES = (0.0, 0.2, 0.36, 0.56, 0.76)


class Evidence(NamedTuple):
    """All that the indexes depend on."""

    problem: Problem
    means: Array
    pulls: Array
    budget: Array

    def arm(self, position: Array) -> kl_index.Arm:
        slots = jnp.asarray(self.problem.arms.listing.slots)[position]
        means, pulls = self.means[slots], self.pulls[slots]
        return kl_index.Arm(self.problem.family, means, pulls, self.budget, slots >= 0)

    def solve(self, position: Array, method: str = "newton") -> Array:
        """Return one arm's index, negated for costs."""
        family, means, pulls, budget, present = self.arm(position)
        return family.index(means, pulls, budget, self.problem.sign, present, method)

    def solve_all(self) -> Array:
        """Return every arm's index, as in Theorem 4."""
        positions = jnp.arange(self.problem.arms.listing.size)
        return jax.vmap(lambda position: self.solve(position, "bisection"))(positions)

    def bounds(self, multipliers: Array) -> Array:
        """Bound every arm's index from above, by the least that the multipliers give.

        Each multiplier costs `d` terms and a matrix product.
        """
        problem = self.problem
        items = kl_index.Arm(problem.family, self.means, self.pulls, self.budget)
        terms = kl_index.item_terms(items, multipliers[:, None], problem.sign)
        # A multiplier too small for one item must not spoil the arms that lack it.
        totals = map(problem.arms.listing.totals, jnp.minimum(terms, 1e30))
        each = (x * self.budget + total for x, total in zip(multipliers, totals, strict=True))
        least = functools.reduce(jnp.minimum, each)
        # Arms that may cost nothing are tied, whatever a small λ leaves over.
        return jnp.minimum(least, 0) if problem.costs and problem.family.low >= 0 else least


def best_arm(evidence: Evidence, key: Array) -> Array:
    """Return the position of the best index, solving few arms.

    Bound the empirical leader from below, and the others from above. Most often that settles it.
    If not, the arms race.
    """
    problem = evidence.problem
    leader = best_position(problem.arms.listing.totals(problem.sign * evidence.means), None)
    floor = kl_index.primal_value(evidence.arm(leader), problem.sign)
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
    level = jnp.where(arm.present, arm.means, 0).sum() / problem.arms.m
    shift = problem.sign * jnp.maximum(problem.sign * (level - means), 0)
    variances = kl_index.rough_variances(problem.family, means, evidence.pulls, shift)
    totals = problem.arms.listing.totals(variances)
    least = jnp.maximum(-without(-totals, leader).max(), variances.min())
    low, high = (kl_index.rough_log_multiplier(x, budget) for x in (least, totals.max()))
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
