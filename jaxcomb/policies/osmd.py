"""Online stochastic mirror descent."""

import math

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxcomb.arms.hulls.base import Point, finest_tolerance
from jaxcomb.numerics.checks import number
from jaxcomb.numerics.roots import Root, find_root
from jaxcomb.numerics.ties import largest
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
        point = self._descend(problem, state.point, estimate * self.tuning(problem)["eta"])
        return state.moved_to(point, finest_tolerance())

    def _descend(self, problem: Problem, point: Point, step: Array) -> Point:
        """Take a step against the losses, and project back onto the hull."""
        return self._hull(problem).project(point.log_marginals - step, finest_tolerance(), point)


@pytree
class OSMDInf(OSMD):
    """OSMD with the INF potential ``-2 Σ sqrt(x_i)``, on m-sets and partitions.

    A step adds ``η * estimate`` to ``x ** -0.5``. Its regret is at most ``2 sqrt(2 m d T)``,
    without the entropy's factor of log(d/m) (Audibert, Bubeck and Lugosi, 2014).

    Args:
        eta: The learning rate. The default is ``sqrt(2 / T)``.
    """

    _label = "OSMD-INF"

    def check(self, problem: Problem) -> None:
        problem.arms.require_quotas(self.label)
        super().check(problem)

    def tuning(self, problem: Problem) -> dict[str, ArrayLike]:
        eta = jnp.sqrt(2 / jnp.asarray(problem.horizon, float))
        return {"eta": eta if self.eta is None else self.eta}

    def _descend(self, problem: Problem, point: Point, step: Array) -> Point:
        """The projection is ``min(1, (duals + λ)⁻²)``, with the λ that fills each group's quota."""
        quotas = problem.arms.require_quotas(self.label)
        duals = jnp.exp(-point.log_marginals / 2) + step

        def examine(shifts: Array) -> tuple[Array, Array, Array, tuple[Array, Array]]:
            roots = 1 / jnp.maximum(duals + shifts[quotas.groups], 1)
            excess = quotas.sums(roots**2) - quotas.counts
            slope = quotas.sums(jnp.where(roots < 1, 2 * roots**3, 0))
            error = jnp.abs(excess) / quotas.counts
            return excess > 0, excess / slope, error <= finest_tolerance(), (roots, error)

        zeros = jnp.zeros(len(quotas.counts))
        start = Root(zeros, zeros - 2 * duals.max(), zeros + 1, zeros > 0, (duals, zeros))
        roots, errors = find_root(examine, start).extra
        return Point(2 * jnp.log(roots), largest(errors))
