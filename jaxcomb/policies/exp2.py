"""Exponential weights over the arms, from bandit feedback."""

import abc
import functools
import math
from typing import ClassVar, Literal

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxcomb.arms import ArmSet
from jaxcomb.arms.hulls.mixtures import Listed
from jaxcomb.numerics.checks import number
from jaxcomb.numerics.design import optimal_design
from jaxcomb.policies.adversarial import Adversarial, Exploration, Mixed
from jaxcomb.problem import Problem
from jaxcomb.pytrees import pytree

_ADVICE = "CombEXP lists no matchings."


@pytree
class ExponentialWeights(Adversarial):
    """Arm M's weight is ``exp(η M · estimates / m)``. The state is the items' log-weights."""

    eta: ArrayLike | None = number(None, 0)
    gamma: ArrayLike | None = number(None, 0, 1, strict=True)
    feedback: ClassVar[Literal["semi-bandit", "bandit"]] = "bandit"

    @abc.abstractmethod
    def _exploration(self, arms: ArmSet) -> Exploration: ...

    @abc.abstractmethod
    def _constants(self, arms: ArmSet) -> tuple[float, float]:
        """Return a and b of the theorem's ``η = sqrt(log(arms) / (a T))`` and ``γ = b η``."""

    def check(self, problem: Problem) -> None:
        super().check(problem)
        problem.arms.require_products(self.label, _ADVICE)

    def tuning(self, problem: Problem) -> dict[str, ArrayLike]:
        """Return the `eta` and `gamma` that are used on this problem."""
        variance, ratio = self._constants(problem.arms)
        eta = jnp.sqrt(math.log(problem.arms.size) / variance / jnp.asarray(problem.horizon, float))
        gamma = jnp.minimum(ratio * eta, 1)  # past 1, the theorem promises nothing anyway
        return {
            "eta": gamma / ratio if self.eta is None else self.eta,
            "gamma": gamma if self.gamma is None else self.gamma,
        }

    def init(self, problem: Problem, key: Array) -> Array:
        self.check(problem)
        return jnp.zeros(problem.arms.d)

    def select(self, problem: Problem, state: Array, key: Array) -> tuple[Array, Array]:
        return self._mix(problem, state).draw(key) & jnp.isfinite(state).all(), state

    def update(self, problem: Problem, state: Array, arm: Array, feedback: Array) -> Array:
        estimate = self._mix(problem, state).estimate(arm, feedback / problem.arms.m)
        return state + problem.sign * self.tuning(problem)["eta"] * estimate

    def _mix(self, problem: Problem, log_weights: Array) -> Mixed:
        arms, gamma = problem.arms, self.tuning(problem)["gamma"]
        sampler = arms.require_products(self.label, _ADVICE)
        return Mixed(arms, sampler, sampler.product(log_weights), self._exploration(arms), gamma)


@pytree
class ComBand(ExponentialWeights):
    """Exponential weights over the arms, with uniform draws (Cesa-Bianchi and Lugosi, 2012).

    It lists no arms on m-sets, partitions, acyclic paths or spanning trees.

    Args:
        eta: The learning rate, for totals divided by m. The default is
            ``sqrt(log(arms) / (T (d + 2 m / λ)))``.
        gamma: The exploration rate, in (0, 1]. The default is ``m / λ`` times the default η.
    """

    def _exploration(self, arms: ArmSet) -> Exploration:
        return Exploration.uniform(arms, self.label)

    def _constants(self, arms: ArmSet) -> tuple[float, float]:
        return arms.d + 2 * arms.m / arms.lambda_min, arms.m / arms.lambda_min


@pytree
class EXP2John(ExponentialWeights):
    """Exponential weights over the listed arms, with John's exploration (Bubeck et al., 2012).

    That exploration is the G-optimal design. Below, r is the dimension of the arms' span.

    Args:
        eta: The learning rate, for totals divided by m. The default is
            ``sqrt(log(arms) / (3 r T))``.
        gamma: The exploration rate, in (0, 1]. The default is r times the default η.
    """

    def check(self, problem: Problem) -> None:
        problem.arms.require_listing(self.label, "ComBand and CombEXP use the structure instead.")
        super().check(problem)

    def _exploration(self, arms: ArmSet) -> Exploration:
        return _john(arms)[0]

    def _constants(self, arms: ArmSet) -> tuple[float, float]:
        return 3 * arms.span.rank, _john(arms)[1]


@functools.lru_cache(maxsize=8)
def _john(arms: ArmSet) -> tuple[Exploration, float]:
    """Return John's exploration, and the largest ``Mᵀ Σ⁺ M`` under it, which is nearly r."""
    matrix = arms.listing.matrix
    masses, leverage = optimal_design(matrix[:, arms.span.items].astype(float))
    sampler = Listed(matrix)
    moment = (matrix.T * masses) @ matrix
    return Exploration(lambda key: sampler.draw(jnp.asarray(masses), key), moment), leverage
