"""Looking inside a traced program."""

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
    """Return the number of entries in the largest array that a traced function computes."""
    values = (value for equation in _equations(traced.jaxpr) for value in equation.outvars)
    return max(math.prod(getattr(value.aval, "shape", ())) for value in values)


def operations(function: Callable[[], Any]) -> set[str]:
    """Return the names of the operations in a function, such as "while" and "scan"."""
    return {equation.primitive.name for equation in _equations(jax.make_jaxpr(function)().jaxpr)}


def reads_its_argument(function: Callable[[Any], Any], example: Any) -> bool:
    """Whether a function of one array does anything with it."""
    try:
        jaxpr = jax.make_jaxpr(lambda x: function(x))(example).jaxpr
    except jax.errors.JAXTypeError:  # It needs the very value.
        return True
    uses = [*jaxpr.outvars, *(value for equation in jaxpr.eqns for value in equation.invars)]
    return any(value is jaxpr.invars[0] for value in uses)
