"""Theorem 1's program, and Newton's step on its optimality conditions.

With x the arms' rates and z = Σ x_M M the items', the program is ``min Δ @ x`` with every
G_M(z) ≥ 1. Multipliers y ≥ 0 of those constraints give the items a worth, w = Σ y_M kl(θ, λ_M). At
the optimum no arm is worth more than its gap, only arms that are worth their gap are played, and
only constraints that bind have a multiplier.

The arms affect one another only through z and w. So a step solves 2d equations, however many arms
there are.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcomb.bounds.confusions import Confusions, Model, SearchedConfusions
from jaxcomb.numerics.matrices import matmul

Solver = Callable[[Array, Array], Array]


class Program(NamedTuple):
    own: Array  # [item, arm], as floats: the arm's items outside the best arm
    useful: Array  # [arm]: whether it has any
    gaps: Array  # [arm], positive
    confusions: Confusions
    search: Confusions | SearchedConfusions  # how their shifts are found


class Variables(NamedTuple):
    """Two pairs of variables whose products are 0 at the optimum.

    The pair of an arm that is not useful, or of a constraint that is not active, stays at 0 and 1.
    """

    rates: Array  # x
    margins: Array  # Δ less the arms' worth
    multipliers: Array  # y
    slacks: Array  # G - 1


def by_arm(values: Array, arms: int) -> Array:
    """Sum a value over each arm's constraints. An arm may have several, which lie side by side."""
    return values.reshape(arms, -1).sum(1)


class System(NamedTuple):
    """The optimality conditions, linearised at one point.

    More worth draws more play, and more play lowers the worth. So the changes in z and w solve
    ``dz = z_alone + supply @ dw`` and ``dw = w_alone - demand @ dz``, where the first terms are
    how each would change if the other stood still.
    """

    program: Program
    point: Variables
    model: Model
    columns: Array  # [2, item, constraint]: the divergences, and the model's lean
    worth: Array  # [arm]
    drift: Array  # [item]: how w changes with the model's drift
    matrix: Array
    scale: Array

    @classmethod
    def at(cls, program: Program, point: Variables, model: Model) -> "System":
        own, slots, (x, margins, y, slacks) = program.own, program.confusions.slots, point
        bends, lean = model.curvature()
        columns = slots.spread(jnp.stack([model.divergences, lean]))
        supply = _gram(own, x / margins)
        tightening, bending = _gram(columns, y / jnp.stack([slacks, model.total_give]))
        # Their difference would cancel on the diagonal, which is therefore summed on its own.
        squares = model.divergences**2 / slacks + bends / model.total_give
        diagonal, drift = matmul(slots.spread(jnp.stack([squares, model.slopes * model.drift])), y)
        worth = matmul(matmul(columns, y)[0], own)
        coupled = _coupled(supply, matmul(own, x / margins), tightening - bending, diagonal)
        return cls(program, point, model, columns, worth, drift, *coupled)

    def step(self, targets: tuple[Array, Array]) -> tuple[Variables, Array]:
        """Return the step that brings the pairs' products to `targets`, and its change in z."""
        useful, active = self.program.useful, self.program.confusions.active
        x, margins, y, slacks = self.point
        surplus, profit = self.model.told - 1, self.program.gaps - self.worth
        x_alone = useful * (targets[0] - x * profit) / margins
        y_alone = active * (targets[1] - y * surplus) / slacks
        z_change, worth, told = self.settle(x_alone, y_alone, self.drift, _eliminate)
        step = Variables(
            x_alone + x / margins * worth,
            useful * (profit - margins - worth),
            y_alone - y / slacks * told,
            active * (surplus - slacks + told),
        )
        return step, z_change

    def settle(
        self, x_alone: Array, y_alone: Array, drift: Array, solve: Solver = jnp.linalg.solve
    ) -> tuple[Array, Array, Array]:
        """Return the change in z, in each arm's worth, and in each constraint's information.

        If z and w stood still, x and y would change by `x_alone` and `y_alone`. The divergences
        would change too, which adds `drift` to w.
        """
        own, slots = self.program.own, self.program.confusions.slots
        alone = jnp.concatenate([matmul(self.columns, y_alone)[0] + drift, matmul(own, x_alone)])
        z_change, w_change = jnp.split(solve(self.matrix, alone * self.scale) * self.scale, 2)
        told = (self.model.divergences * slots.take(z_change)).sum(0)
        return z_change, matmul(w_change, own), told


def _gram(columns: Array, weights: Array) -> Array:
    """Return the weighted sum of the columns' outer products. Leading axes are a batch."""
    return matmul(columns * weights[..., None, :], columns.mT)


def _coupled(supply: Array, supplied: Array, demand: Array, demanded: Array) -> tuple[Array, Array]:
    """Return ``[[demand, I], [I, -supply]]``, rescaled, and the scale of its rows and columns.

    Either block may be singular, and both grow ill-conditioned, so neither is inverted. Their
    diagonals are taken from `supplied` and `demanded`, and the scale makes those two equal.
    """
    d, eye = len(supplied), np.eye(2 * len(supplied), dtype=bool)
    ratio = jnp.where((supplied > 0) & (demanded > 0), jnp.sqrt(supplied) / jnp.sqrt(demanded), 1)
    scale = jnp.sqrt(jnp.concatenate([ratio, 1 / ratio]))
    # Rounding can leave either block indefinite, by about this much.
    diagonal = jnp.concatenate([demanded, -supplied]) * (1 + 4 * jnp.finfo(supplied.dtype).eps)
    blocks = jnp.where(eye, diagonal, jnp.pad(demand, (0, d)) - jnp.pad(supply, (d, 0)))
    return jnp.where(np.roll(eye, d, 0), 1, blocks * scale * scale[:, None]), scale


def _eliminate(matrix: Array, vector: Array) -> Array:
    """Solve a symmetric system by Gaussian elimination, with the vector as one more column.

    This compiles faster than `jnp.linalg.solve`, but cannot be transposed for a gradient.
    """
    reduced = lax.linalg.lu(jnp.vstack([matrix, vector]).T)[0]
    return lax.linalg.triangular_solve(reduced[:, :-1], reduced[:, -1:], left_side=True)[:, 0]
