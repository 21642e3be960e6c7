"""Loops of many small steps, at the speed of compiled code.

XLA's CPU backend dispatches each operation of a loop body on its own, which costs more than a step
of a graph algorithm. It compiles a whole loop as one routine only if the loop is tiny, and marks
such loops with the attributes that we set here. They change the speed and nothing else.
"""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata

from jaxcomb.backend.batching import run_by_run
from jaxcomb.pytrees import to_words

T = TypeVar("T")


def one_kernel(function: Callable[..., T], *args: Any) -> T:
    return run_by_run(partial(as_kernel, function), *args)


def as_kernel(function: Callable[..., T], *args: Any) -> T:
    def kernel(always: Any, *args: Any) -> T:
        # XLA aborts the process if a kernel leaves an argument unread. So the results seem to
        # depend on them all, through a test that `always` decides.
        arrays = [x for x in map(to_words, jax.tree.leaves(args)) if x.size]
        wanted = reduce(lax.bitwise_or, (x.ravel()[0] == 0 for x in arrays), always)
        return jax.tree.map(lambda x: jnp.where(wanted, x, jnp.zeros_like(x)), function(*args))

    # Without the barrier, XLA would copy a constant in, and leave that argument unread.
    result = jax.jit(kernel)(*lax.optimization_barrier((True, *args)))
    return set_xla_metadata(result, xla_cpu_small_call="true", inlineable="false")


def probe() -> bool:
    def double(x: Any) -> Any:
        return one_kernel(lambda x: lax.while_loop(lambda y: y < 9, lambda y: 2 * y, x), x)

    return jax.jit(jax.vmap(double))(np.array([1, 5])).tolist() == [16, 10]
