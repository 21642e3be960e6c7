"""The answers to `backend.programs`, from a function's jaxpr."""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax


def _equations(jaxpr: Any) -> Iterator[Any]:
    for equation in jaxpr.eqns:
        yield equation
        for inner in jax.tree.leaves(equation.params):
            if hasattr(inner, "eqns"):
                yield from _equations(inner)


def largest_array(traced: Any) -> int:
    return _largest_in(traced.jaxpr.jaxpr)


@functools.lru_cache(maxsize=16)  # Every call of `simulate` asks.
def _largest_in(jaxpr: Any) -> int:
    values = (value for equation in _equations(jaxpr) for value in equation.outvars)
    return max(math.prod(getattr(value.aval, "shape", ())) for value in values)


def operations(function: Callable[[], Any]) -> set[str]:
    return {equation.primitive.name for equation in _equations(jax.make_jaxpr(function)().jaxpr)}


def reads_its_argument(function: Callable[[Any], Any], example: Any) -> bool:
    try:
        jaxpr = jax.make_jaxpr(lambda x: function(x))(example).jaxpr
    except jax.errors.JAXTypeError:  # It needs the very value.
        return True
    uses = [*jaxpr.outvars, *(value for equation in jaxpr.eqns for value in equation.invars)]
    return any(value is jaxpr.invars[0] for value in uses)


def probe() -> bool:
    def double(x: Any) -> Any:
        return jax.lax.while_loop(lambda y: y.sum() < 9, lambda y: 2 * y, jax.numpy.full(7, x))

    reads = [reads_its_argument(function, 1) for function in (double, lambda x: 2)]
    largest = largest_array(jax.jit(double).trace(1))
    return "while" in operations(lambda: double(1)) and largest == 7 and reads == [True, False]
