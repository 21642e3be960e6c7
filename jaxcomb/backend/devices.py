"""Where tiles run, and how they are compiled for it."""

import contextlib
import functools
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax

from jaxcomb.numerics.checks import whole_number

# Each core has a tile of its own. Spreading a tile's small operations over them only adds waiting.
IN_ORDER = {
    "xla_cpu_enable_concurrency_optimized_scheduler": False,
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
}


def cores(quota_file: Path = Path("/sys/fs/cgroup/cpu.max")) -> int:
    """How many cores this process may use, given its affinity and its container's quota."""
    has_affinity = hasattr(os, "sched_getaffinity")
    count = len(os.sched_getaffinity(0)) if has_affinity else os.cpu_count() or 1
    with contextlib.suppress(OSError, ValueError):  # No such file, or "max" for no quota.
        quota, period = map(int, quota_file.read_text().split())
        count = min(count, -(-quota // period))
    return count


def worker_devices(threads: int | None) -> list[Any]:
    """Return the device of each worker thread."""
    devices = jax.local_devices()
    if threads is None:
        threads = max(len(devices), cores() if devices[0].platform == "cpu" else 1)
    return [devices[i % len(devices)] for i in range(whole_number("threads", threads))]


@functools.cache
def _options() -> dict[str, Any] | None:
    try:
        jax.jit(lambda: 0, compiler_options=IN_ORDER).lower().compile()
    except jax.errors.JaxRuntimeError:  # XLA's options come and go, and these only add speed.
        return None
    return IN_ORDER


@functools.cache
def compiled(advance: Callable[..., Any]) -> Callable[..., Any]:
    """Return an engine's `advance` under `jit`."""
    return jax.jit(advance, static_argnums=1, compiler_options=_options())


def gpus() -> list[str]:
    """The GPUs that JAX would use, named as CUDA_VISIBLE_DEVICES names them."""
    count = sum(device.platform == "gpu" for device in jax.local_devices())
    visible = os.environ.get("CUDA_VISIBLE_DEVICES")
    return (visible.split(",") if visible else [str(i) for i in range(count)])[:count]
