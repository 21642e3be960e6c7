"""Advancing a tile of runs round by round. The runs lie along the last axis of every array."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcomb.backend.batching import map_last
from jaxcomb.simulation.run import Run, Setup

Axes = tuple[bool, ...]  # for each leaf of a Setup, whether it has an axis of runs


class Record(NamedTuple):
    """One run's values at the checkpoints."""

    regret: Array
    diagnostics: dict[str, Array]

    @classmethod
    def empty(cls, setup: Setup, run: Run, size: int) -> "Record":
        shapes = jax.eval_shape(lambda: setup.policy.diagnostics(run.state))
        return cls(jnp.zeros(size), {k: jnp.zeros(size, v.dtype) for k, v in shapes.items()})

    def write(self, setup: Setup, run: Run, checkpoint: Array, rounds: Array) -> "Record":
        values = Record(setup.regret(run, rounds), setup.policy.diagnostics(run.state))
        return jax.tree.map(lambda row, value: row.at[checkpoint].set(value), self, values)


class Steps(NamedTuple):
    """All that is needed to go on."""

    run: Run
    record: Record
    round: Array  # how many rounds are played
    checkpoint: Array  # the next one


def over_runs(function: Callable[..., Any], setup: Setup, axes: Axes, *args: Any) -> Any:
    """Map ``function(setup, *args)`` over the runs of a tile."""
    batched = [*axes, *(True for _ in jax.tree.leaves(args))]
    return map_last(function, (setup, *args), batched, len(setup.key))


@partial(jax.jit, static_argnums=1)
def start(setup: Setup, axes: Axes, rounds: Array) -> Steps:
    def begin(setup: Setup) -> tuple[Run, Record]:
        run = setup.start()
        return run, Record.empty(setup, run, len(rounds))

    run, record = over_runs(begin, setup, axes)
    return Steps(run, record, jnp.zeros((), int), jnp.zeros((), int))


def advance(setup: Setup, axes: Axes, rounds: Array, progress: Steps, effort: Array) -> Steps:
    """Play up to `effort` more rounds, recording at each of `rounds`."""
    stop = progress.round + jnp.minimum(effort, rounds[-1] - progress.round)

    def play(played: Array, run: Run) -> Run:
        return over_runs(lambda setup, run: setup.play(run, played + 1), setup, axes, run)

    def to_checkpoint(progress: Steps) -> Steps:
        run, record, round, checkpoint = progress
        until = jnp.minimum(rounds[checkpoint], stop)
        run = lax.fori_loop(round, until, play, run)
        # Short of the checkpoint, this entry is written again later.
        record = over_runs(
            lambda setup, run, record: record.write(setup, run, checkpoint, until),
            setup, axes, run, record,
        )  # fmt: skip
        return Steps(run, record, until, checkpoint + (until == rounds[checkpoint]))

    return lax.while_loop(lambda progress: progress.round < stop, to_checkpoint, progress)
