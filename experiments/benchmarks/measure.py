"""What the benchmarks share: the C baseline, pinning to a core, and timing `simulate`."""

import functools
import json
import multiprocessing
import operator
import os
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import jaxcomb as jc


def pin_to_one_core() -> None:
    """Call this before JAX starts its threads. Where the system cannot pin, it does nothing."""
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})


def each_in_a_process(calls: Iterable[Callable[[], Any]]) -> Iterator[Any]:
    """Make the calls one after another, each in a new process on one core."""
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context, pin_to_one_core, max_tasks_per_child=1) as pool:
        yield from pool.map(operator.call, calls)


def peak_megabytes() -> float:
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (2**20 if sys.platform == "darwin" else 2**10)


def matching(best: float = 0.7, rest: float = 0.5, n: int = 5) -> tuple[Any, Any]:
    """Return the paper's matching instance, as arms and an environment."""
    return jc.arms.Matchings(n), jc.envs.Bernoulli(np.where(np.eye(n), best, rest).ravel())


@functools.cache
def _built(name: str, *flags: str) -> tempfile.TemporaryDirectory[str]:
    folder, source = tempfile.TemporaryDirectory(), Path(__file__).with_name(f"{name}.c")
    program = Path(folder.name, name)
    subprocess.run(["cc", source, "-O3", "-march=native", *flags, "-lm", "-o", program], check=True)
    return folder


def c_run(name: str, flags: tuple[str, ...], *arguments: Any) -> dict[str, float]:
    """Build and run one of the C programs beside this file. Return the figures that it prints."""
    command = [str(x) for x in (Path(_built(name, *flags).name, name), *arguments)]
    return json.loads(subprocess.run(command, check=True, capture_output=True).stdout)


def c_rate(name: str, flags: tuple[str, ...], *arguments: Any) -> float:
    return c_run(name, flags, *arguments)["rounds_per_second"]


def c_baseline(policy: str, horizon: int, seeds: int) -> float:
    """Return baseline.c's rounds per second on (0.7, 0.5), from the faster of two builds.

    Where the processor's gather instructions are slow, vectorising costs it a factor of six.
    """
    return max(
        c_rate("baseline", ("-ffast-math", flag), policy, 5, 0.7, 0.5, horizon, seeds)
        for flag in ("-ftree-vectorize", "-fno-tree-vectorize")
    )


def c_limit(policy: str, horizon: int) -> float:
    """Return the rounds per second of limit.c, which has "escb2" and "cucb" vectorised by hand."""
    return c_rate("limit", ("-fno-math-errno",), policy, horizon, 256)


class Timing(NamedTuple):
    compile_seconds: float
    seconds: float
    rounds_per_second: float
    result: jc.Result


def time_simulate(
    *parts: Any,
    horizon: int,
    seeds: int,
    clock: Callable[[], float] = time.process_time,
    **options: Any,
) -> Timing:
    """Time `simulate` in CPU seconds, after a call of two rounds that compiles it."""
    start = clock()
    jc.simulate(*parts, horizon=2, seeds=seeds, **options)
    compiled = clock()
    result = jc.simulate(*parts, horizon=horizon, seeds=seeds, **options)
    seconds = clock() - compiled
    return Timing(compiled - start, seconds, horizon * result.regret[..., 0].size / seconds, result)
