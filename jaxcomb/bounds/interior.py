"""A primal-dual interior-point method for the program of `newton.py`.

Every point on the way brackets c(θ). G_M is homogeneous, so the rates x / min G_M(z) meet all the
constraints, and their cost is an upper bound. And once the multipliers y are scaled so that no arm
is worth more than its gap, Σ y is a lower bound. The method stops when the two are close.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxcomb.backend.loops import masked
from jaxcomb.bounds.confusions import Model, Shifts
from jaxcomb.bounds.newton import Program, System, Variables, by_arm
from jaxcomb.numerics.matrices import matmul

MAX_STEPS = 200
KEPT = 0.02  # the share of its value that a variable keeps in one step, at the least
MOST_STRAIN = 4  # no step asks a variable to lose more than so many times its value
CENTRING = 0.2  # each step aims at this share of the present gap
RECENTRING = 0.02  # products that fall below this share of the certified gap are pushed back up
BY_VALUE = 0.5  # how much of a step's aim is split by value, and not evenly


class Solution(NamedTuple):
    """The best bounds met so far.

    `rates` are those that cost `upper`. The multipliers, prices and shifts are the latest whose
    bound was close to `lower`.
    """

    lower: Array
    upper: Array
    rates: Array  # [arm]
    multipliers: Array  # [constraint]
    prices: Array  # [constraint]
    shifts: Array  # [slot, constraint]
    steps: Array

    def within(self, rtol: ArrayLike) -> Array:
        return self.upper - self.lower <= rtol * self.lower


State = tuple[Variables, Shifts, Solution]


def solve(program: Program, rtol: ArrayLike, wanted: Array) -> State:
    """Close the bracket to `rtol`. An instance that is not `wanted` takes no step."""
    pairs = program.useful.sum() + program.confusions.active.sum()

    def unfinished(state: State) -> Array:
        point, _, best = state
        cost, _, gap = _totals(program, point)
        # Symmetry can close the bracket at once, but derivatives need a point near the optimum.
        far = (gap > rtol * best.lower) & (best.lower > 0)
        return wanted & jnp.isfinite(cost) & (far | ~best.within(rtol)) & (best.steps < MAX_STEPS)

    def improve(state: State) -> State:
        point, shifts, best = state
        model = program.search.linearise(shifts, matmul(program.own, point.rates), point.slacks)
        system = System.at(program, point, model)
        best = _certify(program, point, model, system.worth, best, rtol)
        step, change = system.step(_targets(program, point, best, pairs, rtol))
        shifts = program.search.advance(shifts, model, change, point.slacks)
        return _move(point, step), shifts, best

    return lax.while_loop(unfinished, improve, _start(program))


def _totals(program: Program, point: Variables) -> Array:
    """Return the cost Δ @ x, the sum of y, and the gap, which is the sum of the pairs' products."""
    x, margins, y, slacks = point
    products = x * margins + by_arm(y * slacks, len(x))
    return jnp.stack([x * program.gaps, by_arm(y, len(x)), products]).sum(1)


def _start(program: Program) -> State:
    """Begin well inside, where all arms have one regret and all constraints one product."""
    own, useful, gaps, confusions, search = program
    active, shifts = confusions.active, confusions.first_shifts()
    divergences = confusions.slots.spread(confusions.rough_divergences(shifts))
    information = matmul(matmul(own, useful / gaps), divergences)
    regret = 4 / jnp.where(active, information, jnp.inf).min()
    slacks = jnp.where(active, regret * information - 1, 1)
    product = 0.5 / (matmul(matmul(divergences, active / slacks), own) / gaps).max()
    multipliers = active * product / slacks
    point = Variables(useful * regret / gaps, jnp.where(useful, gaps, 1), multipliers, slacks)
    zero, none = jnp.zeros((), gaps.dtype), jnp.zeros_like(slacks)
    upper = jnp.where(active.any(), jnp.inf, zero)
    best = Solution(zero, upper, jnp.zeros_like(gaps), none, none, shifts, jnp.int32(0))
    return point, search.start(shifts, slacks), best


def _certify(
    program: Program, point: Variables, model: Model, worth: Array, best: Solution, rtol: ArrayLike
) -> Solution:
    """Keep whichever of this point's two bounds are better. NaN never is."""
    confusions, (cost, value, _) = program.confusions, _totals(program, point)
    information = -_worst(jnp.where(confusions.active, -model.information, -jnp.inf))
    information = jnp.where(information > 0, information, jnp.nan)
    primal = best._replace(upper=cost / information, rates=point.rates / information)
    best = masked(primal.upper < best.upper, primal, best)

    short = by_arm(confusions.fall_short(model.shifts), len(worth)) > 0
    excess = _worst(jnp.where(short, jnp.inf, worth / program.gaps))
    lower, multipliers = value / excess, point.multipliers / excess
    dual = best._replace(multipliers=multipliers, prices=model.prices, shifts=model.shifts)
    best = masked(lower > best.lower * (1 - rtol / 2), dual, best)
    return best._replace(lower=jnp.fmax(lower, best.lower), steps=best.steps + 1)


def _worst(values: Array) -> Array:
    """Return the maximum. NaN counts as infinite, since a large `max` on the CPU can drop it."""
    return jnp.where(jnp.isnan(values), jnp.inf, values).max()


def _targets(
    program: Program, point: Variables, best: Solution, pairs: Array, rtol: ArrayLike
) -> tuple[Array, Array]:
    """Choose the products that the arms' pairs and the constraints' pairs aim at.

    Their sum may not fall far below the width of the bracket. The constraints are curved, and
    products that shrink too early leave the point stuck at the boundary.

    Part of the sum is split by each pair's share of the value. If all of it were split evenly among
    thousands of pairs, the few margins that matter would be too small for float32.
    """
    cost, value, gap = _totals(program, point)
    certified = jnp.maximum(best.upper - best.lower, rtol * best.lower)
    total = jnp.clip(CENTRING * certified, CENTRING * gap, gap)
    total = jnp.maximum(total, RECENTRING * jnp.minimum(certified, best.lower))
    even = (1 - BY_VALUE) / pairs
    return (
        total * (even + BY_VALUE / 2 * point.rates * program.gaps / cost),
        total * (even + BY_VALUE / 2 * point.multipliers / value),
    )


def _move(point: Variables, step: Variables) -> Variables:
    """Take the step, but stop each variable short of 0.

    The textbook method shortens the whole step until no variable crosses 0, so one arm among
    hundreds can hold up all the rest. We shorten only a wild step. The next step makes up for the
    variables that were stopped, and the bounds hold at any positive point.
    """
    strains = jax.tree.map(lambda v, dv: jnp.where(v > 0, -dv / v, 0).max(), point, step)
    length = MOST_STRAIN / jnp.stack(strains).max(initial=MOST_STRAIN)
    return jax.tree.map(lambda v, dv: jnp.maximum(v + length * dv, KEPT * v), point, step)
