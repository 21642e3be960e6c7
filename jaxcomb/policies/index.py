"""What index policies share: counts, the opening rounds, ties and costs."""

import abc
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxcomb.backend.batching import any_run
from jaxcomb.numerics.checks import check_range
from jaxcomb.numerics.summation import Total
from jaxcomb.policies.base import Policy
from jaxcomb.problem import Problem
from jaxcomb.pytrees import field, pytree

SURE_MARGIN = 1e-9  # a lead is sure only if it is far above float64's rounding


class ItemStats(NamedTuple):
    """What an index is made from, as floats. An item that was never seen has mean 0 and 1 pull."""

    means: Array  # θ̂
    pulls: Array  # t
    round: Array  # n, the round being played, from 1


class Counts(NamedTuple):
    """The state of an index policy."""

    pulls: Array
    rewards: Total
    round: Array  # the round being played
    opening: Array  # some arm may still hold an unseen item

    @classmethod
    def zeros(cls, d: int) -> "Counts":
        return cls(jnp.zeros(d, int), Total.zeros(d), jnp.ones((), int), jnp.asarray(True))

    def add(self, arm: Array, rewards: Array, rounds: ArrayLike = 1) -> "Counts":
        """Record `rounds` plays of an arm, with their total rewards."""
        pulls = self.pulls + jnp.where(arm, rounds, 0)
        return Counts(pulls, self.rewards.add(rewards), self.round + rounds, self.opening)

    @property
    def stats(self) -> ItemStats:
        pulls = jnp.maximum(self.pulls, 1).astype(float)
        return ItemStats(self.rewards.value / pulls, pulls, self.round.astype(float))

    def extremes(self, arm: Array, rounds: Array, sign: int) -> tuple[ItemStats, ItemStats]:
        """Bound the statistics over the next `rounds` plays of `arm`, for rewards in [0, 1].

        A monotone index is never below its value at the first, nor above that at the second.
        """
        now = self.stats
        more = jnp.where(arm, rounds - 1, 0)
        pulls = now.pulls + more
        worst, best = (self.rewards.value / pulls, (self.rewards.value + more) / pulls)[::sign]
        return ItemStats(worst, pulls, now.round), ItemStats(
            best, now.pulls, now.round + rounds - 1
        )


class IndexPolicy(Policy):
    """Play arms that cover the most unseen items until none is left, and from then on `choose`."""

    monotone: ClassVar[bool] = False
    """The index rises with an item's mean and the round and falls with its pulls, and `leads` is
    defined. Such a policy can be fast-forwarded."""

    @abc.abstractmethod
    def choose(self, problem: Problem, stats: ItemStats, key: Array) -> Array:
        """Return the mask of the arm with the best index."""

    def init(self, problem: Problem, key: Array) -> Counts:
        self.check(problem)
        return Counts.zeros(problem.arms.d)

    def select(self, problem: Problem, state: Counts, key: Array) -> tuple[Array, Counts]:
        return self._open(problem, state, self.choose(problem, state.stats, key), key)

    def update(self, problem: Problem, state: Counts, arm: Array, feedback: Array) -> Counts:
        return state.add(arm, feedback)

    def _open(
        self, problem: Problem, state: Counts, arm: Array, key: Array
    ) -> tuple[Array, Counts]:
        """Replace `arm` while some arm holds an unseen item."""

        def explore() -> tuple[Array, Array]:
            unseen = state.pulls == 0
            cover = self._cover(problem, unseen.astype(float), key)
            useful = state.opening & (cover & unseen).any()
            return jnp.where(useful, cover, arm), useful

        arm, opening = lax.cond(any_run(state.opening), explore, lambda: (arm, state.opening))
        return arm, state._replace(opening=opening)

    def _cover(self, problem: Problem, unseen: Array, key: Array) -> Array:
        arms = problem.arms
        if arms.is_small or problem._needs_listing:
            return arms._best_listed(unseen, key)
        # With cycles, the most unseen items is a longest path. Take the fewest seen ones, and leave
        # the rest to the index, for which an unseen item costs nothing.
        return arms.argmax(unseen - 1 if arms.costs_only else unseen, key)

    # Fast-forwarding

    def leads(self, problem: Problem, arm: Array, worst: ItemStats, best: ItemStats) -> Array:
        """Whether `arm` has the one best index wherever the statistics lie between two extremes."""
        raise NotImplementedError

    def _sure_rounds(self, problem: Problem, state: Counts, arm: Array, rounds: Array) -> Array:
        """Return `rounds` if that many are sure to play `arm` whatever their rewards, or else 0."""
        extremes = state.extremes(arm, rounds, problem.sign)
        # An unseen item's statistics are stand-ins, which the extremes do not bound.
        seen = ~state.opening & (~arm | (state.pulls > 0)).all()
        return jnp.where(seen & self.leads(problem, arm, *extremes), rounds, 0)

    def _absorb(self, state: Counts, arm: Array, rewards: Array, rounds: Array) -> Counts:
        return state.add(arm, rewards, rounds)


class ItemIndexPolicy(IndexPolicy):
    """An index that is a sum over items of a mean and a bonus, so that the oracle maximises it."""

    @abc.abstractmethod
    def bonus(self, problem: Problem, stats: ItemStats) -> Array:
        """Return how much better than its empirical mean each item may be."""

    def choose(self, problem: Problem, stats: ItemStats, key: Array) -> Array:
        return problem.best_arm(stats.means, self.bonus(problem, stats), key)

    def leads(self, problem: Problem, arm: Array, worst: ItemStats, best: ItemStats) -> Array:
        low, high = (problem.weights(s.means, self.bonus(problem, s)) for s in (worst, best))
        return wins_alone(problem, arm, low, high)


def wins_alone(problem: Problem, arm: Array, low: Array, high: Array) -> Array:
    """Whether `arm` is the one best arm for all weights between `low` and `high`.

    Items that a rival shares with it cancel, so one call of the oracle tests every rival.
    """
    signed = jnp.where(arm, low - SURE_MARGIN, high + SURE_MARGIN)
    return (problem.best_arm(problem.sign * signed) == arm).all()


@pytree
class Scaled(Policy):
    """A policy whose bonus assumes rewards in [0, 1], unless it is given their `scale`."""

    scale: ArrayLike | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        if self.scale is not None:
            check_range("scale", self.scale, 0, strict=True)

    def check(self, problem: Problem) -> None:
        super().check(problem)
        if self.scale is None and not problem.family.bounded:
            raise ValueError(
                f"{self.label} assumes rewards in [0, 1]. Give it scale=, the width of their "
                "range (2σ for Gaussian noise), or use ESCB1, which follows the reward family."
            )

    @property
    def _width(self) -> Array:
        return jnp.asarray(1.0 if self.scale is None else self.scale)
