"""ESCB (Algorithm 1): each arm has one index, from a confidence region over all its items."""

from functools import partial
from typing import ClassVar

import jax.numpy as jnp
from jax import Array, lax

from jaxcomb.arms.listing import Listing
from jaxcomb.numerics.checks import check_choice
from jaxcomb.numerics.ties import best_position
from jaxcomb.policies import pruning
from jaxcomb.policies.index import SURE_MARGIN, IndexPolicy, ItemStats, Scaled
from jaxcomb.problem import Problem
from jaxcomb.pytrees import field, pytree


def exploration_budget(kind: str, m: int, round: Array) -> Array:
    """Return f(n): ``log n``, or for "theorem" ``log n + 4m log log n`` floored at 0."""
    log = jnp.log(round)
    return log if kind == "log" else jnp.maximum(log + 4 * m * jnp.log(log), 0)


@pytree
class ESCB(IndexPolicy):
    """What the two indexes share. Neither is a sum over items, so both need the arms listed."""

    budget: str = field(default="log", static=True)
    monotone: ClassVar[bool] = True

    def __post_init__(self) -> None:
        check_choice("budget", self.budget, "log", "theorem")

    def check(self, problem: Problem) -> None:
        advice = "CUCB, KLCUCB, LLR and Thompson need only the oracle."
        if problem.arms.is_matroid or problem.arms.dag:
            advice += " AESCB approximates ESCB-2 on m-sets, partitions and acyclic paths."
        problem.arms.require_listing(self.label, advice)

    def _budget(self, problem: Problem, stats: ItemStats) -> Array:
        return exploration_budget(self.budget, problem.arms.m, stats.round)

    def _choose_seldom(self, problem: Problem, stats: ItemStats, key: Array) -> Array:
        """As `choose`, where compiling costs more than running."""
        return self.choose(problem, stats, key)

    def _cover(self, problem: Problem, unseen: Array, key: Array) -> Array:
        return problem.arms._best_listed(unseen, key)


@pytree
class ESCB1(ESCB):
    """ESCB with the KL index b_M: the largest ``M @ q`` with ``Σ_M pulls * kl(means, q) <= f(n)``.

    Args:
        budget: f(n) is ``"log"`` for log n, as in the paper's experiments, or ``"theorem"`` for
            log n + 4m log log n.
        method: ``"tuned"`` solves only the arms that dual bounds cannot rule out. ``"bisection"``
            solves every arm, as in Theorem 4. Both are exact.
    """

    method: str = field(default="tuned", static=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("method", self.method, "tuned", "bisection")

    @property
    def label(self) -> str:
        return "ESCB-1" if type(self) is ESCB1 else super().label

    def _evidence(self, problem: Problem, stats: ItemStats) -> pruning.Evidence:
        return pruning.Evidence(problem, stats.means, stats.pulls, self._budget(problem, stats))

    def _prunes(self, problem: Problem) -> bool:
        return self.method == "tuned" and problem.family.convex

    def choose(self, problem: Problem, stats: ItemStats, key: Array) -> Array:
        evidence, listing = self._evidence(problem, stats), problem.arms.listing
        if self._prunes(problem):
            return listing.mask(pruning.best_arm(evidence, key))
        return listing.mask(best_position(evidence.solve_all(), key))

    def leads(self, problem: Problem, arm: Array, worst: ItemStats, best: ItemStats) -> Array:
        position, hopeful = problem.arms.listing.position(arm), self._evidence(problem, best)
        level = self._evidence(problem, worst).solve(position) - SURE_MARGIN
        if self._prunes(problem):
            return pruning.beats_all(hopeful, position, level)
        return (pruning.without(hopeful.solve_all(), position) < level).all()


@pytree
class ESCB2(Scaled, ESCB):
    """ESCB with the index ``c_M = M @ means + scale * sqrt(f(n) / 2 * M @ (1 / pulls))``.

    Args:
        budget: f(n) is ``"log"`` for log n, as in the paper's experiments, or ``"theorem"`` for
            log n + 4m log log n.
        scale: The width of the rewards' range, if they do not lie in [0, 1].
    """

    def __post_init__(self) -> None:
        Scaled.__post_init__(self)
        ESCB.__post_init__(self)

    @property
    def label(self) -> str:
        return "ESCB-2" if type(self) is ESCB2 else super().label

    def _spreads(self, problem: Problem, stats: ItemStats) -> Array:
        return self._budget(problem, stats) / 2 * self._width**2 / stats.pulls

    def choose(self, problem: Problem, stats: ItemStats, key: Array) -> Array:
        vectors = problem.sign * stats.means, self._spreads(problem, stats)
        return problem.arms.listing.search(
            _index, vectors, key, partial(_best, problem.arms.listing)
        )

    def _choose_seldom(self, problem: Problem, stats: ItemStats, key: Array) -> Array:
        if type(self).choose is not ESCB2.choose:
            return self.choose(problem, stats, key)
        means, spreads = problem.sign * stats.means, self._spreads(problem, stats)
        return _best(problem.arms.listing, means, spreads, key)

    def leads(self, problem: Problem, arm: Array, worst: ItemStats, best: ItemStats) -> Array:
        # The means of shared items cancel between two arms, so rivals can take the worst ones too.
        listing, means = problem.arms.listing, problem.sign * worst.means
        own = _index(*(jnp.where(arm, x, 0).sum() for x in (means, self._spreads(problem, worst))))
        # The arm's own score here is at least `own`, so any lower one is a rival's.
        vectors = means, self._spreads(problem, best)
        return listing.count_below(_index, vectors, own - SURE_MARGIN) == listing.size - 1


def _best(listing: Listing, means: Array, spreads: Array, key: Array) -> Array:
    return listing.mask(listing.best(_index, (means, spreads), key))


def _index(mean: Array, spread: Array) -> Array:
    return lax.add(mean, lax.sqrt(spread))
