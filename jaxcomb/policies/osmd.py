"""Online stochastic mirror descent."""

import math

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxcomb.arms.hulls.base import finest_tolerance
from jaxcomb.numerics.checks import number
from jaxcomb.policies.adversarial import Iterate, MirrorDescent
from jaxcomb.problem import Problem
from jaxcomb.pytrees import pytree


@pytree
class OSMD(MirrorDescent):
    """Mirror descent with the entropy on the arms' hull, from semi-bandit feedback.

    A played item's loss is estimated as ``loss_i / x_i``, where x_i is its chance of being played
    (Audibert, Bubeck and Lugosi, 2014). A reward's loss is ``1 - reward``, so all arms must have
    one size.

    Args:
        eta: The learning rate. The default is ``sqrt(2 m log(d/m) / (d T))``.
    """

    eta: ArrayLike | None = number(None, 0)

    def tuning(self, problem: Problem) -> dict[str, ArrayLike]:
        """Return the `eta` that is used on this problem."""
        ratio = problem.arms.d / problem.arms.m
        eta = jnp.sqrt(2 * math.log(ratio) / ratio / jnp.asarray(problem.horizon, float))
        return {"eta": eta if self.eta is None else self.eta}

    def init(self, problem: Problem, key: Array) -> Iterate:
        self.check(problem)
        hull = self._hull(problem)
        return Iterate.at(hull, hull.project(jnp.zeros(problem.arms.d), finest_tolerance()))

    def select(self, problem: Problem, state: Iterate, key: Array) -> tuple[Array, Iterate]:
        hull = self._hull(problem)
        law = hull.decompose(state.point)
        return state.unless_failed(hull.sampler.draw(law, key)), state._replace(law=law)

    def update(self, problem: Problem, state: Iterate, arm: Array, feedback: Array) -> Iterate:
        hull = self._hull(problem)
        losses = feedback if problem.costs else 1 - feedback
        # A draw cannot realise a chance that is finer than its random number.
        chances = hull.sampler.marginals(state.law)
        estimate = jnp.where(arm, losses / jnp.maximum(chances, jnp.finfo(chances.dtype).eps), 0)
        log_weights = state.point.log_marginals - self.tuning(problem)["eta"] * estimate
        point = hull.project(log_weights, finest_tolerance(), near=state.point)
        return state.moved_to(point, finest_tolerance())
