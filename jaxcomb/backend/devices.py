"""Where tiles of runs go, how large they are, and how they are compiled."""

import contextlib
import functools
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax

CPU_TILE, CPU_BYTES = 128, 256 << 20  # larger tiles leave the cache, and are no faster
ACCELERATOR_TILE = 1 << 16

# Each core has a tile of its own. Spreading a tile's small operations over them only adds waiting.
IN_ORDER = {
    "xla_cpu_enable_concurrency_optimized_scheduler": False,
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
}
# One thread a worker process: the cores are already shared out, and sums then keep one order.
ONE_THREAD = {"PJRT_NPROC": "1", "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
# The command's own process may share a GPU with a worker, and may be a worker itself.
FOR_THE_COMMAND = {"XLA_PYTHON_CLIENT_PREALLOCATE": "false", "PJRT_NPROC": "1"}


def cores(quota_file: Path = Path("/sys/fs/cgroup/cpu.max")) -> int:
    """How many cores this process may use, given its affinity and its container's quota."""
    has_affinity = hasattr(os, "sched_getaffinity")
    count = len(os.sched_getaffinity(0)) if has_affinity else os.cpu_count() or 1
    with contextlib.suppress(OSError, ValueError):  # No such file, or "max" for no quota.
        quota, period = map(int, quota_file.read_text().split())
        count = min(count, -(-quota // period))
    return count


def gpus() -> list[str]:
    """The GPUs that JAX would use, named as CUDA_VISIBLE_DEVICES names them."""
    count = sum(device.platform == "gpu" for device in jax.local_devices())
    visible = os.environ.get("CUDA_VISIBLE_DEVICES")
    return (visible.split(",") if visible else [str(i) for i in range(count)])[:count]


def device_kind() -> str:
    return jax.local_devices()[0].device_kind


def worker_devices(threads: int | None) -> list[Any]:
    """Return the device of each worker thread."""
    devices = jax.local_devices()
    default = max(len(devices), cores() if devices[0].platform == "cpu" else 1)
    return [devices[i % len(devices)] for i in range(threads or default)]


def most_runs(bytes_per_run: int) -> int:
    """How many runs a tile may hold."""
    device, limit, room = jax.local_devices()[0], CPU_TILE, CPU_BYTES
    if device.platform != "cpu":
        limit, room = ACCELERATOR_TILE, (device.memory_stats() or {}).get("bytes_limit", 0) // 4
    return max(min(limit, (room or CPU_BYTES) // bytes_per_run), 1)


@functools.cache
def compiled(advance: Callable[..., Any]) -> Callable[..., Any]:
    """Return an engine's `advance` under `jit`."""
    with contextlib.suppress(jax.errors.JaxRuntimeError):  # XLA's options come and go
        jax.jit(lambda: 0, compiler_options=IN_ORDER).lower().compile()
        return jax.jit(advance, static_argnums=1, compiler_options=IN_ORDER)
    return jax.jit(advance, static_argnums=1)
