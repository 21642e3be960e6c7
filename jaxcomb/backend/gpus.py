"""Finding this machine's GPUs and dealing them out, from a process that must not hold one.

JAX takes hold of every GPU that it can see as soon as it starts, so another process asks.
"""

import contextlib
import functools
import importlib.util
import os
import re
import subprocess
import sys

import jax

from jaxcomb.backend import devices

ON_THE_CPU = {"JAX_PLATFORMS": "cpu"}
_COUNT = "import jax; print(sum(device.platform == 'gpu' for device in jax.local_devices()))"


def find(device: str | None) -> list[str]:
    """Name the GPUs to use for "gpu", "cpu" or no preference, as CUDA_VISIBLE_DEVICES does."""
    found = [] if device == "cpu" else _visible()
    if device == "gpu" and not found:
        raise ValueError(
            "a GPU was asked for, but JAX finds none. Install jaxcomb's `cuda` extra, and check "
            "nvidia-smi, CUDA_VISIBLE_DEVICES and JAX_PLATFORMS."
        )
    return found


@functools.cache
def _visible() -> list[str]:
    # JAX reaches GPUs only through a plugin, so without one there is no need to ask.
    if _kept_to_the_cpu() or not importlib.util.find_spec("jax_plugins"):
        return []
    count = int((_output(sys.executable, "-P", "-c", _COUNT).split() or ["0"])[-1])
    if not count:
        return []
    if given := os.environ.get("CUDA_VISIBLE_DEVICES"):
        names = [name.strip() for name in given.split(",")]
    else:
        names = _with_slices(_output("nvidia-smi", "-L")) or [str(i) for i in range(count)]
    # One process sees at most one MIG slice, so JAX's count leaves the others out.
    return names if any(name.startswith("MIG-") for name in names) else names[:count]


def _kept_to_the_cpu() -> bool:
    return jax.config.values["jax_platforms"] == "cpu"


def _with_slices(listing: str) -> list[str]:
    """If any GPU in nvidia-smi's list is cut into MIG slices, name those and the whole GPUs."""
    gpus = [re.findall(r"UUID: ([^)\s]+)", part) for part in re.split(r"(?m)^(?=GPU )", listing)]
    return [name for names in gpus for name in names[1:] or names] if "MIG-" in listing else []


def _output(*command: str) -> str:
    with contextlib.suppress(OSError):
        environment = os.environ | devices.AS_NEEDED
        return subprocess.run(command, capture_output=True, text=True, env=environment).stdout
    return ""


def environment(gpu: str) -> dict[str, str]:
    """Return the variables that give a new process this one GPU."""
    return {**devices.AS_NEEDED, **os.environ, "CUDA_VISIBLE_DEVICES": gpu}


def has_started() -> bool:
    """Whether JAX has chosen its devices in this process, which it does once."""
    with contextlib.suppress(ImportError, AttributeError):
        return importlib.import_module("jax._src.xla_bridge").backends_are_initialized()
    return False


def is_held() -> bool:
    """Whether this process computes on a GPU already."""
    return has_started() and devices.on_gpu()


def would_take_one() -> bool:
    """Whether computing in this process would newly take hold of a GPU."""
    return not has_started() and not _kept_to_the_cpu() and bool(_visible())


def leave_to_others() -> None:
    """Keep this process on the CPU for good. The processes that it starts still see the GPUs."""
    if would_take_one():
        jax.config.update("jax_platforms", "cpu")


def take(device: str | None, rank: int) -> None:
    """Give this process the rank-th GPU of its machine, if it is not too late for that."""
    if device == "cpu":
        leave_to_others()
    elif would_take_one():
        os.environ.update(environment(_visible()[rank % len(_visible())]))
