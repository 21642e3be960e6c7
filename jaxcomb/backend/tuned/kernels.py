"""Loops of many small steps, at the speed of compiled code.

XLA's CPU backend dispatches each operation of a loop body on its own, which costs more than a step
of a graph algorithm. It compiles a whole loop as one routine only if the loop is tiny, and marks
such loops with the attributes that we set here. They change the speed and nothing else.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata

from jaxcomb.backend.batching import run_by_run

T = TypeVar("T")


def one_kernel(function: Callable[..., T], *args: Any) -> T:
    def marked(*args: Any) -> T:
        # Without the barrier, XLA would copy a constant in, and leave that argument unread.
        result = jax.jit(function)(*lax.optimization_barrier(args))
        return set_xla_metadata(result, xla_cpu_small_call="true", inlineable="false")

    return run_by_run(marked, *args)


def probe() -> bool:
    def double(x: Any) -> Any:
        return one_kernel(lambda x: lax.while_loop(lambda y: y < 9, lambda y: 2 * y, x), x)

    return jax.jit(jax.vmap(double))(np.array([1, 5])).tolist() == [16, 10]
