"""Compiling a policy's methods when they are called one round at a time, outside `jit`."""

from collections.abc import Callable
from functools import wraps
from typing import Any

import jax
import numpy as np

from jaxcomb.pytrees import is_concrete


def compiled_when_eager(method: Callable[..., Any]) -> Callable[..., Any]:
    """Return the method, compiled once for all calls on actual numbers.

    Otherwise JAX would compile each of its branches and loops anew in every call. Under `jit` or
    `vmap` it is called as it is.
    """
    compiled = jax.jit(method)
    untraceable: set[type] = set()

    @wraps(method)
    def call(self: Any, *args: Any, **options: Any) -> Any:
        given = self, args, options
        # A compiled call cannot raise at a NaN, and name its place, as a plain one does.
        if type(self) in untraceable or not is_concrete(given) or _holds_nan(given):
            return method(self, *args, **options)
        try:
            return compiled(self, *args, **options)
        except (TypeError, jax.errors.JAXIndexError):
            pass  # A subclass's own code may need the actual numbers, as for an `if`.
        result = method(self, *args, **options)
        untraceable.add(type(self))
        return result

    return call


def _holds_nan(tree: Any) -> bool:
    leaves = jax.tree.leaves(tree)
    floats = (x for x in leaves if getattr(getattr(x, "dtype", None), "kind", "") == "f")
    return any(np.isnan(np.asarray(x)).any() for x in floats)
