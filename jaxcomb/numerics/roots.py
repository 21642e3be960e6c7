"""The root of a monotone function, by Newton's method inside a bracket."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

MAX_STEPS = 200


class Root(NamedTuple):
    """A search for one root, or for each of an array of them."""

    point: Array
    low: Array
    high: Array
    done: Array
    extra: Any = ()  # what else was computed at the last point that was examined


def find_root(examine: Callable[[Array], Any], start: Root, width: ArrayLike = 0.0) -> Root:
    """Search until every root is `done`, or `MAX_STEPS` have been taken.

    Args:
        examine: Takes a point. Returns whether the root lies above it, Newton's step, whether the
            point is close enough, and the `extra`.
        start: The first point and bracket.
        width: A bracket that is narrower than this ends the search too.
    """

    def improve(carry: tuple[Root, Array]) -> tuple[Root, Array]:
        (point, low, high, _, _), steps = carry
        above, step, done, extra = examine(point)
        low, high = jnp.where(above, point, low), jnp.where(above, high, point)
        newton, middle = point + step, (low + high) / 2
        # Newton's method can cycle round a kink, so later steps take turns with bisection.
        trusted = ((steps < 8) | (steps % 2 == 0)) & (low < newton) & (newton < high)
        done |= (high - low < width) | (middle == low) | (middle == high)
        point = jnp.where(done, point, jnp.where(trusted, newton, middle))
        return Root(point, low, high, done, extra), steps + 1

    def unfinished(carry: tuple[Root, Array]) -> Array:
        return ~carry[0].done.all() & (carry[1] < MAX_STEPS)

    return lax.while_loop(unfinished, improve, (start, jnp.int32(0)))[0]
