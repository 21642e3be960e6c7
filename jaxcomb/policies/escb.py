"""ESCB (Algorithm 1): each arm has one index, from a confidence region over all its items."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcomb.backend.switch import PRUNING
from jaxcomb.families.base import ArmStats
from jaxcomb.numerics.checks import one_of
from jaxcomb.policies import pruning
from jaxcomb.policies.index import SURE_MARGIN, IndexPolicy, ItemStats, Scaled
from jaxcomb.problem import Problem
from jaxcomb.pytrees import pytree


def exploration_budget(kind: str, m: int, round: Array) -> Array:
    """Return f(n): ``log n``, or for "theorem" ``log n + 4m log log n`` floored at 0."""
    log = jnp.log(round)
    return log if kind == "log" else jnp.maximum(log + 4 * m * jnp.log(log), 0)


@pytree
class ESCB(IndexPolicy):
    """What the two indexes share. Neither is a sum over items, so both need the arms listed."""

    budget: str = one_of("log", "theorem")

    def check(self, problem: Problem) -> None:
        advice = "CUCB, KLCUCB, LLR and Thompson need only the oracle."
        if problem.arms.is_matroid or problem.arms.dag_nodes:
            advice += " AESCB approximates ESCB-2 on m-sets, partitions and acyclic paths."
        problem.arms.require_listing(self.label, advice)

    def _budget(self, problem: Problem, stats: ItemStats) -> Array:
        return exploration_budget(self.budget, problem.arms.m, stats.round)

    def _cover(self, problem: Problem, unseen: Array, key: Array) -> Array:
        return problem.arms.listing.heaviest(unseen, key)


@pytree
class ESCB1(ESCB):
    """ESCB with the KL index b_M: the largest ``M @ q`` with ``Σ_M pulls * kl(means, q) <= f(n)``.

    Args:
        budget: f(n) is ``"log"`` for log n, as in the paper's experiments, or ``"theorem"`` for
            log n + 4m log log n.
        method: ``"bisection"`` solves every arm, as in Theorem 4. ``"tuned"`` lets the CPU skip the
            arms that cannot win. Both are exact.
    """

    method: str = one_of("tuned", "bisection")
    _label = "ESCB-1"
    monotone: ClassVar[bool] = True

    def choose(self, problem: Problem, stats: ItemStats, key: Array) -> Array:
        listing = problem.arms.listing
        if self._prunes(problem):
            return listing.mask(pruning.best_arm(self._evidence(problem, stats), key))
        return listing.best(self._indexes(problem, stats), key)

    def _indexes(self, problem: Problem, stats: ItemStats) -> Array:
        """Return every arm's b_M by Theorem 4: one bisection on λ for each arm, all at once."""
        budget = self._budget(problem, stats)

        def index(items: Array) -> Array:
            arm = ArmStats(stats.means[items], stats.pulls[items], budget, present=items >= 0)
            return problem.family.index(arm, problem.sign, "bisection")

        return jax.vmap(index)(jnp.asarray(problem.arms.listing.slots))

    def leads(self, problem: Problem, arm: Array, worst: ItemStats, best: ItemStats) -> Array:
        position = problem.arms.listing.position(arm)
        if self._prunes(problem):
            level = self._evidence(problem, worst).solve(position) - SURE_MARGIN
            return pruning.beats_all(self._evidence(problem, best), position, level)
        level = self._indexes(problem, worst)[position] - SURE_MARGIN
        return (pruning.without(self._indexes(problem, best), position) < level).all()

    def _prunes(self, problem: Problem) -> bool:
        return self.method == "tuned" and problem.family.convex and PRUNING.on

    def _evidence(self, problem: Problem, stats: ItemStats) -> pruning.Evidence:
        return pruning.Evidence(problem, stats.means, stats.pulls, self._budget(problem, stats))


@pytree
class ESCB2(Scaled, ESCB):
    """ESCB with the index ``c_M = M @ means + scale * sqrt(f(n) / 2 * M @ (1 / pulls))``.

    Args:
        budget: f(n) is ``"log"`` for log n, as in the paper's experiments, or ``"theorem"`` for
            log n + 4m log log n.
        scale: The width of the rewards' range, if they do not lie in [0, 1].
    """

    _label = "ESCB-2"
    monotone: ClassVar[bool] = True

    def _spreads(self, problem: Problem, stats: ItemStats) -> Array:
        return self._budget(problem, stats) / 2 * self._width**2 / stats.pulls

    def choose(self, problem: Problem, stats: ItemStats, key: Array) -> Array:
        vectors = problem.sign * stats.means, self._spreads(problem, stats)
        return problem.arms.listing.best_by(_index, vectors, key)

    def leads(self, problem: Problem, arm: Array, worst: ItemStats, best: ItemStats) -> Array:
        # The means of shared items cancel between two arms, so rivals can take the worst ones too.
        listing, means = problem.arms.listing, problem.sign * worst.means
        own = _index(*(jnp.where(arm, x, 0).sum() for x in (means, self._spreads(problem, worst))))
        # The arm's own score here is at least `own`, so any lower one is a rival's.
        vectors = means, self._spreads(problem, best)
        return listing.count_below(_index, vectors, own - SURE_MARGIN) == listing.size - 1


def _index(mean: Array, spread: Array) -> Array:
    return lax.add(mean, lax.sqrt(spread))
