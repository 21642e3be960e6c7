"""Theorem 1's program, by a primal-dual interior-point method.

With x the arms' rates and z = Σ x_M M the items', it is ``min Δ @ x`` with every G_M(z) ≥ 1. Every
iterate brackets the value. G_M is homogeneous, so x / min G_M(z) is feasible. And multipliers y ≥ 0
value the items at w = Σ y_M kl(θ, λ_M): scaled until no arm is worth more than its gap, Σ y is a
lower bound. Arms meet only through z and w, so a step solves 2d equations however many they are.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxcomb.backend.loops import masked
from jaxcomb.bounds.confusions import Confusions, Model, SearchedConfusions, Shifts
from jaxcomb.numerics.matrices import matmul
from jaxcomb.numerics.ties import largest

MAX_STEPS = 200
REACH = 0.99  # how far towards 0 a variable goes in one step
CENTRING = 0.2  # each step aims at this share of the present gap
RECENTRING = 0.02  # products that fall below this share of the certified gap are pushed back up
BY_VALUE = 0.5  # how much of a step's aim is split by value, and not evenly


class Program(NamedTuple):
    own: Array  # [arm, item], as floats: the items outside the best arm
    gaps: Array  # [arm], positive
    confusions: Confusions
    search: Confusions | SearchedConfusions  # how their shifts are found

    @property
    def useful(self) -> Array:
        """The arms that show some item which the best arm does not."""
        return self.own.any(1)

    @property
    def pairs(self) -> Array:
        return self.useful.sum() + self.confusions.active.sum()


class Variables(NamedTuple):
    """Two pairs of complementary variables. An unused pair stays at 0 and 1."""

    rates: Array  # x
    margins: Array  # Δ less the arms' worth
    multipliers: Array  # y
    slacks: Array  # G - 1

    @property
    def gap(self) -> Array:
        return matmul(self.rates, self.margins) + matmul(self.multipliers, self.slacks)


class Solution(NamedTuple):
    """The best bounds met, with the rates that cost `upper` and the latest duals near `lower`."""

    lower: Array
    upper: Array
    rates: Array  # [arm]
    multipliers: Array  # [constraint]
    prices: Array  # [constraint]
    shifts: Array  # [constraint, item]
    steps: Array

    def within(self, rtol: ArrayLike) -> Array:
        return self.upper - self.lower <= rtol * self.lower


State = tuple[Variables, Shifts, Solution]


def solve(program: Program, rtol: ArrayLike, wanted: Array) -> State:
    """Close the bracket to `rtol`. An instance that is not `wanted` holds up no batch."""

    def unfinished(state: State) -> Array:
        point, _, best = state
        alive = wanted & jnp.isfinite(point.rates.sum())
        # Symmetry can close the bracket at once, but derivatives need a point near the optimum.
        far = (point.gap > rtol * best.lower) & (best.lower > 0)
        return alive & (far | ~best.within(rtol)) & (best.steps < MAX_STEPS)

    def improve(state: State) -> State:
        point, shifts, best = state
        model = program.search.linearise(shifts, matmul(point.rates, program.own), point.slacks)
        best = _certify(program, point, model, best, rtol)
        step, change = _newton(program, point, model, _targets(program, point, best, rtol))
        shifts = program.search.advance(shifts, model, change, point.slacks)
        return _move(point, step), shifts, best

    return lax.while_loop(unfinished, improve, _start(program))


def _start(program: Program) -> State:
    """Begin inside, where all arms have one regret and all constraints one product."""
    own, gaps, confusions, search = program
    active, useful = confusions.active, program.useful
    shifts = confusions.first_shifts()
    divergences = confusions.divergences(shifts)
    information = matmul(divergences, matmul(useful / gaps, own))
    regret = 4 / jnp.where(active, information, jnp.inf).min()
    slacks = jnp.where(active, regret * information - 1, 1)
    product = 0.5 / (matmul(own, matmul(active / slacks, divergences)) / gaps).max()
    multipliers = active * product / slacks
    point = Variables(useful * regret / gaps, jnp.where(useful, gaps, 1), multipliers, slacks)
    zero, none = jnp.zeros((), gaps.dtype), jnp.zeros_like(slacks)
    upper = jnp.where(active.any(), jnp.inf, zero)
    best = Solution(zero, upper, jnp.zeros_like(gaps), none, none, shifts, jnp.int32(0))
    return point, search.start(shifts, slacks), best


def _certify(
    program: Program, point: Variables, model: Model, best: Solution, rtol: ArrayLike
) -> Solution:
    """Keep whichever of this point's two bounds are better. NaN never is."""
    worth = matmul(program.own, matmul(point.multipliers, model.divergences))
    multipliers = point.multipliers / largest(worth / program.gaps)
    information = -largest(jnp.where(program.confusions.active, -model.information, -jnp.inf))
    rates = point.rates / jnp.where(information > 0, information, jnp.nan)
    lower = jnp.where(program.confusions.suffice(model.shifts), multipliers.sum(), 0)
    upper = matmul(rates, program.gaps)
    primal = best._replace(upper=upper, rates=rates)
    best = masked(upper < best.upper, primal, best)
    dual = best._replace(multipliers=multipliers, prices=model.prices, shifts=model.shifts)
    best = masked(lower > best.lower * (1 - rtol / 2), dual, best)
    return best._replace(lower=jnp.fmax(lower, best.lower), steps=best.steps + 1)


def _targets(
    program: Program, point: Variables, best: Solution, rtol: ArrayLike
) -> tuple[Array, Array]:
    """Choose the products that the arms' pairs and the constraints' pairs aim at.

    Their sum waits for the certified gap: the constraints are curved, and products that run ahead
    leave the point stuck at the boundary. Part of it goes by each pair's share of the value: if
    split evenly among thousands, the few margins that matter would sink below float32's digits.
    """
    gap = point.gap
    certified = jnp.maximum(best.upper - best.lower, rtol * best.lower)
    total = jnp.clip(CENTRING * certified, CENTRING * gap, gap)
    total = jnp.maximum(total, RECENTRING * jnp.minimum(certified, best.lower))
    even = (1 - BY_VALUE) / program.pairs
    regrets, multipliers = point.rates * program.gaps, point.multipliers
    return (
        total * (even + BY_VALUE / 2 * regrets / regrets.sum()),
        total * (even + BY_VALUE / 2 * multipliers / multipliers.sum()),
    )


def _newton(
    program: Program, point: Variables, model: Model, targets: tuple[Array, Array]
) -> tuple[Variables, Array]:
    """Return Newton's step for the optimality conditions, and the change in z that it makes."""
    own, useful, active = program.own, program.useful, program.confusions.active
    x, margins, y, slacks = point
    divergences = model.divergences
    surplus = matmul(divergences, matmul(x, own)) - 1
    profit = program.gaps - matmul(own, matmul(y, divergences))
    x_alone = useful * (targets[0] - x * profit) / margins
    y_alone = active * (targets[1] - y * surplus) / slacks
    drift = matmul(y, model.slopes * model.drift)
    z_change, worth, information = settle(program, point, model, x_alone, y_alone, drift)
    step = Variables(
        x_alone + x / margins * worth,
        useful * (profit - margins - worth),
        y_alone - y / slacks * information,
        active * (surplus - slacks + information),
    )
    return step, z_change


def settle(
    program: Program, point: Variables, model: Model, x_alone: Array, y_alone: Array, drift: Array
) -> tuple[Array, Array, Array]:
    """Solve the linearised optimality conditions, in which the arms meet only through z and w.

    x and y would change by `x_alone` and `y_alone`, and w by `drift` besides, if z and w stood
    still. Return the change in z, in each arm's worth, and in each constraint's information.
    """
    own, divergences, (x, margins, y, slacks) = program.own, model.divergences, point
    z_change, w_change = _solve_coupled(
        matmul(own.T * (x / margins), own),
        matmul(divergences.T * (y / slacks), divergences) + model.curvature(y),
        matmul(x_alone, own),
        matmul(y_alone, divergences) + drift,
    )
    return z_change, matmul(own, w_change), matmul(divergences, z_change)


def _solve_coupled(
    supply: Array, demand: Array, z_alone: Array, w_alone: Array
) -> tuple[Array, Array]:
    """Solve ``dz = z_alone + supply @ dw`` and ``dw = w_alone - demand @ dz``.

    Either matrix may be singular, and both grow ill-conditioned, so neither is inverted.
    """
    d, tall, wide = len(z_alone), jnp.diag(supply), jnp.diag(demand)
    scale = jnp.where((tall > 0) & (wide > 0), tall**0.25 / wide**0.25, 1)
    # Rounding can leave either matrix indefinite, by about this much.
    stiffen = 1 + 4 * jnp.finfo(tall.dtype).eps * jnp.eye(d)
    supply, demand = supply * stiffen, demand * stiffen
    demand, supply = demand * scale * scale[:, None], supply / scale / scale[:, None]
    matrix = jnp.block([[demand, jnp.eye(d)], [jnp.eye(d), -supply]])
    solution = jnp.linalg.solve(matrix, jnp.concatenate([w_alone * scale, z_alone / scale]))
    return solution[:d] * scale, solution[d:] / scale


def _move(point: Variables, step: Variables) -> Variables:
    """Go as far as stays positive, with one length for the primal side and one for the dual."""
    strain = Variables(
        *(jnp.where(v > 0, -dv / v, 0).max() for v, dv in zip(point, step, strict=True))
    )
    primal = REACH / jnp.maximum(jnp.maximum(strain.rates, strain.slacks), REACH)
    dual = REACH / jnp.maximum(jnp.maximum(strain.margins, strain.multipliers), REACH)
    return jax.tree.map(
        lambda v, dv, t: v + t * dv, point, step, Variables(primal, dual, dual, primal)
    )
