"""What the conformance checks share."""

import contextlib
import re
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax import Array

DEVIATIONS = 5  # a correct class fails a statistical check about once in a million


def require(condition: Any, subject: object, fault: str) -> None:
    """Fail in the name of `subject`'s class. Unlike `assert`, this runs under ``python -O``."""
    if not condition:
        raise AssertionError(f"{type(subject).__name__} {fault}")


@contextlib.contextmanager
def blame(subject: object, fault: str) -> Iterator[Any]:
    """Yield chex, and word its failed assertions as `require` does, in the name of `subject`.

    chex is imported here, and not at the top, because importing it is slow.
    """
    import chex

    try:
        yield chex
    except AssertionError as error:
        raise AssertionError(f"{type(subject).__name__} {fault}. {error}") from None


def keys(count: int, seed: int = 0) -> Array:
    return jax.random.split(jax.random.key(seed), count)


def require_pytree(subject: Any) -> None:
    require(not jax.tree_util.all_leaves([subject]), subject, "must be decorated with @jc.pytree")
    for path, leaf in jax.tree_util.tree_leaves_with_path(subject):
        fault = f"has a field {jax.tree_util.keystr(path)[1:]} that holds no numbers"
        numeric = np.asarray(leaf).dtype.kind in "biuf"
        require(numeric, subject, f"{fault}: declare it with jc.field(static=True)")


def trace_pure(subject: Any, function: Callable[..., Any], *args: Any) -> Any:
    """Trace `function` twice, require one program with no callback, and return its shapes."""

    def trace() -> tuple[tuple[str, list[bytes]], Any]:
        try:
            program, shapes = jax.make_jaxpr(lambda *xs: function(*xs), return_shape=True)(*args)
        except jax.errors.JAXTypeError as error:
            advice = "use jnp.where for `if`, and jax.numpy for NumPy"
            raise AssertionError(f"{type(subject).__name__} fails under jit: {advice}") from error
        constants = [c.tobytes() for c in program.consts if isinstance(c, np.ndarray)]
        return (re.sub(r"0x[0-9a-f]+", "", str(program)), constants), shapes

    (first, shapes), (second, _) = trace(), trace()
    require(not re.search(r"= \w+_callback\[", first[0]), subject, "calls back to the host")
    fault = "is not pure: draw random numbers from the key, and keep what changes in the state"
    require(first == second, subject, fault)
    return shapes
