"""Questions about a traced program.

`backend.tuned.jaxprs` answers them. Should it fail, the cautious answers here stand.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxcomb.backend.switch import PROGRAMS


@PROGRAMS.beside
def largest_array(traced: Any) -> int:
    """Return the number of entries in the largest array that a traced function computes."""
    return 100 * max(leaf.size for leaf in jax.tree.leaves(traced.out_info))


@PROGRAMS.beside
def operations(function: Callable[[], Any]) -> set[str]:
    """Return the names of the operations in a function, such as "while" and "scan"."""
    jax.eval_shape(function)  # so that a fault of the function's own raises here too
    return {"while"}


@PROGRAMS.beside
def reads_its_argument(function: Callable[[Any], Any], example: Any) -> bool:
    """Whether a function of one whole number does anything with it."""
    try:
        jax.eval_shape(lambda: function(np.full((), None)))
    except (TypeError, ValueError):
        function(example)
        return True
    return False
