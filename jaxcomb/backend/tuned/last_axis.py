"""`vmap` that keeps the batch on the last axis of every intermediate array.

A round works on a few dozen items, and the CPU vectorises only the last axis, so the runs belong
there. `jax.vmap(in_axes=-1)` moves them to the front at each broadcast, and XLA keeps that order,
which doubles the cost of a round. This interpreter handles broadcasts, elementwise operations and
loops itself, and leaves each other operation to `jax.vmap`, so both give the same values.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap
from jax.extend.core import Literal

T = TypeVar("T")

ELEMENTWISE = frozenset(
    {"abs", "add", "add_any", "and", "ceil", "clamp", "convert_element_type", "div", "eq"}
    | {"erf_inv", "exp", "expm1", "floor", "ge", "gt", "integer_pow", "is_finite", "le", "lgamma"}
    | {"log", "log1p", "logistic", "lt", "max", "min", "mul", "ne", "neg", "not", "or", "pow"}
    | {"rem", "round", "rsqrt", "select_n", "shift_left", "shift_right_arithmetic", "sign"}
    | {"shift_right_logical", "sqrt", "square", "stop_gradient", "sub", "xor"}
)
# These name their axes from the front, so one more at the end changes nothing.
ALONG_AXES = frozenset(
    {"concatenate", "reduce_and", "reduce_max", "reduce_min", "reduce_or", "reduce_sum"}
    | {"squeeze", "stack", "unstack"}
)
CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr", "custom_vjp_call": "call_jaxpr"}


class Value(NamedTuple):
    array: Any
    batched: bool


def map_last(function: Callable[..., T], args: Any, batched: Sequence[bool], runs: int) -> T:
    """Custom derivative rules are dropped, which suits `simulate`, since it takes no gradient."""
    leaves, structure = jax.tree.flatten(args)
    one_run = [
        jax.eval_shape(lambda x: x[..., 0], leaf) if is_batched else leaf
        for leaf, is_batched in zip(leaves, batched, strict=True)
    ]

    def flat(*leaves: Any) -> T:
        return function(*jax.tree.unflatten(structure, leaves))

    program, shapes = jax.make_jaxpr(flat, return_shape=True)(*one_run)
    results = _evaluate(program, list(map(Value, leaves, batched)), runs)
    return jax.tree.unflatten(jax.tree.structure(shapes), [_spread(x, runs) for x in results])


def _evaluate(program: Any, inputs: list[Value], runs: int) -> list[Value]:
    jaxpr = program.jaxpr
    values = dict(zip(jaxpr.invars, inputs, strict=True))
    values |= {v: Value(c, False) for v, c in zip(jaxpr.constvars, program.consts, strict=True)}

    def read(atom: Any) -> Value:
        return Value(atom.val, False) if isinstance(atom, Literal) else values[atom]

    for equation in jaxpr.eqns:
        results = _apply(equation, [read(atom) for atom in equation.invars], runs)
        values.update(zip(equation.outvars, results, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def _apply(equation: Any, inputs: list[Value], runs: int) -> list[Value]:
    name, params = equation.primitive.name, equation.params
    if name in CALLS:
        return _evaluate(params[CALLS[name]], inputs, runs)
    if not any(value.batched for value in inputs):
        return [Value(x, False) for x in _bind(equation, *(value.array for value in inputs))]
    if name in ELEMENTWISE:
        shape = equation.outvars[0].aval.shape
        return [Value(x, True) for x in _bind(equation, *(_spread(x, runs, shape) for x in inputs))]
    if name in ALONG_AXES:
        return [Value(x, True) for x in _bind(equation, *(_spread(x, runs) for x in inputs))]
    if (array := _rearrange(equation, inputs[0].array, runs)) is not None:
        return [Value(array, True)]
    if name == "cond" and not inputs[0].batched and not params.get("branches_platforms"):
        return _shared_branch(params["branches"], inputs, runs)
    if name == "while" and (results := _loop_to_the_slowest(params, inputs, runs)):
        return results
    return _with_vmap(equation, inputs)


def _rearrange(equation: Any, array: Any, runs: int) -> Any:
    """Batch a broadcast, a slice or a reshape. Return None for any other operation."""
    name, params = equation.primitive.name, equation.params
    if name == "broadcast_in_dim":
        shape, kept = params["shape"], params["broadcast_dimensions"]
        return lax.broadcast_in_dim(array, (*shape, runs), (*kept, len(shape)))
    if name == "slice":
        strides = params["strides"] and (*params["strides"], 1)
        starts, limits = (*params["start_indices"], 0), (*params["limit_indices"], runs)
        return lax.slice(array, starts, limits, strides)
    if name == "reshape" and params["dimensions"] is None:
        return lax.reshape(array, (*params["new_sizes"], runs))
    return None


def _bind(equation: Any, *arrays: Any) -> list[Any]:
    results = equation.primitive.bind(*arrays, **equation.params)
    return list(results) if equation.primitive.multiple_results else [results]


def _spread(value: Value, runs: int, shape: tuple[int, ...] | None = None) -> Any:
    """Broadcast a value to ``(*shape, runs)``."""
    own = jnp.shape(value.array)
    own = own[:-1] if value.batched else own
    shape = own if shape is None else shape
    if value.batched and own == shape:
        return value.array
    kept = [*range(len(own)), len(shape)] if value.batched else range(len(own))
    return lax.broadcast_in_dim(value.array, (*shape, runs), tuple(kept))


def _shared_branch(programs: Any, inputs: list[Value], runs: int) -> list[Value]:
    def take(program: Any) -> list[Any]:
        return [_spread(value, runs) for value in _evaluate(program, inputs[1:], runs)]

    results = lax.switch(inputs[0].array, [partial(take, program) for program in programs])
    return [Value(x, True) for x in results]


def _loop_to_the_slowest(params: Any, inputs: list[Value], runs: int) -> list[Value] | None:
    """Run a while loop whose condition differs between runs. Return None for any other."""
    first, second = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
    (going,) = _evaluate(params["cond_jaxpr"], inputs[:first] + inputs[second:], runs)
    if not going.batched:
        return None

    def body(carry: tuple[Any, list[Any]]) -> tuple[Any, list[Any]]:
        going, old = carry[0], [Value(x, True) for x in carry[1]]
        new = _evaluate(params["body_jaxpr"], inputs[first:second] + old, runs)
        kept = [jnp.where(going, _spread(x, runs), y.array) for x, y in zip(new, old, strict=True)]
        state = inputs[:first] + [Value(x, True) for x in kept]
        return _spread(_evaluate(params["cond_jaxpr"], state, runs)[0], runs), kept

    start = going.array, [_spread(value, runs) for value in inputs[second:]]
    return [Value(x, True) for x in lax.while_loop(lambda carry: carry[0].any(), body, start)[1]]


def _with_vmap(equation: Any, inputs: list[Value]) -> list[Value]:
    """Batch one operation with `jax.vmap`, noting which of its results all runs share."""
    batched = [not equation.primitive.multiple_results] * len(equation.outvars)

    @custom_vmap
    def note(results: list[Any]) -> list[Any]:
        return results

    @note.def_vmap
    def _(runs: int, flags: Any, results: list[Any]) -> tuple[list[Any], Any]:
        batched[:] = flags[0]
        return results, flags[0]

    def operation(*arrays: Any) -> list[Any]:
        results = _bind(equation, *arrays)
        return note(results) if equation.primitive.multiple_results else results

    axes = [-1 if value.batched else None for value in inputs]
    results = jax.vmap(operation, axes, -1)(*(value.array for value in inputs))
    return [Value(x if flag else x[..., 0], flag) for x, flag in zip(results, batched, strict=True)]


def probe() -> bool:
    def sample(x: Any, shared: Any) -> Any:
        x = lax.cond(
            shared[0] > 0, lambda: (x[:, None] * shared).reshape(4)[1:], lambda: x[[0] * 3,]
        )
        return lax.while_loop(lambda total: total < 20, lambda total: 2 * total, x.sum())

    mapped = jax.jit(lambda *args: map_last(sample, args, [True, False], 2))
    return mapped(np.array([[1, 2], [1, 9]]), np.array([1, 2])).tolist() == [20, 31]
