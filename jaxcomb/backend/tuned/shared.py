"""One condition for all the runs of a batch."""

from typing import Any

import jax
import numpy as np
from jax import Array
from jax.custom_batching import custom_vmap


@custom_vmap
def any_run(flag: Array) -> Array:
    return flag


@any_run.def_vmap
def _any_in_batch(runs: int, batched: Any, flag: Array) -> tuple[Array, bool]:
    return any_run(flag.any()), False


def probe() -> bool:
    return bool(jax.jit(jax.vmap(any_run, out_axes=None))(np.array([False, True])))
